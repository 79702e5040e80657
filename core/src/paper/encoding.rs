//! The paper's variables (equation 7): one for each join and rank.

use crate::error::{Error, Result};
use crate::model::Model;
use crate::options::Formulation;
use crate::polynomial::{Variable, check_size};
use crate::set::{self, Members};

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
}

impl Encoding {
    pub fn new(model: &Model, formulation: Formulation) -> Result<Self> {
        check_expressible(model)?;
        let relations = model.size();
        let neighbours = |relation| set::iter(model.neighbours(relation).iter().copied());
        let degrees: Vec<_> = (0..relations).map(|relation| neighbours(relation).count()).collect();
        let edge_count = degrees.iter().sum::<usize>() / 2;
        check_size((edge_count * (relations - 1)) as f64, 0.0)?;
        let widest = degrees.into_iter().max().unwrap_or(0);
        let shape = match (edge_count + 1 - relations, widest) {
            (0, _) if widest + 1 == relations => Shape::Star,
            (0, 2) => Shape::Chain,
            (0, _) => Shape::Tree,
            (1, 2) => Shape::Cycle,
            _ => Shape::Cyclic,
        };
        let edges_from = |a| neighbours(a).filter(move |&b| a < b).map(move |b| (a, b));
        Ok(Self {
            relations,
            edges: (0..relations).flat_map(edges_from).collect(),
            shape,
            is_cumulative: formulation == Formulation::Precise2 && shape != Shape::Cyclic,
        })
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
        let mut incident = vec![Vec::new(); self.relations];
        for (edge, &(a, b)) in self.edges.iter().enumerate() {
            incident[a].push(edge);
            incident[b].push(edge);
        }
        incident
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

    /// The valid assignment that makes the joins `plan`, one edge for each rank.
    pub fn assignment(&self, plan: &[usize]) -> Vec<bool> {
        let mut bits = vec![false; self.variables()];
        for (rank, &edge) in plan.iter().enumerate() {
            for rank in rank..if self.is_cumulative { self.ranks() } else { rank + 1 } {
                bits[self.variable(edge, rank) as usize] = true;
            }
        }
        bits
    }
}

fn check_expressible(model: &Model) -> Result<()> {
    let refuse = |problem: &str| {
        let hint = "Use qjoin.solve with formulation 'auto'.";
        Err(Error::Unsupported {
            problem: format!("the paper's models cannot express {problem}"),
            hint,
        })
    };
    if model.has_ordering_rules() {
        return refuse("outer, semi, anti or lateral joins");
    }
    let mut reached = set::empty(model.size());
    let mut unvisited = vec![0];
    set::insert(&mut reached, 0);
    while let Some(relation) = unvisited.pop() {
        let neighbours = model.neighbours(relation);
        unvisited.extend(set::iter(
            neighbours.iter().zip(&reached).map(|(near, reached)| near & !reached),
        ));
        set::union_with(&mut reached, neighbours);
    }
    match (0..model.size()).all(|relation| reached.has(relation)) {
        true => Ok(()),
        false => refuse("a disconnected graph"),
    }
}
