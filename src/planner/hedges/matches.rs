//! What one row finds on the right-hand side of a left join, which may be a sub-join.

use crate::pg::{Clause, Expr, Rel, Root, SpecialJoin, Statistics};

/// A larger right-hand side takes too long to size.
const MOST_RELATIONS: usize = 12;

pub struct Matches {
    /// The join has one condition, which equates a unique column.
    pub is_on_key: bool,
    /// The chance that a row with a key finds anything.
    pub chance: f64,
    /// How many rows it then finds.
    pub rows: f64,
}

impl Matches {
    /// `None` if the conditions lead into several tables.
    pub fn of(root: Root, join: SpecialJoin) -> Option<Self> {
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
