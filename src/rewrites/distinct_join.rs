//! `distinct_join`: where repeated rows cannot matter, a join that only filters becomes EXISTS.
//!
//! ```sql
//! SELECT DISTINCT a.id, a.name FROM author a JOIN post p ON p.author = a.id WHERE p.is_live;
//!
//! SELECT a.id, a.name FROM author a WHERE EXISTS (SELECT FROM post p WHERE p.author = a.id AND p.is_live);
//! ```
//!
//! **Why it keeps the rows.** Under DISTINCT, or GROUP BY with only such aggregates as `max` and
//! `count(DISTINCT)`, the result depends on which rows the join gives, and not on how often. Call the
//! entries that are read outside FROM and WHERE *kept*, and a connected set of the others a *filter*. The
//! join gives a combination of kept rows if and only if each filter has some rows that meet its
//! conditions, which is what EXISTS says.
//!
//! A filter may have left joins. One whose entry the conditions show to be present (see [`Known`]) is an
//! inner join. One whose entry they do not read always gives a row, and is dropped. If an OR stands in
//! the way of either, each of its arms gets an EXISTS of its own, since there are rows for an OR if and
//! only if there are rows for one of its arms.
//!
//! An arm's `EXISTS (SELECT FROM t WHERE t.key = value AND ...)` is written as `value IN (SELECT t.key ...)` if
//! nothing else in it reads the kept rows. The two are true for the same rows, and only that counts below OR.
//!
//! DISTINCT itself goes if primary keys prove that the remaining join repeats no row, and the snapshot is
//! sure to obey them.

use crate::pg::nodes::parse::{Expr, JoinExpr, Query, View};
use crate::pg::rewrite::build::{self, and, or};
use crate::pg::rewrite::catalog::{Column, default_operators, equalities_agree, is_deterministic};
use crate::pg::rewrite::read::{Entries, Nested};
use crate::pg::utils::host::check_stack_depth;
use crate::rewrites::join_tree::Known;
use crate::rewrites::places::Places;
use crate::rewrites::tie::Tie;
use crate::rewrites::{copyable, join_tree};
use pgrx::pg_sys::JoinType::{JOIN_INNER, JOIN_LEFT};
use pgrx::pg_sys::{self, CmdType};

/// Each arm becomes a subquery to plan.
const MOST_ARMS: usize = 8;
/// Their results do not change if a row is repeated.
const IDEMPOTENT_AGGREGATES: &[&str] =
    &["bit_and", "bit_or", "bool_and", "bool_or", "every", "max", "min"];

pub fn has_shape(level: Query) -> bool {
    level.range_table().len() > 1 && ignores_repeats(level)
}

/// The expressions that a SELECT computes from its joined rows. ORDER BY and GROUP BY are among its
/// targets, except that version 18 has what is grouped by in an entry of its own.
fn outputs(level: Query) -> Vec<Expr> {
    let mut outputs: Vec<Expr> = level.targets().map(|target| target.expr()).collect();
    outputs.extend(level.having());
    for entry in level.range_table() {
        outputs.extend((0..).map_while(|place| entry.grouped_expression(place)));
    }
    outputs
}

fn ignores_repeats(level: Query) -> bool {
    if level.command() != CmdType::CMD_SELECT || level.has_set_functions() {
        return false;
    }
    if !level.is_grouped() {
        return !level.distinct().is_empty() && !level.has_windows();
    }
    let counts_repeats = |nested: Nested| {
        let View::Aggref(call) = nested.node.view() else { return false };
        let is_idempotent = call.kind() as u8 == b'n'
            && (!call.distinct().is_empty()
                || copyable::is_one_of(call.aggfnoid(), IDEMPOTENT_AGGREGATES));
        call.levels_up() == nested.depth && !is_idempotent
    };
    // Aggregates tend to come last, and the first that counts repeats ends the look.
    let mut nodes = outputs(level).into_iter().rev().flat_map(Expr::nested_nodes);
    level.grouping_sets().is_empty() && !nodes.any(counts_repeats)
}

