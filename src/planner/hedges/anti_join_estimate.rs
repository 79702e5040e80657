//! `anti_join_estimate`: sizes `LEFT JOIN ... IS NULL` as the anti join that it nearly is.
//!
//! ```sql
//! SELECT * FROM orders o LEFT JOIN payment p ON p.orders_id = o.id WHERE p.name IS NULL
//! ```
//!
//! PostgreSQL counts only the NULLs that `name` has in its table, and so often expects one row. This
//! adds the rows that find no match.

use crate::pg::nodes::planner::{Clause, Rel, Root, SpecialJoin};
use crate::pg::nodes::relids::Relids;
use crate::pg::optimizer::statistics::Statistics;
use crate::pg::utils::host::check_stack_depth;
use crate::planner::estimates::correction::{Correction, is_far_off};
use crate::planner::hedges::Hedge;
use crate::planner::hedges::stages::Unjoined;
use qjoin_core::JoinKind;

/// The least share of rows without a match. Statistics often say that all rows match, but whoever writes a
/// LEFT JOIN expects some that do not. It is a round guess: a much lower one brings back the nested loops
/// that suit one row, and a higher one hides that the test is a good filter.
const SOME: f64 = 0.1;
/// The same where every row should find its one key. Whoever looks for orphans expects few, so the test
/// must still count as the best of filters. But on a large table, this is more than one row.
const HARDLY_ANY: f64 = 0.001;
/// A right-hand side of more relations gets the share `SOME`, because the time to size it grows with the
/// square of their number. From 12 on, PostgreSQL too saves planning time by default.
const MOST_RELATIONS: usize = 12;

pub struct AntiJoinEstimate;

impl Hedge for AntiJoinEstimate {
    fn name(&self) -> &'static str {
        "anti_join_estimate"
    }

    /// Looks at each WHERE clause on a table that a left join can make NULL.
    fn before_joins(&self, inputs: &mut Unjoined) -> bool {
        let mut unmatched = Unmatched { root: inputs.root, known: Vec::new() };
        let mut has_acted = false;
        for join in inputs.root.special_joins().filter(|join| join.kind() == JoinKind::Left) {
            for &rel in inputs.rels {
                if !rel.is_base() || !rel.relids().overlaps(join.min_righthand()) {
                    continue;
                }
                for clause in rel.joininfo().filter(|clause| clause.is_pushed_down()) {
                    if let Some(correction) = correct(clause, rel, join, &mut unmatched) {
                        inputs.corrections.push(correction);
                        has_acted = true;
                    }
                }
            }
        }
        has_acted
    }
}

/// Sets the clause's selectivity if it tests a column of `rel` for NULL. `rel` is on the right of `join`.
/// Returns the change only if it is large enough to report.
fn correct(
    clause: Clause,
    rel: Rel,
    join: SpecialJoin,
    unmatched: &mut Unmatched,
) -> Option<Correction> {
    let column = clause.tested_for_null()?;
    if !column.as_var()?.is_of(rel) {
        return None;
    }
    let stored_nulls = Statistics::new(rel.root(), column).null_fraction();
    let all_nulls = stored_nulls + (1.0 - stored_nulls) * unmatched.share(join);
    clause.set_selectivity(all_nulls);
    clause.set_outer_selectivity(all_nulls);

    // No join has a size yet, so the report gives the rows that stay of the largest table on the left.
    let left = largest(rel.root(), join.left())?;
    let before = stored_nulls * left.rows();
    let after = all_nulls * left.rows();
    if !is_far_off(before, after) {
        return None;
    }
    Some(Correction::new(&[left, rel], before, after, "anti join"))
}

/// Estimates the share of rows without a match, for the left joins of one query level.
struct Unmatched {
    root: Root,
    /// A join's share depends on those of the joins below it, so each is kept.
    known: Vec<KnownShare>,
}

struct KnownShare {
    /// The right-hand side, by which the join is known.
    right: Relids,
    share: f64,
}

impl Unmatched {
    /// The share of a left join's result that has no match.
    fn share(&mut self, join: SpecialJoin) -> f64 {
        let right = join.min_righthand();
        if let Some(known) = self.known.iter().find(|known| known.right == right) {
            return known.share;
        }

        let mut match_chance = 1.0 - SOME;
        let mut rows_per_match = 1.0;
        if let Some(matches) = Matches::of(self.root, join) {
            let least_share = if matches.is_on_key { orphan_share(self.root, join) } else { SOME };
            match_chance = matches.chance.min(1.0 - least_share);
            rows_per_match = matches.rows;
        }
        if join.is_strict() {
            match_chance *= self.share_with_a_key(join);
        }

        // A row without a match comes out once, and any other once for each of its matches.
        let unmatched = 1.0 - match_chance;
        let share = unmatched / (unmatched + match_chance * rows_per_match);
        self.known.push(KnownShare { right, share });
        share
    }

