//! The paper's variables (equation 7): one for each join and rank.

use crate::error::{Error, Result};
use crate::model::Model;
use crate::options::Formulation;
use crate::polynomial::{Variable, check_size};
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

pub struct Encoding {
    pub relations: usize,
    /// The pairs of neighbours, in ascending order. Parallel conditions share one.
    pub edges: Vec<(usize, usize)>,
    pub shape: Shape,
    /// A join stays selected at all later ranks. Otherwise each rank selects one join.
    pub is_cumulative: bool,
    /// Its edges are numbered as in `edges`.
    topology: UnGraph<(), ()>,
}

impl Encoding {
    pub fn new(model: &Model, formulation: Formulation) -> Result<Self> {
        if model.has_ordering_rules() {
            return Err(inexpressible("outer, semi, anti or lateral joins"));
        }
        // Counting comes first, so that a huge graph is refused unbuilt.
        let relations = model.size();
        let words = (0..relations).flat_map(|relation| model.neighbours(relation));
        let edge_count = words.map(|word| word.count_ones() as usize).sum::<usize>() / 2;
        check_size((edge_count * (relations - 1)) as f64, 0.0)?;

        let topology = model.topology(|_, _| true);
        if connected_components(&topology) > 1 {
            return Err(inexpressible("a disconnected graph"));
        }
        let degrees = topology.node_indices().map(|node| topology.neighbors(node).count());
        let shape = match (is_cyclic_undirected(&topology), degrees.max().unwrap_or(0)) {
            (false, widest) if widest + 1 == relations => Shape::Star,
            (false, 2) => Shape::Chain,
            (false, _) => Shape::Tree,
            (true, 2) => Shape::Cycle,
            (true, _) => Shape::Cyclic,
        };
        let edges = topology
            .edge_references()
            .map(|edge| (edge.source().index(), edge.target().index()))
            .collect();
        let is_cumulative = formulation == Formulation::Precise2 && shape != Shape::Cyclic;
        Ok(Self { relations, edges, shape, is_cumulative, topology })
    }

    pub fn ranks(&self) -> usize {
        self.relations - 1
    }

    pub fn variables(&self) -> usize {
        self.ranks() * self.edges.len()
    }

    pub fn variable(&self, edge: usize, rank: usize) -> Variable {
        (rank * self.edges.len() + edge) as Variable
    }

    pub fn edge(&self, a: usize, b: usize) -> Option<usize> {
        self.edges.binary_search(&(a.min(b), a.max(b))).ok()
    }

    /// The edges at each relation.
    pub fn incident_edges(&self) -> Vec<Vec<usize>> {
        let at = |node| {
            let mut edges: Vec<_> =
                self.topology.edges(node).map(|edge| edge.id().index()).collect();
            edges.sort_unstable();
            edges
        };
        self.topology.node_indices().map(at).collect()
    }

    /// On a tree: each edge but `first`, with the next edge on its path to `first`.
    pub fn paths_to(&self, first: usize) -> Vec<(usize, usize)> {
        let (root, other) = self.edges[first];
        // The edge by which each relation is reached.
        let mut reached_by = vec![first; self.relations];
        let mut steps = Vec::new();
        depth_first_search(&self.topology, [NodeIndex::new(root)], |event| {
            if let DfsEvent::TreeEdge(near, far) = event
                && far.index() != other
                && let Some(edge) = self.edge(near.index(), far.index())
            {
                reached_by[far.index()] = edge;
                steps.push((edge, reached_by[near.index()]));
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
        let (a, b) = self.edges[variable % self.edges.len()];
        format!("x{}_{a}_{b}", variable / self.edges.len())
    }

    /// The inverse of `name`.
    pub fn parse_name(&self, name: &str) -> Option<Variable> {
        let numbers: Option<Vec<Variable>> =
            name.get(1..)?.split('_').map(|part| part.parse().ok()).collect();
        let variable = match numbers?[..] {
            [added] => added.checked_add(self.variables() as Variable)?,
            [rank, a, b] => self.variable(self.edge(a as usize, b as usize)?, rank as usize),
            _ => return None,
        };
        (self.name(variable) == name).then_some(variable)
    }

    /// The variables that are 1 when the ranks add the joins `plan`, which has none twice.
    pub fn ones(&self, plan: &[usize]) -> impl Iterator<Item = Variable> {
        plan.iter()
            .enumerate()
            .flat_map(|(first, &edge)| {
                let end = if self.is_cumulative { self.ranks() } else { first + 1 };
                (first..end).map(move |rank| (edge, rank))
            })
            .map(|(edge, rank)| self.variable(edge, rank))
    }

    /// The same as an assignment.
    pub fn assignment(&self, plan: &[usize]) -> Vec<bool> {
        let mut bits = vec![false; self.variables()];
        self.ones(plan).for_each(|variable| bits[variable as usize] = true);
        bits
    }
}

fn inexpressible(what: &str) -> Error {
    let problem = format!("the paper's models cannot express {what}");
    Error::Unsupported { problem, hint: "Use qjoin.solve with formulation 'auto'." }
}