pub fn apply(level: Query, places: &mut Places) {
    // A volatile value can tell repeats apart.
    if level.node().is_volatile() {
        return;
    }
    let Some(mut joins) = Joins::of(level) else { return };
    let Some(kept) = joins.kept_entries() else { return };
    let determined = joins.determined_by(kept.clone());
    let mut replacements = Vec::new();
    for filter in joins.filters(&kept) {
        // A join to at most one row repeats nothing, and the planner has more ways to run it as it is.
        if filter.is_subset(&determined) {
            continue;
        }
        if let Some(condition) = joins.as_condition(&filter) {
            replacements.push((filter, condition));
        }
    }
    if replacements.is_empty() || !places.take() {
        return;
    }

    for (filter, condition) in replacements {
        joins.inner.retain(|relid| !filter.contains(relid));
        joins.left.retain(|join| !filter.contains(&join.relid));
        joins.conditions.retain(|other| other.entries.is_disjoint(&filter));
        joins.conditions.push(Condition::new(condition));
    }
    let inner: Vec<Expr> = joins.inner.iter().copied().map(build::reference).collect();
    let left: Vec<JoinExpr> = joins.left.iter().map(|join| join.node).collect();
    let conditions: Vec<Expr> = joins.conditions.iter().map(|condition| condition.expr).collect();
    level.set_joins(&inner, &left, &conditions);
    // The planner passes outer conditions below DISTINCT, but not below the fence that takes its place.
    let needs_no_guard = level == places.statement
        || conditions.iter().all(|&condition| copyable::columns(level, condition));
    if places.keys_are_unique && needs_no_guard && joins.has_needless_distinct() {
        level.drop_distinct();
    }
}

struct Condition {
    expr: Expr,
    entries: Entries,
}

impl Condition {
    fn new(expr: Expr) -> Self {
        Self { expr, entries: expr.entries_read() }
    }
}

struct LeftJoin {
    node: JoinExpr,
    /// The entry on its right side.
    relid: usize,
    on: Vec<Expr>,
    /// That entry, and all that the ON clause reads.
    entries: Entries,
}

/// A level's joins as `FROM inner, ... LEFT JOIN entry ON ... LEFT JOIN ... WHERE conditions`. Inner
/// joins and left joins to single entries can always be written so.
struct Joins {
    level: Query,
    inner: Entries,
    /// Each comes after those whose entries it reads.
    left: Vec<LeftJoin>,
    conditions: Vec<Condition>,
}

impl Joins {
    /// `None` if the level has another kind of join, or a LATERAL entry.
    fn of(level: Query) -> Option<Self> {
        if level.range_table().any(|entry| entry.is_lateral()) {
            return None;
        }
        let mut joins =
            Self { level, inner: Entries::new(), left: Vec::new(), conditions: Vec::new() };
        joins.add(level.join_tree().node())?;
        // A column that USING has merged belongs to the join's own entry, and hides what it reads.
        let all = joins.all_entries();
        let reads_only_those = joins.links().all(|entries| entries.is_subset(&all));
        reads_only_those.then_some(joins)
    }

    fn add(&mut self, node: Expr) -> Option<()> {
        check_stack_depth();
        match node.view() {
            View::RangeTblRef(reference) => {
                self.inner.insert(reference.relid());
            }
            View::JoinExpr(join) if join.kind() == JOIN_LEFT => {
                let View::RangeTblRef(right) = join.rarg().view() else { return None };
                self.add(join.larg())?;
                let on = join_tree::conditions(node);
                let mut entries = and(&on).entries_read();
                entries.insert(right.relid());
                self.left.push(LeftJoin { node: join, relid: right.relid(), on, entries });
            }
            View::JoinExpr(join) if join.kind() != JOIN_INNER => return None,
            _ => {
                for input in join_tree::inputs(node) {
                    self.add(input)?;
                }
                self.conditions.extend(join_tree::conditions(node).into_iter().map(Condition::new));
            }
        }
        Some(())
    }

