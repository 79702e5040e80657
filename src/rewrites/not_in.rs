//! `not_in`: NOT IN over a subquery becomes an anti join.
//!
//! ```sql
//! SELECT * FROM shift WHERE number NOT IN (SELECT shift FROM entry);
//!
//! SELECT * FROM shift
//! WHERE NOT EXISTS (SELECT FROM entry WHERE number = shift)
//!   AND NOT EXISTS (SELECT FROM entry WHERE shift IS NULL)
//!   AND (number IS NOT NULL OR NOT EXISTS (SELECT FROM entry));
//! ```
//!
//! **Why it keeps the rows.** NOT IN is true if the comparison is false for every row of the subquery.
//! So no row may make it true, which is the first condition, and none may make it NULL. The operator is
//! a strict equality, so that takes a NULL on the subquery's side or on the value's, which the other
//! two conditions rule out. Each of those is left out if its side cannot be NULL. With several columns,
//! a NULL counts only if no other column differs, so those two also repeat the comparison.
//!
//! The new form is false where NOT IN is NULL. That makes no difference in WHERE or ON, below nothing
//! but AND and OR, and only there is it used.
//!
//! **First rows.** The form may also ask for `number NOT IN (SELECT shift FROM entry LIMIT 2000)`, so that it
//! can [stop early](super::first_rows). What is false for every row is false for any 2,000 of them, so NOT IN
//! implies that. With `WHERE site = shift.site` in the subquery, it asks that `(number, shift.site) IN (SELECT
//! shift, site FROM entry LIMIT 2000)` is not true. If it is true, the subquery has a row that equals the value.
//!
//! **Writes.** When a row has changed concurrently, PostgreSQL checks it again. An anti join then sees
//! none of the subquery's rows, whereas NOT IN sees them all. So in a statement that checks rows again,
//! each NOT EXISTS is kept from becoming a join. It stays a subplan, which is run anew for the changed
//! row as NOT IN is, and which can still look the value up in an index.

use crate::pg::nodes::parse::{Expr, Query, View};
use crate::pg::rewrite::build::{self, and, not, or};
use crate::pg::rewrite::catalog::negator;
use crate::pg::utils::host::check_stack_depth;
use crate::rewrites::places::Places;
use crate::rewrites::tie::Tie;
use crate::rewrites::{copyable, guards, join_tree};
use pgrx::pg_sys::{BoolExprType, Oid, ParamKind, SubLinkType};

pub fn has_shape(level: Query) -> bool {
    if !level.has_sublinks() {
        return false;
    }
    join_tree::nodes(level).flat_map(join_tree::conditions).any(has_not_in)
}

fn has_not_in(condition: Expr) -> bool {
    condition.tree(operands_of_and_or).any(|leaf| NotIn::of(leaf).is_some())
}

pub fn apply(level: Query, places: &mut Places) {
    for node in join_tree::nodes(level) {
        let conditions = join_tree::conditions(node);
        // Each is checked against all other conditions, which would take long for many.
        if !places.reserve(conditions.iter().filter(|&&it| has_not_in(it)).count()) {
            return;
        }
        let mut rewritten = Vec::new();
        for &condition in &conditions {
            if !has_not_in(condition) || guards::may_guard(places.statement, level, condition) {
                rewritten.push(condition);
                continue;
            }
            let replacement = rewrite_each(level, &[condition], places);
            rewritten.extend(replacement.unwrap_or(vec![condition]));
        }
        if rewritten != conditions {
            node.set_condition(and(&rewritten));
        }
    }
}

fn operands_of_and_or(condition: Expr) -> Vec<Expr> {
    match condition.view() {
        View::BoolExpr(list) if list.kind() != BoolExprType::NOT_EXPR => list.args().collect(),
        _ => Vec::new(),
    }
}

/// The conditions with each NOT IN replaced. `None` if none was.
fn rewrite_each(level: Query, conditions: &[Expr], places: &mut Places) -> Option<Vec<Expr>> {
    check_stack_depth();
    let mut rewritten = Vec::new();
    for &condition in conditions {
        let replacement = match condition.view() {
            View::BoolExpr(list) if list.kind() == BoolExprType::AND_EXPR => {
                rewrite_each(level, &condition.conjuncts(), places).map(|parts| and(&parts))
            }
            View::BoolExpr(list) if list.kind() == BoolExprType::OR_EXPR => {
                rewrite_each(level, &condition.arms(), places).map(|arms| or(&arms))
            }
            _ => NotIn::of(condition).and_then(|not_in| not_in.rewrite(level, places)),
        };
        rewritten.push(replacement.unwrap_or(condition));
    }
    (rewritten != conditions).then_some(rewritten)
}

