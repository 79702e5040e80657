//! How much cost wrong estimates can add to a plan or hide from it, and how many pages that justifies reading.
//!
//! Before anything is read, a doubtful table may have all its rows. A few pages mostly rule that out, and then
//! little is left at risk. So the question is asked again as the reads go on.

use crate::pg::nodes::planner::Rel;

// These values are judgements. They weigh the time for reading against wrong estimates that stay.

/// Each page that is read must guard this much cost. Reading and testing a page takes about a tenth of that. With a
/// lower value, short queries would be slowed by checks that find nothing wrong. With a higher one, dearer queries
/// would keep their guesses.
const COST_AT_RISK_PER_PAGE: f64 = 30.0;
/// Nothing is read unless this many pages are justified. Fewer show too little to pay for the subtransaction that
/// a read needs. So a query with under 240 of cost at risk, such as a point lookup, reads nothing.
const LEAST_PAGES: usize = 8;

/// Once a first look has bounded the rows, only this share of the cost counts as at risk. That look has found the
/// large errors, and further pages mostly refine a count that leads to the same plan. With 1, short queries read
/// about a quarter more pages for it. With a sixteenth, twice as many plans differ from those of a full read.
const SHARE_AFTER_FIRST_LOOK: f64 = 0.25;

/// What a wrong estimate costs for each row that it adds to a join. It is about the cost of one cached index
/// lookup, which is what a nested loop that was planned for a few rows spends on each further row.
pub const COST_PER_ROW: f64 = 0.5;

/// How many pages of a relation the `cost_at_risk` justifies reading.
pub(super) fn pages_worth(cost_at_risk: f64) -> usize {
    let pages = (cost_at_risk / COST_AT_RISK_PER_PAGE) as usize;
    if pages < LEAST_PAGES { 0 } else { pages }
}

/// One step of a left-deep order.
#[derive(Clone, Copy)]
pub struct Step {
    /// What it adds to the join. That may be a sub-join.
    pub rel: Rel,
    /// The rows of the join so far.
    pub rows: f64,
}

/// A quick plan for a search, which stands in for the plan that the search will find.
#[derive(Clone, Default)]
pub struct Risk {
    /// What the plan costs. An estimate that is too high can hide a plan that saves all of that.
    pub cost: f64,
    pub steps: Vec<Step>,
}

/// The cost at risk, as it depends on one number of rows.
#[derive(Clone, Copy)]
pub struct Stakes {
    /// The part that does not depend on it.
    fixed: f64,
    per_row: f64,
}

impl Risk {
    /// Multiplies the rows of every join that has `table` in it.
    pub(super) fn scale(&mut self, table: Rel, factor: f64) {
        let first = self.position(table);
        for step in &mut self.steps[first..] {
            step.rows *= factor;
        }
    }

    /// The plan's cost, and that of the rows which flow through it.
    pub(super) fn total(&self) -> f64 {
        self.cost + cost_of_rows(&self.steps)
    }

    /// How the total depends on the rows that `table` brings into the join. So far it assumes `rows`.
    pub(super) fn stakes(&self, table: Rel, rows: f64) -> Stakes {
        let (before, after) = self.steps.split_at(self.position(table));
        Stakes { fixed: self.cost + cost_of_rows(before), per_row: cost_of_rows(after) / rows }
    }

    /// The step that takes in `table`, or the number of steps if none does.
    fn position(&self, table: Rel) -> usize {
        let has_table = |step: &Step| step.rel.relids().overlaps(table.relids());
        self.steps.iter().position(has_table).unwrap_or(self.steps.len())
    }
}

fn cost_of_rows(steps: &[Step]) -> f64 {
    steps.iter().map(|step| step.rows * COST_PER_ROW).sum()
}

impl Stakes {
    /// For a read that is wanted whatever it finds.
    pub const UNLIMITED: Self = Self { fixed: f64::INFINITY, per_row: 0.0 };

    /// How many pages in all are worth reading, if there can be no more than `most_rows`.
    pub(super) fn pages_worth(self, most_rows: f64) -> usize {
        let cost_at_risk = self.fixed + self.per_row * most_rows;
        pages_worth(cost_at_risk * SHARE_AFTER_FIRST_LOOK)
    }
}
