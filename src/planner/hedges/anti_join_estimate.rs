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
use crate::pg::{Clause, Rel, Relids, Root, SpecialJoin, Statistics, check_stack_depth};
use crate::planner::estimates::correction::{Correction, is_far_off};
use crate::report::Source;
use qjoin_core::graph::JoinKind;

/// The least share of rows without a match: whoever writes a LEFT JOIN expects some.
const SOME: f64 = 0.1;
/// The same where every row should have its one match: whoever looks for orphans expects few.
const HARDLY_ANY: f64 = 0.001;

pub struct AntiJoinEstimate;

impl Hedge for AntiJoinEstimate {
    fn before_joins(&self, inputs: &mut Unjoined) -> bool {
        let (root, before) = (inputs.root, inputs.corrections.len());
        let mut unmatched = Unmatched { root, known: Vec::new() };
        for join in root.special_joins().filter(|join| join.kind() == JoinKind::Left) {
            let is_on_right =
                |rel: &&Rel| rel.is_base() && rel.relids().overlaps(join.min_righthand());
            for &rel in inputs.rels.iter().filter(is_on_right) {
                let tests = rel.joininfo().filter(|clause| clause.is_pushed_down());
                inputs
                    .corrections
                    .extend(tests.filter_map(|test| correct(test, rel, join, &mut unmatched)));
            }
        }
        inputs.corrections.len() > before
    }
}

/// Acts if the clause tests a column of `rel` for NULL, and tells of it if the change is large.
fn correct(
    test: Clause,
    rel: Rel,
    join: SpecialJoin,
    unmatched: &mut Unmatched,
) -> Option<Correction> {
    let column = test.tested_for_null()?;
    column.as_var().filter(|var| var.is_of(rel))?;
    let nulls = Statistics::new(rel.root(), column).null_fraction();
    let share = nulls + (1.0 - nulls) * unmatched.share(join);
    test.set_selectivity(share);
    test.set_outer_selectivity(share);

    let left = largest(rel.root(), join.left())?;
    let [before, after] = [nulls, share].map(|share| share * left.rows());
    is_far_off(before, after)
        .then(|| Correction::new(&[left, rel], before, after, Source::AntiJoin))
}

/// The share of rows without a match, for each left join of a query level that has been asked about.
struct Unmatched {
    root: Root,
    /// By right-hand side.
    known: Vec<(Relids, f64)>,
}

impl Unmatched {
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