    /// The share of the rows on a join's left whose key no earlier left join has made NULL.
    fn share_with_a_key(&mut self, join: SpecialJoin) -> f64 {
        check_stack_depth();
        let mut share = 1.0;
        for other in self.root.special_joins() {
            let can_make_key_null =
                other.kind() == JoinKind::Left && other.min_righthand().overlaps(join.left());
            // A join whose right-hand side holds this one is made later.
            if can_make_key_null && !other.syn_righthand().overlaps(join.min_righthand()) {
                share *= 1.0 - self.share(other);
            }
        }
        share
    }
}

fn largest(root: Root, relids: Relids) -> Option<Rel> {
    root.relations_in(relids).max_by(|a, b| a.rows().total_cmp(&b.rows()))
}

/// The least share of rows without a match, for a join in which each row should find its key.
fn orphan_share(root: Root, join: SpecialJoin) -> f64 {
    // There may be none at all, so a plan must not count on filling its LIMIT early. It expects one row.
    if let Some(left) = largest(root, join.left())
        && root.tuple_fraction() > 0.0
    {
        return HARDLY_ANY.min(1.0 / left.rows());
    }
    HARDLY_ANY
}

/// What one row finds on the right-hand side of a left join, which may be a sub-join.
struct Matches {
    /// The join has one condition, which equates a unique column.
    is_on_key: bool,
    /// The chance that a row with a key finds anything.
    chance: f64,
    /// How many rows it then finds.
    rows: f64,
}

impl Matches {
    /// `None` if the right-hand side is too large, or the join's conditions lead into several of its tables.
    fn of(root: Root, join: SpecialJoin) -> Option<Self> {
        let mut right_rels: Vec<_> = root.relations_in(join.min_righthand()).collect();
        if right_rels.len() > MOST_RELATIONS {
            return None;
        }
        let conditions = conditions_of(root, join, &right_rels);
        let is_entry =
            |rel: &Rel| conditions.iter().all(|clause| clause.mentioned().overlaps(rel.relids()));
        let entry_place = right_rels.iter().position(is_entry)?;
        let entry = right_rels.remove(entry_place);

        let onward = Onward::of(entry, right_rels);
        let selectivity = root.selectivity(&conditions, [join.left(), entry.relids()]);
        let entries_found = selectivity * entry.rows() * onward.chance;
        let is_on_key = matches!(conditions[..], [condition] if is_on_key(condition, entry));
        let chance = if is_on_key {
            entries_found.min(1.0)
        } else {
            // Matches that fall at random miss some rows. By Poisson's distribution, 1 - e^-n have any.
            -(-entries_found).exp_m1()
        };
        let rows = onward.rows * (entries_found / chance).max(1.0);
        Some(Self { is_on_key, chance, rows })
    }
}

/// The conditions of a left join's ON that relate its two sides.
fn conditions_of(root: Root, join: SpecialJoin, right_rels: &[Rel]) -> Vec<Clause> {
    // A later join's conditions are listed too, but wait for its own right-hand side.
    let both_sides = join.left().union(join.min_righthand());
    let is_condition = |clause: &Clause| {
        !clause.is_pushed_down()
            && clause.mentioned().overlaps(join.left())
            && root.relations_in(clause.required()).all(|rel| rel.relids().is_subset_of(both_sides))
    };
    let clauses = right_rels.iter().flat_map(|rel| rel.joininfo());
    let mut conditions: Vec<_> = clauses.filter(is_condition).collect();
    conditions.dedup_by_key(|clause| clause.identity());
    conditions
}

/// What one row of a sub-join's first table finds in the inner joins with its other tables.
struct Onward {
    /// The chance that it finds anything.
    chance: f64,
    /// How many rows it then finds.
    rows: f64,
}

impl Onward {
    /// Follows equalities from `entry` into the `rest`. A table that none leads to is left out.
    fn of(entry: Rel, mut rest: Vec<Rel>) -> Self {
        let mut onward = Self { chance: 1.0, rows: 1.0 };
        let mut joined = entry.relids();
        let mut place = 0;
        while let Some(&rel) = rest.get(place) {
            let equalities: Vec<_> = rel.implied_equalities(joined).collect();
            if equalities.is_empty() {
                place += 1;
                continue;
            }
            let selectivity = rel.root().selectivity(&equalities, [joined, rel.relids()]);
            let matches_per_row = selectivity * rel.rows();
            onward.chance *= matches_per_row.min(1.0);
            onward.rows *= matches_per_row.max(1.0);
            joined = joined.union(rel.relids());

            // A table that was passed over may have an equality with this one.
            rest.remove(place);
            place = 0;
        }
        onward
    }
}

/// Whether the condition equates a unique column of `rel`.
fn is_on_key(condition: Clause, rel: Rel) -> bool {
    if !condition.is_join_equality() {
        return false;
    }
    let Some([column, _]) = condition.operands_from(rel) else {
        return false;
    };
    Statistics::new(rel.root(), column).is_unique()
}