    fn all_entries(&self) -> Entries {
        self.inner.iter().copied().chain(self.left.iter().map(|join| join.relid)).collect()
    }

    /// The sets of entries that a condition or a left join ties together.
    fn links(&self) -> impl Iterator<Item = &Entries> {
        let conditions = self.conditions.iter().map(|condition| &condition.entries);
        conditions.chain(self.left.iter().map(|join| &join.entries))
    }

    /// The entries that must stay in the join. `None` if an output reads a column that USING has merged.
    fn kept_entries(&self) -> Option<Entries> {
        let mut kept: Entries =
            outputs(self.level).into_iter().flat_map(Expr::entries_read).collect();
        kept.retain(|&relid| self.level.entry(relid).grouped_expression(0).is_none());
        if !kept.is_subset(&self.all_entries()) {
            return None;
        }
        for join in self.left.iter().rev() {
            if kept.contains(&join.relid) {
                kept.extend(&join.entries);
            }
        }
        if kept.is_disjoint(&self.inner) {
            kept.insert(*self.inner.first()?);
        }
        Some(kept)
    }

    /// Splits the other entries into sets that no condition connects.
    fn filters(&self, kept: &Entries) -> Vec<Entries> {
        let others = &self.all_entries() - kept;
        let mut filters: Vec<Entries> =
            others.iter().map(|&relid| Entries::from([relid])).collect();
        for link in self.links() {
            let (linked, apart): (Vec<_>, Vec<_>) =
                filters.into_iter().partition(|filter| !filter.is_disjoint(link));
            filters = apart;
            if !linked.is_empty() {
                filters.push(linked.into_iter().flatten().collect());
            }
        }
        filters.sort();
        filters
    }

    /// The condition that says whether a filter has rows. `None` if it cannot be written safely.
    fn as_condition(&self, filter: &Entries) -> Option<Expr> {
        let concerned = self.conditions.iter().filter(|it| !it.entries.is_disjoint(filter));
        let conditions: Vec<Expr> = concerned.map(|condition| condition.expr).collect();
        let left_joins = self.left.iter().filter(|join| filter.contains(&join.relid));
        let mut moved = conditions.iter().chain(left_joins.flat_map(|join| &join.on));
        let is_safe = filter.iter().all(|&relid| copyable::entry(self.level.entry(relid)))
            && moved.all(|&condition| copyable::columns(self.level, condition));
        if !is_safe {
            return None;
        }
        if let Some(exists) = self.exists(filter, &conditions, false) {
            return Some(exists);
        }

        for (place, condition) in conditions.iter().enumerate() {
            let arms = condition.arms();
            if !(2..=MOST_ARMS).contains(&arms.len()) {
                continue;
            }
            let exists_for = |arm: Expr| {
                let mut with_arm = conditions.clone();
                with_arm.splice(place..=place, arm.conjuncts());
                self.exists(filter, &with_arm, true)
            };
            if let Some(each) = arms.into_iter().map(exists_for).collect::<Option<Vec<_>>>() {
                return Some(or(&each));
            }
        }
        None
    }

    /// EXISTS over an inner join of the filter's entries. `None` if a condition may be true for the NULLs
    /// of a left join.
    fn exists(&self, filter: &Entries, conditions: &[Expr], is_arm: bool) -> Option<Expr> {
        let present = &Known::assuming(self.level, conditions).present & filter;
        let mut conditions = conditions.to_vec();
        for join in self.left.iter().filter(|join| present.contains(&join.relid)) {
            conditions.extend(&join.on);
        }
        let all = and(&conditions);
        if !(&all.entries_read() & filter).is_subset(&present) {
            return None;
        }
        if present.is_empty() {
            return Some(all.copy());
        }
        if is_arm && let Some(list) = self.in_list(&present, &conditions) {
            return Some(list);
        }
        Some(build::exists(self.level.subquery_over(&present, &conditions, &[])))
    }