/// `NOT (value = ANY (subquery))`, or `value <> ALL (subquery)`.
struct NotIn {
    subquery: Query,
    test: Expr,
    /// Whether it is written with ALL, so that its test is the opposite of the equality.
    is_negated: bool,
}

/// One column's equality.
struct Comparison {
    operator: Oid,
    collation: Oid,
    /// An expression of the outer level.
    value: Expr,
    /// An expression of the subquery.
    column: Expr,
    /// What stands for that in the test.
    output: Expr,
}

impl NotIn {
    fn of(condition: Expr) -> Option<Self> {
        let (operand, kind) = match condition.view() {
            View::BoolExpr(negation) if negation.kind() == BoolExprType::NOT_EXPR => {
                (negation.args().next()?, SubLinkType::ANY_SUBLINK)
            }
            _ => (condition, SubLinkType::ALL_SUBLINK),
        };
        let View::SubLink(link) = operand.view() else { return None };
        if link.kind() != kind {
            return None;
        }
        let is_negated = kind == SubLinkType::ALL_SUBLINK;
        Some(Self { subquery: link.subquery(), test: link.test()?, is_negated })
    }

    fn rewrite(&self, level: Query, places: &mut Places) -> Option<Expr> {
        if !self.has_safe_test(level) || !self.has_safe_subquery(level) {
            return None;
        }
        let rows = self.rows_to_filter()?;
        let comparisons = self.comparisons(rows)?;
        if !places.take() {
            return None;
        }

        let no_row_where = |conditions: &[Expr]| {
            let subquery = rows.copy();
            subquery.add_condition(and(conditions).copy());
            let none = not(build::exists(subquery));
            // The planner makes a join only of a NOT EXISTS that stands by itself.
            if places.rows_are_rechecked { build::coalesce(none, false) } else { none }
        };
        let equalities: Vec<Expr> = comparisons.iter().map(Comparison::in_subquery).collect();
        let mut nothing_differs = Vec::new();
        if comparisons.len() > 1 {
            nothing_differs.push(build::coalesce(and(&equalities), true));
        }
        let mut null_columns = Vec::new();
        let mut known_values = Vec::new();
        for &Comparison { value, column, .. } in &comparisons {
            if !places.trusts_constraints || may_be_null(rows, column) {
                null_columns.push(build::is_null(column));
            }
            if !places.trusts_constraints || may_be_null(level, value) {
                known_values.push(build::is_not_null(value.copy()));
            }
        }

        let mut matches = equalities.clone();
        if places.rows_are_rechecked {
            matches.push(rarely_true_in_estimates(and(&equalities)));
        }
        let mut conditions = vec![no_row_where(&matches)];
        let mut steps = self.not_in_first_rows(level, &comparisons, &places.first_rows);
        if !null_columns.is_empty() {
            let no_null = no_row_where(&[or(&null_columns), and(&nothing_differs)]);
            // A search for NULLs that reads no value would run before all else, unless it is the last step.
            if !steps.is_empty() && nothing_differs.is_empty() && !rows.is_correlated() {
                steps.push(no_null);
            } else {
                conditions.push(no_null);
            }
        }
        if !steps.is_empty() {
            // As one condition they keep their order.
            conditions.push(build::coalesce(and(&steps), false));
        }
        if !known_values.is_empty() {
            conditions.push(or(&[and(&known_values), no_row_where(&nothing_differs)]));
        }
        Some(and(&conditions))
    }

    /// `NOT IN (subquery LIMIT rows)` for each number of rows.
    fn not_in_first_rows(
        &self,
        level: Query,
        comparisons: &[Comparison],
        first_rows: &[i64],
    ) -> Vec<Expr> {
        let mut conditions = Vec::new();
        if first_rows.is_empty() {
            return conditions;
        }
        if self.subquery.is_correlated() {
            return self.no_match_in_first_rows(level, comparisons, first_rows).unwrap_or_default();
        }
        for &rows in first_rows {
            let test: Vec<Expr> = comparisons.iter().map(Comparison::as_test).collect();
            conditions.push(not(build::any(and(&test), build::with_limit(self.subquery, rows))));
        }
        conditions
    }

