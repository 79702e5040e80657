//! A remembered plan, and what it has been proved on.
//!
//! Such a plan is a guess about values that it has not met. So it is used only where the planner sees much
//! the same as it did for the proof, and each of its runs is checked.

use crate::schedule::check::{Check, Depth, Finding, SHORT_CHECK, WITH_CHECKS};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// Sizes and costs are alike within this factor. The costs of one plan for everyday values differ by less,
/// and a plan that is this far off its proof is still within what a short check lets pass.
const ALIKE: f64 = 4.0;
/// Tables of a few pages are all alike, since reading one takes no time to speak of.
const FEW_PAGES: f64 = 2.0;
/// A run that is this many times quicker or slower than any that was fully checked has other values.
const UNLIKE_TIME: u32 = 2;
/// A small loss on values that look alike is found by a full check after this many runs. Those then add
/// about a twentieth to the plan's time.
const RUNS_BETWEEN_FULL_CHECKS: u32 = 32;

fn are_alike(one: f64, other: f64) -> bool {
    one <= other * ALIKE && other <= one * ALIKE
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TableSize {
    /// The table's OID.
    pub table: u32,
    pub pages: u32,
}

/// What the planner saw for the run on which a plan has won.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scale {
    pub tables: Vec<TableSize>,
    /// The estimated cost of the usual plan. It changes with a LIMIT, and with values that statistics know.
    pub usual_cost: f64,
    /// That of the remembered plan.
    pub own_cost: f64,
    /// A cursor is planned for its first rows.
    pub is_for_cursor: bool,
}

impl Scale {
    /// Whether no table has grown or shrunk by much. Other values may have left other partitions in the plan,
    /// so only the tables in both lists count.
    pub fn has_tables_like(&self, tables: &[TableSize]) -> bool {
        let size = |table: &TableSize| f64::from(table.pages) + FEW_PAGES;
        tables.iter().all(|now| {
            let before = self.tables.iter().find(|before| before.table == now.table);
            before.is_none_or(|before| are_alike(size(before), size(now)))
        })
    }

    /// Whether a run whose usual plan has this cost is like the one of the proof.
    pub fn has_run_like(&self, usual_cost: f64, is_for_cursor: bool) -> bool {
        is_for_cursor == self.is_for_cursor && are_alike(self.usual_cost, usual_cost)
    }

    /// Whether the remembered plan may run, if this is its cost for a run's values. The usual plan's cost
    /// does not tell, since a plan that reads everything costs the same for all values.
    pub fn allows_own_cost(&self, cost: f64) -> bool {
        cost <= self.own_cost * ALIKE
    }
}

/// How a plan has won.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Proof {
    Rescue,
    Trials,
}

/// A plan that has beaten the usual one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Remembered {
    /// In the form that a pin takes.
    pub plan: Vec<u8>,
    pub proof: Proof,
    pub scale: Scale,
    /// What it took when it won, and what that saved.
    pub time: Duration,
    saving: Duration,
    /// The range of the runs on which it has won, or has passed a full check.
    quickest: Duration,
    slowest: Duration,
    runs_since_full_check: u32,
    /// What checks have taken beyond their share, because a trial was slow to stop.
    debt: Duration,
    /// The planning that runs have paid for it in vain since it has last run.
    wasted: Duration,
}

impl Remembered {
    /// For a plan that has taken `time`, where the statement took `displaced_time` without it.
    pub fn new(
        plan: Vec<u8>,
        proof: Proof,
        scale: Scale,
        time: Duration,
        displaced_time: Duration,
    ) -> Self {
        Self {
            plan,
            proof,
            scale,
            time,
            saving: displaced_time.saturating_sub(time),
            quickest: time,
            slowest: time,
            runs_since_full_check: 0,
            debt: Duration::ZERO,
            wasted: Duration::ZERO,
        }
    }

    /// Whether a run has taken far longer than any that has proved the plan.
    pub fn is_far_longer(&self, time: Duration) -> bool {
        time > self.slowest * UNLIKE_TIME
    }

    /// The check that must follow a run of this `time`, if a run of the usual plan would spend `planning` first.
    pub fn check_after(&self, time: Duration, planning: Duration) -> Option<Depth> {
        let is_unlike = self.is_far_longer(time) || time * UNLIKE_TIME < self.quickest;
        if is_unlike || self.runs_since_full_check >= RUNS_BETWEEN_FULL_CHECKS {
            return Some(Depth::Full);
        }
        // Under a shorter limit than that, the usual plan could not win.
        let limit = time.mul_f64(SHORT_CHECK);
        if limit > planning && limit > self.debt { Some(Depth::Short) } else { None }
    }

    /// Takes in a run that has not ended the plan.
    pub(super) fn note_run(&mut self, time: Duration, check: Option<Check>) {
        self.wasted = Duration::ZERO;
        self.runs_since_full_check += 1;
        let allowance = time.mul_f64(WITH_CHECKS - 1.0);
        match check {
            Some(Check { depth: Depth::Short, spent, .. }) => self.debt += spent,
            Some(Check { depth: Depth::Full, finding, .. }) => {
                self.runs_since_full_check = 0;
                if finding == Finding::PlanHolds {
                    self.quickest = self.quickest.min(time);
                    self.slowest = self.slowest.max(time);
                }
            }
            None => {}
        }
        self.debt = self.debt.saturating_sub(allowance);
    }

    /// Takes in a run that has planned it and then done without it. Returns whether such runs have now cost
    /// more than one of its own saves.
    pub(super) fn note_planned_in_vain(&mut self, planning: Duration) -> bool {
        self.wasted += planning;
        self.wasted > self.saving
    }
}
