//! `null_keys`: a key that an earlier LEFT JOIN has left NULL finds no rows.

use super::anti_join_estimate::Unmatched;
use crate::pg::nodes::{Rel, Root, SpecialJoin};
use qjoin_core::graph::JoinKind;

/// Where more of a cost or of the rows would be left, PostgreSQL's figure stays.
const CLEARLY_LESS: f64 = 0.4;

pub struct NullKeys {
    root: Root,
    unmatched: Unmatched,
}

impl NullKeys {
    pub fn new(root: Root) -> Self {
        Self { root, unmatched: Unmatched::new(root) }
    }

    /// Takes from a finished left join of these inputs the rows that it would make for NULL keys.
    pub fn resize(&mut self, join: Rel, [kept, nullable]: [Rel; 2]) -> bool {
        let is_made_here = |special: &SpecialJoin| {
            special.kind() == JoinKind::Left
                && special.is_strict()
                && special.left().is_subset_of(kept.relids())
                && special.min_righthand().is_subset_of(nullable.relids())
        };
        if kept.rows() < CLEARLY_LESS * join.rows()
            && let Some(special) = self.root.special_joins().find(is_made_here)
        {
            let present = self.unmatched.present_share(special.left(), kept.relids());
            if present < CLEARLY_LESS {
                join.set_rows((1.0 - present) * kept.rows() + present * join.rows());
                return true;
            }
        }
        false
    }
}