    /// The same for a correlated subquery, which PostgreSQL cannot hash as it is. Its ties to the outer
    /// level become further columns of the IN. `None` if they are not all equalities in its WHERE.
    fn no_match_in_first_rows(
        &self,
        level: Query,
        comparisons: &[Comparison],
        first_rows: &[i64],
    ) -> Option<Vec<Expr>> {
        let mut ties = Vec::new();
        for &Comparison { operator, collation, value, column, .. } in comparisons {
            ties.push(Tie { operator, collation, value, key: column });
        }
        let list = self.subquery.copy();
        let mut filters = Vec::new();
        for condition in join_tree::conditions(list.join_tree().node()) {
            if !condition.reads_outer_levels() {
                filters.push(condition);
                continue;
            }
            let mut tie = Tie::of(condition, |side| !side.reads_outer_levels())?;
            if !tie.value.entries_read().is_empty() {
                return None;
            }
            tie.value = tie.value.copy_for_outer_level();
            if !copyable::columns(level, tie.value) {
                return None;
            }
            ties.push(tie);
        }
        list.join_tree().node().set_condition(and(&filters));
        list.set_outputs(&ties.iter().map(|tie| tie.key.copy()).collect::<Vec<_>>());
        if list.is_correlated() {
            return None;
        }

        let mut conditions = Vec::new();
        for &rows in first_rows {
            let test: Vec<Expr> =
                (1..).zip(&ties).map(|(number, tie)| tie.as_test(number)).collect();
            let matches = build::any(and(&test), build::with_limit(list, rows));
            conditions.push(not(build::coalesce(matches, false)));
            // A list that has far fewer rows than estimated would run to its end in each step.
            if !filters.is_empty() || list.range_table().len() > 1 {
                break;
            }
        }
        Some(conditions)
    }

    /// Whether the values come from this level, and can be computed for any of its rows.
    fn has_safe_test(&self, level: Query) -> bool {
        !self.test.entries_read().is_empty()
            && !self.test.has_sublink()
            && copyable::columns(level, self.test)
    }

    /// Whether the subquery may be copied, and whatever it reads from outside can be computed for any row.
    fn has_safe_subquery(&self, level: Query) -> bool {
        let subquery = self.subquery.node();
        copyable::query(self.subquery)
            && copyable::reads_safe_entries(level, subquery)
            && !subquery.reads_outer_levels()
    }

    /// A query with the subquery's rows, in whose WHERE a condition on its output can stand.
    fn rows_to_filter(&self) -> Option<Query> {
        let subquery = self.subquery;
        if !subquery.is_grouped() && subquery.set_operations().is_none() {
            return Some(subquery);
        }
        if subquery.is_correlated() {
            return None;
        }
        Some(build::select_all_from(subquery.copy(), c"excluded_rows"))
    }

    /// `None` unless the test is made of plain equalities.
    fn comparisons(&self, rows: Query) -> Option<Vec<Comparison>> {
        let parts = if self.is_negated { self.test.arms() } else { self.test.conjuncts() };
        let mut comparisons = Vec::new();
        for part in parts {
            let View::OpExpr(call) = part.view() else { return None };
            let [value, output] = call.args().collect::<Vec<_>>()[..] else { return None };
            let operator = if self.is_negated { negator(call.opno())? } else { call.opno() };
            let column = with_output_of(rows, output)?;
            if !copyable::is_plain_equality(operator) || column.has_sublink() {
                return None;
            }
            comparisons.push(Comparison {
                operator,
                collation: call.inputcollid(),
                value,
                column,
                output,
            });
        }
        Some(comparisons)
    }
}

impl Comparison {
    /// The equality as the test of an IN.
    fn as_test(&self) -> Expr {
        build::comparison(self.operator, self.value.copy(), self.output.copy(), self.collation)
    }

    /// The equality as a condition of the subquery.
    fn in_subquery(&self) -> Expr {
        let value = self.value.copy_for_depth(1);
        build::comparison(self.operator, value, self.column.copy(), self.collation)
    }
}

/// `(condition AND NULL) IS NULL`, which is true wherever the condition is, and which the planner expects
/// to keep one row in 200.
///
/// If a value has many matches, the planner gives its subplan a sequential scan, in the hope of meeting one
/// at once. Where equal values lie together, that is as slow as NOT IN. With this it prefers an index.
fn rarely_true_in_estimates(condition: Expr) -> Expr {
    build::is_null(and(&[condition, build::unknown()]))
}

/// The right side of a test has a parameter for the subquery's column, perhaps below casts. This puts
/// the column's own expression in its place.
fn with_output_of(rows: Query, side: Expr) -> Option<Expr> {
    let operand = match side.view() {
        View::Param(output) if output.kind() == ParamKind::PARAM_SUBLINK => {
            let target =
                rows.targets().find(|target| i32::from(target.number()) == output.number());
            return Some(target?.expr().copy());
        }
        View::RelabelType(cast) => cast.arg(),
        View::FuncExpr(cast) => cast.args().next()?,
        _ => return None,
    };
    side.with_operand(with_output_of(rows, operand)?)
}

/// False only for a NOT NULL column of a table that no outer join of the level fills with NULLs.
fn may_be_null(level: Query, value: Expr) -> bool {
    let View::Var(column) = value.without_relabelling().view() else { return true };
    let is_not_null = column.levels_up() == 0
        && join_tree::preserved_entries(level.join_tree().node()).contains(&column.relid())
        && level.entry(column.relid()).is_not_null(column.number());
    !is_not_null
}
