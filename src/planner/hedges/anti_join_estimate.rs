//! `anti_join_estimate`: sizes `LEFT JOIN ... IS NULL` as the anti join that it nearly is.
//!
//! ```sql
//! SELECT * FROM orders o LEFT JOIN payment p ON p.orders_id = o.id WHERE p.name IS NULL
//! ```
//!
//! PostgreSQL counts only the NULLs that `name` has in its table, and so often expects one row. This
//! adds the rows that find no match.

use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::planner::{Clause, Rel, Root, SpecialJoin};
use crate::pg::nodes::relids::Relids;
use crate::pg::optimizer::statistics::Statistics;
use crate::pg::utils::host::check_stack_depth;
use crate::planner::estimates::correction::{Correction, is_far_off};
use crate::planner::hedges::Hedge;
use crate::planner::hedges::stages::Unjoined;
use qjoin_core::JoinKind;

/// The least share of rows without a match: whoever writes a LEFT JOIN expects some.
const SOME: f64 = 0.1;
/// The same where every row should have its one match: whoever looks for orphans expects few.
const HARDLY_ANY: f64 = 0.001;
/// A larger right-hand side takes too long to size.
const MOST_RELATIONS: usize = 12;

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
    is_far_off(before, after).then(|| Correction::new(&[left, rel], before, after, "anti join"))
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
    /// `None` if the conditions lead into several tables.
    fn of(root: Root, join: SpecialJoin) -> Option<Self> {
        let mut rest: Vec<_> = root.relations_in(join.min_righthand()).collect();
        (rest.len() <= MOST_RELATIONS).then_some(())?;
        // A later join's conditions are listed too, but wait for its own right-hand side.
        let sides = join.left().union(join.min_righthand());
        let is_own = |clause: &Clause| {
            !clause.is_pushed_down()
                && clause.mentioned().overlaps(join.left())
                && root.relations_in(clause.required()).all(|rel| rel.relids().is_subset_of(sides))
        };
        let mut conditions: Vec<_> =
            rest.iter().flat_map(|rel| rel.joininfo()).filter(is_own).collect();
        conditions.dedup_by_key(|clause| clause.identity());
        let is_entry =
            |rel: &Rel| conditions.iter().all(|clause| clause.mentioned().overlaps(rel.relids()));
        let entry = rest.remove(rest.iter().position(is_entry)?);

        let (goes_on, fan_out) = onward(entry, rest);
        let selectivity = root.selectivity(&conditions, [join.left(), entry.relids()]);
        let found = selectivity * entry.rows() * goes_on;
        let is_on_key = matches!(conditions[..], [condition] if is_on_key(condition, entry));
        // Matches that fall at random miss some rows.
        let chance = if is_on_key { found.min(1.0) } else { -(-found).exp_m1() };
        let rows = fan_out * (found / chance).max(1.0);
        Some(Self { is_on_key, chance, rows })
    }
}

/// The chance that one row of `entry` finds anything in the inner join with the `rest`, and how many
/// rows it then finds.
fn onward(entry: Rel, mut rest: Vec<Rel>) -> (f64, f64) {
    let (mut chance, mut rows, mut joined) = (1.0, 1.0, entry.relids());
    while let Some((at, equalities)) = (rest.iter().enumerate())
        .map(|(at, &rel)| (at, rel.implied_equalities(joined).collect::<Vec<_>>()))
        .find(|(_, equalities)| !equalities.is_empty())
    {
        let rel = rest.remove(at);
        let per_row = rel.root().selectivity(&equalities, [joined, rel.relids()]) * rel.rows();
        chance *= per_row.min(1.0);
        rows *= per_row.max(1.0);
        joined = joined.union(rel.relids());
    }
    (chance, rows)
}

/// Whether the condition equates a unique column of `rel`.
fn is_on_key(condition: Clause, rel: Rel) -> bool {
    let is_unique = |[column, _]: [Expr; 2]| Statistics::new(rel.root(), column).is_unique();
    condition.is_join_equality() && condition.operands_from(rel).is_some_and(is_unique)
}