    /// IN over a join of these entries. `None` unless one equality is all that ties them to the rest.
    ///
    /// Below OR, PostgreSQL hashes an EXISTS as it does an IN. But it charges the plan for running the
    /// EXISTS once for each row, and so that form would never be chosen.
    fn in_list(&self, entries: &Entries, conditions: &[Expr]) -> Option<Expr> {
        let is_inside = |expr: Expr| expr.entries_read().is_subset(entries);
        let (inside, ties): (Vec<Expr>, Vec<Expr>) =
            conditions.iter().copied().partition(|&condition| is_inside(condition));
        let [tie] = ties[..] else { return None };
        let tie = Tie::of(tie, is_inside)?;
        let subquery = self.level.subquery_over(entries, &inside, &[tie.key]);
        if subquery.is_correlated() || !tie.value.entries_read().is_disjoint(entries) {
            return None;
        }
        Some(build::any(tie.as_test(1), subquery))
    }

    /// Adds each entry of which there is at most one row for given rows of those in `known`.
    fn determined_by(&self, mut known: Entries) -> Entries {
        let conditions: Vec<Expr> =
            self.conditions.iter().map(|condition| condition.expr).collect();
        loop {
            let count = known.len();
            for &relid in &self.inner {
                if !known.contains(&relid) && self.fixes_key(&conditions, relid, &known) {
                    known.insert(relid);
                }
            }
            for join in &self.left {
                let waits_for = &join.entries - &known;
                if waits_for == Entries::from([join.relid])
                    && self.fixes_key(&join.on, join.relid, &known)
                {
                    known.insert(join.relid);
                }
            }
            if known.len() == count {
                return known;
            }
        }
    }

    /// Whether conditions equate an entry's whole primary key with constants and known columns.
    fn fixes_key(&self, conditions: &[Expr], relid: usize, known: &Entries) -> bool {
        let is_given = |value: Expr| match value.without_relabelling().view() {
            View::Var(column) => column.levels_up() == 0 && known.contains(&column.relid()),
            _ => matches!(value.tag(), pg_sys::NodeTag::T_Const | pg_sys::NodeTag::T_Param),
        };
        let fixes = |condition: Expr, column: Column| {
            let View::OpExpr(call) = condition.view() else { return false };
            let [left, right] = call.args().collect::<Vec<_>>()[..] else { return false };
            let is_equated = (is_column(left, relid, column) && is_given(right))
                || (is_column(right, relid, column) && is_given(left));
            is_equated
                && copyable::is_plain_equality(call.opno())
                && equalities_agree(call.opno(), default_operators(column.type_id).equal)
                && is_deterministic(call.inputcollid())
        };
        let is_fixed = |column| conditions.iter().any(|&condition| fixes(condition, column));
        self.level.entry(relid).primary_key().is_some_and(|key| key.into_iter().all(is_fixed))
    }

    /// Whether the output has primary keys that tell all rows of the join apart. Without DISTINCT the
    /// planner may skip outputs that nothing reads, so none of them may be able to fail.
    fn has_needless_distinct(&self) -> bool {
        let level = self.level;
        if level.distinct().is_empty() || level.has_distinct_on() || level.is_grouped() {
            return false;
        }
        let is_shown = |relid: usize, column: Column| {
            level.distinct().any(|key| {
                level.sorted_by(key.reference()).is_some_and(|it| is_column(it, relid, column))
                    && key.equality() == default_operators(column.type_id).equal
                    && level.sorted_by(key.reference()).map(Expr::collation)
                        == Some(column.collation)
            })
        };
        let shows_key = |&relid: &usize| {
            let key = level.entry(relid).primary_key();
            key.is_some_and(|key| key.into_iter().all(|column| is_shown(relid, column)))
        };
        let all = self.all_entries();
        let identified = all.iter().copied().filter(shows_key).collect();
        self.determined_by(identified) == all
            && level.targets().all(|target| copyable::columns(level, target.expr()))
    }
}

fn is_column(value: Expr, relid: usize, column: Column) -> bool {
    let View::Var(var) = value.without_relabelling().view() else { return false };
    var.levels_up() == 0 && var.relid() == relid && var.number() == column.number
}
