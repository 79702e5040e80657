//! The validity constraints. Each is 0 on a valid assignment, and together they are at least 1 on
//! any other. `docs/paper.md` says where they differ from the printed ones.

use super::encoding::{Edge, Encoding, PathStep, Shape};
use crate::host::Host;
use crate::polynomial::{Polynomial, Variable};

/// The count outweighs the connection constraint of chains and cycles, which can reach −1.
const COUNT_WEIGHT: f64 = 2.0;

/// Adds the constraints to a polynomial.
pub struct Penalties<'a> {
    pub encoding: &'a Encoding,
    pub polynomial: &'a mut Polynomial,
    /// The paper's C.
    pub weight: f64,
    pub host: &'a dyn Host,
}

/// An upper bound on what some constraints add to a polynomial.
pub struct Size {
    pub terms: f64,
    pub factors: f64,
}

/// The terms of a penalty on the count of this many products: one for each pair, one for each
/// product, and a constant.
fn count_penalty_terms(products: usize) -> f64 {
    products as f64 * (products as f64 + 1.0) / 2.0 + 1.0
}

/// The size of `Penalties::cost_dependent`, for this many complete plans.
pub fn cost_dependent_size(encoding: &Encoding, plans: usize) -> Size {
    let ranks = encoding.ranks() as f64;
    let plan_terms = count_penalty_terms(plans);
    let join_terms = ranks * count_penalty_terms(encoding.edges.len());
    // A term multiplies up to two plans, of one variable for each rank, or up to two joins.
    Size { terms: plan_terms + join_terms, factors: 2.0 * (ranks * plan_terms + join_terms) }
}

/// The size of `Penalties::cost_independent`.
pub fn cost_independent_size(encoding: &Encoding) -> Size {
    let ranks = encoding.ranks() as f64;
    let edges = encoding.edges.len() as f64;
    let incident = encoding.incident_edges();
    let degree = |relation: usize| incident[relation].len() as f64;
    let connection = match encoding.shape {
        Shape::Star => 0.0,
        Shape::Chain | Shape::Cycle => ranks * (2.0 * edges + 1.0),
        Shape::Tree => 2.0 * ranks * edges * edges,
        Shape::Cyclic => {
            let adjacent_pairs = |edge: &Edge| degree(edge.lower) * degree(edge.higher);
            let pairs: f64 = encoding.edges.iter().map(adjacent_pairs).sum();
            pairs * ranks.powi(3) / 3.0
        }
    };
    let counting = count_penalty_terms(encoding.edges.len());
    let keeping = 2.0 * edges;
    let terms = ranks * (counting + keeping) + connection;
    // No term is more than cubic.
    Size { terms, factors: 3.0 * terms }
}

impl Penalties<'_> {
    /// H0 and H1: exactly one of the cost polynomial's complete `plans`, and one join per rank.
    pub fn cost_dependent(&mut self, plans: &[Vec<Variable>]) {
        self.polynomial.add_count_penalty(plans, 1.0, self.weight, self.host);
        self.count_joins();
    }

    /// The constraints of `precise2`, which depend only on the graph's shape.
    pub fn cost_independent(&mut self) {
        self.count_joins();
        if self.encoding.is_cumulative {
            self.keep_earlier_joins();
        }
        match self.encoding.shape {
            // Any of a star's joins share its centre.
            Shape::Star => {}
            Shape::Chain | Shape::Cycle => self.stay_in_one_piece(),
            Shape::Tree => self.stay_linked_to_first_join(),
            Shape::Cyclic => self.never_rejoin(),
        }
    }

    /// Adds the product of some variables, each given as an edge and a rank, times the weight.
    fn add(&mut self, joins: &[(usize, usize)], coefficient: f64) {
        self.host.poll();
        let factors: Vec<_> =
            joins.iter().map(|&(edge, rank)| self.encoding.variable(edge, rank)).collect();
        self.polynomial.add(&factors, self.weight * coefficient);
    }

    /// One join at each rank, or rank + 1 of them if joins accumulate.
    fn count_joins(&mut self) {
        let encoding = self.encoding;
        for rank in 0..encoding.ranks() {
            let joins: Vec<_> =
                (0..encoding.edges.len()).map(|edge| vec![encoding.variable(edge, rank)]).collect();
            let target = if encoding.is_cumulative { rank + 1 } else { 1 };
            let weight =
                if encoding.is_cumulative { self.weight * COUNT_WEIGHT } else { self.weight };
            self.polynomial.add_count_penalty(&joins, target as f64, weight, self.host);
        }
    }

    /// A join that one rank selects must be selected by the next: x · (1 − next x) is 0.
    fn keep_earlier_joins(&mut self) {
        for rank in 1..self.encoding.ranks() {
            for edge in 0..self.encoding.edges.len() {
                self.add(&[(edge, rank - 1)], 1.0);
                self.add(&[(edge, rank - 1), (edge, rank)], -1.0);
            }
        }
    }

    /// On a chain or cycle, joins less adjacent pairs of joins is the number of pieces.
    fn stay_in_one_piece(&mut self) {
        let incident = self.encoding.incident_edges();
        for rank in 1..self.encoding.ranks() {
            self.add(&[], -1.0);
            for edge in 0..self.encoding.edges.len() {
                self.add(&[(edge, rank)], 1.0);
            }
            for edges in &incident {
                if let [first, second] = edges[..] {
                    self.add(&[(first, rank), (second, rank)], -1.0);
                }
            }
        }
    }

    /// On a tree, a selected join needs the next join on its path to the join of rank 0.
    fn stay_linked_to_first_join(&mut self) {
        let encoding = self.encoding;
        for first in 0..encoding.edges.len() {
            for PathStep { edge, nearer } in encoding.paths_to(first) {
                if nearer == first {
                    continue;
                }
                for rank in 1..encoding.ranks() {
                    self.add(&[(first, 0), (edge, rank)], 1.0);
                    self.add(&[(first, 0), (edge, rank), (nearer, rank)], -1.0);
                }
            }
        }
    }

    /// No join has both its relations in earlier joins. Then each brings a new relation, and since
    /// the first brings two and there are only n, each later one brings exactly one.
    fn never_rejoin(&mut self) {
        let encoding = self.encoding;
        let incident = encoding.incident_edges();
        for rank in 1..encoding.ranks() {
            // The variables that would bring a relation in before this rank.
            let earlier_joins_of = |relation: usize| {
                let edges = incident[relation].iter();
                edges.flat_map(move |&edge| (0..rank).map(move |before| (edge, before)))
            };
            for (edge, &Edge { lower, higher }) in encoding.edges.iter().enumerate() {
                for with_lower in earlier_joins_of(lower) {
                    for with_higher in earlier_joins_of(higher) {
                        self.add(&[with_lower, with_higher, (edge, rank)], 1.0);
                    }
                }
            }
        }
    }
}
