//! The places in a statement where a rewrite is legal, and which of them a form uses.

use crate::pg::nodes::parse::Query;
use crate::pg::rewrite::snapshot::{Lifetime, sees_each_key_once};

/// One such place: the rewrite, and how many places it has found before this one.
#[derive(Clone, Copy, PartialEq)]
pub struct Place {
    pub rewrite: &'static str,
    number: usize,
}

/// Goes along while one form of a statement is made.
pub struct Places {
    /// The copy that is being rewritten.
    pub statement: Query,
    /// Whether each run of the plan sees at most one row for each primary key.
    pub keys_are_unique: bool,
    /// Whether a constraint that is older than the present snapshots holds for each run of the plan.
    pub trusts_constraints: bool,
    /// Whether the executor may check a row again after a concurrent change.
    pub rows_are_rechecked: bool,
    /// In how many of its subquery's rows a NOT IN looks first, step by step.
    pub first_rows: Vec<i64>,
    /// Those that this form leaves as they are written.
    skipped: Vec<Place>,
    pub used: Vec<Place>,
    most: usize,
    next: Place,
}

impl Places {
    pub fn new(
        statement: Query,
        lifetime: Lifetime,
        skipped: &[Place],
        first_rows: &[i64],
        rows_are_rechecked: bool,
        most: usize,
    ) -> Self {
        let next = Place { rewrite: "", number: 0 };
        Self {
            statement,
            keys_are_unique: sees_each_key_once(statement, lifetime),
            trusts_constraints: lifetime != Lifetime::Cached,
            rows_are_rechecked,
            first_rows: first_rows.to_vec(),
            skipped: skipped.to_vec(),
            used: Vec::new(),
            most,
            next,
        }
    }

    /// Whether the form has more places than are worth planning.
    pub fn are_too_many(&self) -> bool {
        self.used.len() > self.most
    }

    /// Whether there is room for so many further places. If there is not, the form has too many.
    pub fn reserve(&mut self, count: usize) -> bool {
        let has_room = self.used.len().saturating_add(count) <= self.most;
        if !has_room {
            self.most = 0;
        }
        has_room
    }

    pub fn begin(&mut self, rewrite: &'static str) {
        self.next = Place { rewrite, number: 0 };
    }

    /// A rewrite calls this once it knows that it is legal, and acts only if the answer is yes.
    pub fn take(&mut self) -> bool {
        let place = self.next;
        self.next.number += 1;
        if self.skipped.contains(&place) {
            return false;
        }
        self.used.push(place);
        true
    }
}
