//! The numbers by which solvers compare parts.
//!
//! A prefix has an `energy`. A part that holds every relation has an `objective`, which solvers
//! minimise, and a `total`, which users are shown.

use super::Model;
use super::disabled::PENALTY;
use super::methods::Physical;
use super::part::{Part, greater, lesser};
use super::path_kinds::SERIAL;

impl Model {
    /// What a prefix has cost so far: the sum of its coefficients. It never falls as the prefix
    /// grows, so a solver may drop a prefix that is already dearer than a complete order.
    #[inline]
    pub fn energy(&self, prefix: &Part) -> f64 {
        if self.physical.is_some() { prefix.least_cost() } else { prefix.cout() }
    }

    /// A part's energy, plus a guess at what carrying its rows through `joins` more joins costs.
    /// Energy alone would favour parts that put off the work.
    #[inline]
    pub fn outlook(&self, part: &Part, joins: usize) -> f64 {
        let row_cost = self.physical.as_ref().map_or(0.0, Physical::typical_row_cost);
        self.energy(part) + part.rows * row_cost * joins as f64
    }

    /// The coefficient of the term that extends `prefix` to `next`: what that one join adds to the
    /// cost. `is_last` says that `next` holds every relation.
    pub fn coefficient(&self, prefix: &Part, next: &Part, is_last: bool) -> f64 {
        if self.physical.is_none() {
            return next.rows;
        }
        // A single relation has no term, so the first join pays for reading it.
        let before = if prefix.single.is_some() { 0.0 } else { self.energy(prefix) };
        let after = if is_last { self.total(next) } else { self.energy(next) };
        greater(0.0, after - before)
    }

    /// The whole cost of a part that holds every relation.
    pub fn total(&self, whole: &Part) -> f64 {
        if self.physical.is_some() {
            self.objective(whole) + self.unavoidable_penalties
        } else {
            whole.cout()
        }
    }

    /// What solvers minimise: `total`, less what all orders share. The shared amount can be large
    /// enough to round every difference between orders away.
    #[inline]
    pub fn objective(&self, whole: &Part) -> f64 {
        if let Some(physical) = &self.physical {
            return physical.finish(whole);
        }
        if self.has_rules {
            return whole.cout();
        }
        // With inner joins alone, the last join has the same size in every order.
        whole.cost[SERIAL]
    }

    /// The part of an objective that is work, and not penalties for disabled nodes. Any share of an
    /// objective should be taken of this.
    #[inline]
    pub fn without_penalties(&self, objective: f64) -> f64 {
        if self.may_pay_penalties { objective % PENALTY } else { objective }
    }

    /// `objective` with its work multiplied by `factor`, and its penalties as they are.
    #[inline]
    pub fn scaled(&self, objective: f64, factor: f64) -> f64 {
        objective + self.without_penalties(objective) * (factor - 1.0)
    }

    /// Whether an order with this objective has a disabled node.
    pub fn has_penalty(&self, objective: f64) -> bool {
        self.unavoidable_penalties > 0.0 || self.without_penalties(objective) < objective
    }

    /// About the most that a better order could save: everything but one read of each relation.
    /// C_out has no unit of time, so there it is infinite.
    pub fn possible_gain(&self, objective: f64) -> f64 {
        if self.physical.is_none() {
            return f64::INFINITY;
        }
        let reads: f64 = (0..self.size()).map(|relation| self.cheapest_read(relation)).sum();
        greater(0.0, objective - reads)
    }

    /// The cost of a relation's cheapest scan, or of a single lookup in it if that is less.
    fn cheapest_read(&self, relation: usize) -> f64 {
        let mut cheapest = self.start(relation).least_cost();
        if let Some(access) = &self.graph.relations[relation].access {
            for lookup in &access.lookups {
                cheapest = lesser(cheapest, lookup.scan.cost);
            }
        }
        cheapest
    }

    /// What sorting the result would cost, or 0 under C_out.
    pub fn sort_cost(&self, whole: &Part) -> f64 {
        match &self.physical {
            Some(physical) => physical.sort(whole.rows, whole.width),
            None => 0.0,
        }
    }
}
