//! The paper's variables (equation 7): one for each join and rank.

use crate::error::{Error, Result};
use crate::model::Model;
use crate::options::Formulation;
use crate::polynomial::{Variable, check_size};
use crate::set;
use petgraph::algo::{connected_components, is_cyclic_undirected};
use petgraph::graph::{NodeIndex, UnGraph};
use petgraph::visit::{DfsEvent, EdgeRef, depth_first_search};

/// The kinds of connected graph that have validity constraints of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Star,
    Chain,
    Cycle,
    Tree,
    /// A clique, or any other graph with a cycle.
    Cyclic,
}

impl Shape {
    /// The shape of a connected graph.
    fn of(topology: &UnGraph<(), ()>) -> Self {
        let degrees = topology.node_indices().map(|node| topology.neighbors(node).count());
        let most_neighbours = degrees.max().unwrap_or(0);
        if is_cyclic_undirected(topology) {
            if most_neighbours == 2 { Self::Cycle } else { Self::Cyclic }
        } else if most_neighbours + 1 == topology.node_count() {
            Self::Star
        } else if most_neighbours == 2 {
            Self::Chain
        } else {
            Self::Tree
        }
    }
}

/// Two relations that are neighbours. All the conditions between them share one edge.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Edge {
    pub lower: usize,
    pub higher: usize,
}

impl Edge {
    fn between(a: usize, b: usize) -> Self {
        Self { lower: a.min(b), higher: a.max(b) }
    }
}

/// An edge of a tree, and the next edge on its path to some other.
pub struct PathStep {
    pub edge: usize,
    pub nearer: usize,
}

/// What each variable of a polynomial means.
pub struct Encoding {
    pub relations: usize,
    /// In ascending order. Everywhere else, an edge is its place in this list.
    pub edges: Vec<Edge>,
    pub shape: Shape,
    /// A join stays selected at all later ranks. Otherwise each rank selects one join.
    pub is_cumulative: bool,
    /// Its edges are numbered as in `edges`.
    topology: UnGraph<(), ()>,
}

impl Encoding {
    /// Fails unless the graph is connected, has only inner joins, and is within the size limit.
    pub fn new(model: &Model, formulation: Formulation) -> Result<Self> {
        if model.has_ordering_rules() {
            return Err(inexpressible("outer, semi, anti or lateral joins"));
        }
        // Counting comes first, so that a huge graph is refused unbuilt.
        let relations = model.size();
        let edge_ends: usize =
            (0..relations).map(|relation| set::count(model.neighbours(relation))).sum();
        let variables = edge_ends / 2 * (relations - 1);
        check_size(variables as f64, 0.0)?;

        let topology = model.topology(|_, _| true);
        if connected_components(&topology) > 1 {
            return Err(inexpressible("a disconnected graph"));
        }
        let shape = Shape::of(&topology);
        let mut edges = Vec::with_capacity(topology.edge_count());
        for edge in topology.edge_references() {
            edges.push(Edge::between(edge.source().index(), edge.target().index()));
        }
        let is_cumulative = formulation == Formulation::Precise2 && shape != Shape::Cyclic;
        Ok(Self { relations, edges, shape, is_cumulative, topology })
    }

    /// The number of joins in a plan.
    pub fn ranks(&self) -> usize {
        self.relations - 1
    }

    pub fn variables(&self) -> usize {
        self.ranks() * self.edges.len()
    }

    /// The variable that is 1 if `edge` is selected at `rank`.
    pub fn variable(&self, edge: usize, rank: usize) -> Variable {
        (rank * self.edges.len() + edge) as Variable
    }

    /// The edge between two relations, if they are neighbours.
    pub fn edge(&self, a: usize, b: usize) -> Option<usize> {
        self.edges.binary_search(&Edge::between(a, b)).ok()
    }

    /// For each relation, its edges in ascending order.
    pub fn incident_edges(&self) -> Vec<Vec<usize>> {
        let mut incident = vec![Vec::new(); self.relations];
        for (index, edge) in self.edges.iter().enumerate() {
            incident[edge.lower].push(index);
            incident[edge.higher].push(index);
        }
        incident
    }

    /// On a tree: each edge but `first`, with the next edge on its path to `first`.
    pub fn paths_to(&self, first: usize) -> Vec<PathStep> {
        let Edge { lower: root, higher: other } = self.edges[first];
        // The edge by which each relation is reached.
        let mut reached_by = vec![first; self.relations];
        let mut steps = Vec::new();
        depth_first_search(&self.topology, [NodeIndex::new(root)], |event| {
            if let DfsEvent::TreeEdge(near, far) = event
                && far.index() != other
                && let Some(edge) = self.edge(near.index(), far.index())
            {
                reached_by[far.index()] = edge;
                steps.push(PathStep { edge, nearer: reached_by[near.index()] });
            }
        });
        steps
    }

    /// `x2_0_3` joins relations 0 and 3 at rank 2. `y0` is the first that a reduction added.
    /// Names hold positions, so they are safe in any format whatever the relations are called.
    pub fn name(&self, variable: Variable) -> String {
        let variable = variable as usize;
        if let Some(added) = variable.checked_sub(self.variables()) {
            return format!("y{added}");
        }
        let rank = variable / self.edges.len();
        let Edge { lower, higher } = self.edges[variable % self.edges.len()];
        format!("x{rank}_{lower}_{higher}")
    }

    /// The inverse of `name`.
    pub fn parse_name(&self, name: &str) -> Option<Variable> {
        let after_letter = name.get(1..)?;
        let mut numbers: Vec<Variable> = Vec::new();
        for digits in after_letter.split('_') {
            numbers.push(digits.parse().ok()?);
        }
        let variable = match numbers[..] {
            [added] => added.checked_add(self.variables() as Variable)?,
            [rank, a, b] => {
                let edge = self.edge(a as usize, b as usize)?;
                self.variable(edge, rank as usize)
            }
            _ => return None,
        };
        // Writing the name again checks all the rest: the letter, the rank and the spelling.
        if self.name(variable) == name { Some(variable) } else { None }
    }

    /// The variables that are 1 when the ranks add the edges of `plan`, which has none twice.
    pub fn ones(&self, plan: &[usize]) -> Vec<Variable> {
        let mut ones = Vec::with_capacity(plan.len());
        for (added_at, &edge) in plan.iter().enumerate() {
            let end = if self.is_cumulative { self.ranks() } else { added_at + 1 };
            for rank in added_at..end {
                ones.push(self.variable(edge, rank));
            }
        }
        ones
    }

    /// The same as a value for every variable.
    pub fn assignment(&self, plan: &[usize]) -> Vec<bool> {
        let mut bits = vec![false; self.variables()];
        for variable in self.ones(plan) {
            bits[variable as usize] = true;
        }
        bits
    }
}

fn inexpressible(what: &str) -> Error {
    let problem = format!("the paper's models cannot express {what}");
    Error::Unsupported { problem, hint: "Use qjoin.solve with formulation 'auto'." }
}
