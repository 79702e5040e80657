//! The validity constraints. Each is 0 on a valid assignment, and together they are at least 1 on
//! any other. `docs/paper.md` says where they differ from the printed ones.

use super::encoding::{Encoding, Shape};
use crate::host::Host;
use crate::polynomial::{Polynomial, Variable};

/// The count outweighs the connection constraint of chains and cycles, which can reach −1.
const COUNT_WEIGHT: f64 = 2.0;

pub struct Penalties<'a> {
    pub encoding: &'a Encoding,
    pub polynomial: &'a mut Polynomial,
    /// The paper's C.
    pub weight: f64,
    pub host: &'a dyn Host,
}

fn square_terms(products: usize) -> f64 {
    products as f64 * (products as f64 + 1.0) / 2.0 + 1.0
}

/// The terms and factors that `Penalties::cost_dependent` adds, at most.
pub fn cost_dependent_size(encoding: &Encoding, plans: usize) -> (f64, f64) {
    let ranks = encoding.ranks() as f64;
    let counting = ranks * square_terms(encoding.edges.len());
    (square_terms(plans) + counting, 2.0 * (ranks * square_terms(plans) + counting))
}

/// The terms and factors that `Penalties::cost_independent` adds, at most.
pub fn cost_independent_size(encoding: &Encoding) -> (f64, f64) {
    let (ranks, edges) = (encoding.ranks() as f64, encoding.edges.len() as f64);
    let incident = encoding.incident_edges();
    let degree = |relation: usize| incident[relation].len() as f64;
    let connection = match encoding.shape {
        Shape::Star => 0.0,
        Shape::Chain | Shape::Cycle => ranks * (2.0 * edges + 1.0),
        Shape::Tree => 2.0 * ranks * edges * edges,
        Shape::Cyclic => {
            let pairs: f64 = encoding.edges.iter().map(|&(a, b)| degree(a) * degree(b)).sum();
            pairs * ranks.powi(3) / 3.0
        }
    };
    let terms = ranks * (square_terms(encoding.edges.len()) + 2.0 * edges) + connection;
    (terms, 3.0 * terms)
}

impl Penalties<'_> {
    /// H0 and H1: exactly one of the cost polynomial's complete `plans`, and one join per rank.
    pub fn cost_dependent(&mut self, plans: &[Vec<Variable>]) {
        self.polynomial.add_count_penalty(plans, 1.0, self.weight, self.host);
        self.count_joins();
    }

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
            let (target, weight) =
                if encoding.is_cumulative { (rank + 1, COUNT_WEIGHT) } else { (1, 1.0) };
            self.polynomial.add_count_penalty(
                &joins,
                target as f64,
                self.weight * weight,
                self.host,
            );
        }
    }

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
            (0..self.encoding.edges.len()).for_each(|edge| self.add(&[(edge, rank)], 1.0));
            for edges in incident.iter().filter(|edges| edges.len() == 2) {
                self.add(&[(edges[0], rank), (edges[1], rank)], -1.0);
            }
        }
    }

    /// On a tree, a selected join needs the next join on its path to the join of rank 0.
    fn stay_linked_to_first_join(&mut self) {
        let encoding = self.encoding;
        for first in 0..encoding.edges.len() {
            for (edge, nearer) in encoding.paths_to(first) {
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
            let earlier = |relation: usize| {
                incident[relation]
                    .iter()
                    .flat_map(move |&edge| (0..rank).map(move |before| (edge, before)))
            };
            for (edge, &(a, b)) in encoding.edges.iter().enumerate() {
                for with_a in earlier(a) {
                    earlier(b).for_each(|with_b| self.add(&[with_a, with_b, (edge, rank)], 1.0));
                }
            }
        }
    }
}
