//! `anti_join_estimate`: sizes `LEFT JOIN ... IS NULL` as the anti join that it nearly is.
//!
//! ```sql
//! SELECT * FROM orders o LEFT JOIN payment p ON p.orders_id = o.id WHERE p.name IS NULL
//! ```
//!
//! PostgreSQL counts only the NULLs that `name` has in its table, and so often expects one row. This
//! adds the rows that find no match.

use super::Hedge;
use super::matches::Matches;
use super::stages::Unjoined;
use crate::pg::optimizer::statistics::Statistics;
use crate::pg::utils::host::check_stack_depth;
use crate::pg::{Rel, Relids, Root, SpecialJoin};
use crate::planner::estimates::correction::{Correction, is_far_off};
use crate::report::Source;
use qjoin_core::graph::JoinKind;

/// The least share of rows without a match: whoever writes a LEFT JOIN expects some.
const SOME: f64 = 0.1;
/// The same where every row should have its one match: whoever looks for orphans expects few.
const HARDLY_ANY: f64 = 0.001;

pub struct AntiJoinEstimate;

impl Hedge for AntiJoinEstimate {
    fn name(&self) -> &'static str {
        "anti_join_estimate"
    }

    fn before_joins(&self, inputs: &mut Unjoined) -> bool {
        let found = correct_null_tests(inputs.root, inputs.rels);
        inputs.corrections.extend_from_slice(&found);
        !found.is_empty()
    }
}

fn correct_null_tests(root: Root, rels: &[Rel]) -> Vec<Correction> {
    let (mut corrections, mut unmatched) = (Vec::new(), Unmatched::new(root));
    for join in root.special_joins().filter(|join| join.kind() == JoinKind::Left) {
        for &rel in
            rels.iter().filter(|rel| rel.is_base() && rel.relids().overlaps(join.min_righthand()))
        {
            for test in rel.joininfo().filter(|clause| clause.is_pushed_down()) {
                let Some(column) = test
                    .tested_for_null()
                    .filter(|column| column.as_var().is_some_and(|var| var.relid() == rel.relid()))
                else {
                    continue;
                };
                let nulls = Statistics::new(root, column).null_fraction();
                let share = nulls + (1.0 - nulls) * unmatched.share(join);
                test.set_selectivity(share);
                test.set_outer_selectivity(share);

                let Some(left) = largest(root, join.left()) else { continue };
                let [before, after] = [nulls, share].map(|share| share * left.rows());
                if is_far_off(before, after) {
                    let source = Source::AntiJoin;
                    corrections.push(Correction::new(root, &[left, rel], before, after, source));
                }
            }
        }
    }
    corrections
}

/// The share of rows without a match, for each left join of a query level that has been asked about.
struct Unmatched {
    root: Root,
    /// By right-hand side.
    known: Vec<(Relids, f64)>,
}

impl Unmatched {
    fn new(root: Root) -> Self {
        Self { root, known: Vec::new() }
    }

    fn share_past(&mut self, relids: Relids, is_made: &dyn Fn(SpecialJoin) -> bool) -> f64 {
        check_stack_depth();
        let makes_null = |&join: &SpecialJoin| {
            join.kind() == JoinKind::Left && join.min_righthand().overlaps(relids) && is_made(join)
        };
        let joins = self.root.special_joins().filter(makes_null);
        joins.map(|join| 1.0 - self.share(join)).product()
    }

    /// The share of a left join's result that has no match.
    fn share(&mut self, join: SpecialJoin) -> f64 {
        let right = join.min_righthand();
        if let Some(&(_, share)) = self.known.iter().find(|known| known.0 == right) {
            return share;
        }
        let (mut chance, rows) =
            Matches::of(self.root, join).map_or((1.0 - SOME, 1.0), |matches| {
                let least = if matches.is_on_key { orphan_share(self.root, join) } else { SOME };
                (matches.chance.min(1.0 - least), matches.rows)
            });
        if join.is_strict() {
            chance *= self.share_past(join.left(), &|other| !other.syn_righthand().overlaps(right));
        }
        let share = (1.0 - chance) / (1.0 - chance + chance * rows);
        self.known.push((right, share));
        share
    }
}

fn largest(root: Root, relids: Relids) -> Option<Rel> {
    root.relations_in(relids).max_by(|a, b| a.rows().total_cmp(&b.rows()))
}

fn orphan_share(root: Root, join: SpecialJoin) -> f64 {
    // There may be none at all, so a plan must not count on filling its LIMIT early.
    let left = largest(root, join.left()).filter(|_| root.tuple_fraction() > 0.0);
    left.map_or(HARDLY_ANY, |left| HARDLY_ANY.min(1.0 / left.rows()))
}
