//! `key_pushdown`: a join's key is passed into a subquery that PostgreSQL would compute in full.
//!
//! ```sql
//! SELECT * FROM term t
//! JOIN (SELECT term, sum(owed) FROM due GROUP BY term) d ON d.term = t.id;
//!
//! SELECT * FROM term t
//! JOIN LATERAL (SELECT term, sum(owed) FROM due WHERE term = t.id GROUP BY term) d ON d.term = t.id;
//! ```
//!
//! **Why it keeps the rows.** The join keeps its condition, and that makes no use of a row of the
//! subquery with another key. So such rows may as well be missing. They go missing, and no other row
//! changes, if the copy of the condition removes only whole groups: the key must be a column of
//! GROUP BY, of DISTINCT or DISTINCT ON, and of every window's PARTITION BY, and the join's equality must
//! agree with theirs. A branch of a UNION is treated like a subquery of its own. LIMIT, grouping sets and
//! set-returning functions let a row depend on rows with other keys, so they rule the rewrite out.

use crate::pg::nodes::parse::{Expr, Query, RangeEntry, SortKey, View};
use crate::pg::rewrite::build;
use crate::pg::rewrite::catalog::{default_operators, equalities_agree, is_deterministic};
use crate::pg::rewrite::read::Entries;
use crate::pg::utils::host::check_stack_depth;
use crate::rewrites::places::Places;
use crate::rewrites::{copyable, guards, join_tree};
use pgrx::pg_sys::JoinType::{JOIN_INNER, JOIN_LEFT, JOIN_RIGHT};
use pgrx::pg_sys::{CmdType, Oid, RTEKind, SetOperation};

pub fn has_shape(level: Query) -> bool {
    let may_be_closed = |entry: RangeEntry| {
        entry.kind() == RTEKind::RTE_CTE || entry.subquery().is_some_and(holds_closed_query)
    };
    level.range_table().len() > 1
        && level.set_operations().is_none()
        && level.range_table().any(may_be_closed)
}

/// Whether a query is one that PostgreSQL plans by itself, or has such a one in FROM.
fn holds_closed_query(query: Query) -> bool {
    check_stack_depth();
    is_closed(query) || query.range_table().filter_map(RangeEntry::subquery).any(holds_closed_query)
}

fn is_closed(query: Query) -> bool {
    if query.set_operations().is_some() {
        return !is_flattened_union(query);
    }
    !query.grouping().is_empty() || !query.distinct().is_empty() || query.has_windows()
}

/// Whether PostgreSQL passes keys into this set operation by itself. It does for a UNION ALL of whole
/// tables that agree in their columns' types.
fn is_flattened_union(query: Query) -> bool {
    let types = |query: Query| query.targets().map(|target| target.expr().type_id());
    let is_whole_table = |branch: Query| {
        types(branch).eq(types(query))
            && !is_closed(branch)
            && join_tree::entries(branch.join_tree().node()).len() == 1
            && branch.join_tree().quals().is_none()
    };
    let is_all = |step: Expr| !matches!(step.view(), View::SetOperation(step) if !step.all());
    set_steps(query).all(is_all)
        && query.range_table().filter_map(RangeEntry::subquery).all(is_whole_table)
}

fn set_steps(query: Query) -> impl Iterator<Item = Expr> {
    query.set_operations().into_iter().flat_map(|top| top.tree(Expr::children))
}

pub fn apply(level: Query, places: &mut Places) {
    for subquery in join_tree::entries(level.join_tree().node()) {
        let mut keys = keys_for(level, subquery);
        // Keys from several entries would all have to be joined before the subquery.
        let Some(source) = keys.first().map(|key| key.source) else { continue };
        keys.retain(|key| key.source == source);

        // The planner lets a subquery read only the entries before it. One inner join can be turned around to
        // make that so, but other LATERAL references might need it the way that it is.
        let Some(meeting) = meeting_of(level, subquery, source) else { continue };
        let inputs = join_tree::inputs(meeting);
        let place_of =
            |relid| inputs.iter().position(|&input| join_tree::entries(input).contains(&relid));
        let Some(own_place) = place_of(subquery) else { continue };
        let reads_ahead = place_of(source) > Some(own_place);
        if reads_ahead && level.range_table().any(RangeEntry::is_lateral) {
            continue;
        }
        if !places.take() {
            continue;
        }
        for key in &keys {
            key.push_down();
            // The planner derives further conditions from an equality that it can see, and those may be guards.
            if !guards::may_guard(places.statement, level, key.condition) {
                key.hide_from_estimates();
            }
        }
        level.entry(subquery).make_lateral();
        if reads_ahead {
            meeting.put_last(inputs[own_place]);
        }
    }
}

/// A join's equality between a column of the subquery and a value from another entry.
struct Key {
    /// The join or WHERE that has the equality.
    node: Expr,
    condition: Expr,
    operator: Oid,
    collation: Oid,
    /// The column as the equality has it, perhaps relabelled.
    column: Expr,
    is_column_on_left: bool,
    value: Expr,
    /// The entry that the value comes from.
    source: usize,
    targets: Vec<Target>,
}

/// A query level inside the subquery that gets a copy of the equality.
struct Target {
    level: Query,
    /// How far that lies below the join's level.
    depth: u32,
    /// What it has for the column.
    column: Expr,
}

/// The equalities that may be copied into the entry `subquery`.
fn keys_for(level: Query, subquery: usize) -> Vec<Key> {
    let mut keys = Vec::new();
    for node in join_tree::nodes(level) {
        if !discards_mismatches(node, subquery) {
            continue;
        }
        for condition in join_tree::conditions(node) {
            for is_column_on_left in [true, false] {
                keys.extend(Key::new(level, subquery, node, condition, is_column_on_left));
            }
        }
    }
    keys.retain(|key| may_read(level, subquery, key.source));
    keys
}

/// Whether a row of the subquery has no effect on a node's result if it fails the node's condition.
fn discards_mismatches(node: Expr, subquery: usize) -> bool {
    let filtered = match node.view() {
        View::JoinExpr(join) if join.kind() == JOIN_LEFT => join.rarg(),
        View::JoinExpr(join) if join.kind() == JOIN_RIGHT => join.larg(),
        View::JoinExpr(join) if join.kind() != JOIN_INNER => return false,
        _ => node,
    };
    join_tree::preserved_entries(filtered).contains(&subquery)
}

/// The lowest node of the join tree that has both entries.
fn meeting_of(level: Query, one: usize, other: usize) -> Option<Expr> {
    let both = Entries::from([one, other]);
    let holders = join_tree::nodes(level).filter(|&node| both.is_subset(&join_tree::entries(node)));
    // These are nested in each other, and the walk gives the innermost last.
    holders.last()
}

/// Whether the subquery may depend on the source. The join at which they meet must not be one that
/// keeps the subquery's rows without a match. And the source must depend on nothing, or there could be a
/// circle.
fn may_read(level: Query, subquery: usize, source: usize) -> bool {
    let Some(meeting) = meeting_of(level, subquery, source) else { return false };
    let is_allowed = match meeting.view() {
        View::JoinExpr(join) if join.kind() == JOIN_LEFT => {
            join_tree::entries(join.rarg()).contains(&subquery)
        }
        View::JoinExpr(join) => join.kind() == JOIN_INNER,
        _ => true,
    };
    is_allowed && !level.entry(source).is_lateral()
}

impl Key {
    fn new(
        level: Query,
        subquery: usize,
        node: Expr,
        condition: Expr,
        is_column_on_left: bool,
    ) -> Option<Self> {
        let View::OpExpr(call) = condition.view() else { return None };
        let [left, right] = call.args().collect::<Vec<_>>()[..] else { return None };
        let (column, value) = if is_column_on_left { (left, right) } else { (right, left) };
        let var = column.as_var()?;
        if var.levels_up() != 0 || var.relid() != subquery {
            return None;
        }
        let [source] = Vec::from_iter(value.entries_read())[..] else { return None };
        let operator = call.opno();
        let is_safe = source != subquery
            && copyable::is_plain_equality(operator)
            && !value.has_sublink()
            && copyable::expression(condition);
        if !is_safe {
            return None;
        }
        let mut targets = Vec::new();
        let wanted = Wanted { operator, type_id: var.node().type_id() };
        wanted.find(level.entry(subquery), var.number(), 1, false, &mut targets);
        if targets.is_empty() {
            return None;
        }
        let collation = call.inputcollid();
        Some(Self {
            node,
            condition,
            operator,
            collation,
            column,
            is_column_on_left,
            value,
            source,
            targets,
        })
    }

    /// The subquery's estimate counts the copies, and the join's would count the equality again. So
    /// that becomes `(equality OR NULL) IS NOT NULL`. It is true for the very same rows, and the planner
    /// expects it to keep nearly all.
    fn hide_from_estimates(&self) {
        let mut conditions = join_tree::conditions(self.node);
        for condition in &mut conditions {
            if *condition == self.condition {
                *condition = build::is_not_null(build::or(&[self.condition, build::unknown()]));
            }
        }
        self.node.set_condition(build::and(&conditions));
    }

    fn push_down(&self) {
        for target in &self.targets {
            let inner = target.column.copy();
            let column = match self.column.view() {
                View::RelabelType(_) => self.column.with_operand(inner).expect("a cast has one"),
                _ => inner,
            };
            let value = self.value.copy_for_depth(target.depth);
            let (left, right) =
                if self.is_column_on_left { (column, value) } else { (value, column) };
            target.level.add_condition(build::comparison(
                self.operator,
                left,
                right,
                self.collation,
            ));
        }
    }
}

/// How the join compares the column.
struct Wanted {
    operator: Oid,
    type_id: Oid,
}

impl Wanted {
    /// Adds the levels in which an output column of this entry may be filtered. `is_enclosed` says
    /// that a level above is closed, so that PostgreSQL would not bring the key here by itself.
    fn find(
        &self,
        entry: RangeEntry,
        number: i16,
        depth: u32,
        is_enclosed: bool,
        targets: &mut Vec<Target>,
    ) {
        check_stack_depth();
        let Some(query) = entry.subquery() else { return };
        let has_independent_groups = query.command() == CmdType::CMD_SELECT
            && !query.is_limited()
            && !query.has_set_functions()
            && !query.has_recursive_cte()
            && query.grouping_sets().is_empty()
            && !query.node().is_volatile();
        if entry.is_barrier() || !has_independent_groups {
            return;
        }
        let is_enclosed = is_enclosed || is_closed(query);

        if query.set_operations().is_some() {
            if self.may_filter_branches(query, number) {
                for branch in query.range_table() {
                    self.find(branch, number, depth + 1, is_enclosed, targets);
                }
            }
            return;
        }
        let Some(column) = self.filterable_column(query, number) else { return };
        if is_enclosed {
            if !column.has_sublink() && copyable::columns(query, column) {
                targets.push(Target { level: query, depth, column });
            }
        } else if let View::Var(var) = column.view()
            && var.levels_up() == 0
            && join_tree::preserved_entries(query.join_tree().node()).contains(&var.relid())
        {
            // PostgreSQL merges this level into the join's, so the key has to go further down.
            self.find(query.entry(var.relid()), var.number(), depth + 1, false, targets);
        }
    }

    /// Whether a set operation has only UNIONs, which compare the column as the join does.
    fn may_filter_branches(&self, query: Query, number: i16) -> bool {
        let is_union = |step: Expr| match step.view() {
            View::SetOperation(step) => {
                step.kind() == SetOperation::SETOP_UNION
                    && step.column_types().nth(number as usize - 1) == Some(self.type_id)
                    && step
                        .column_collations()
                        .nth(number as usize - 1)
                        .is_some_and(is_deterministic)
            }
            _ => true,
        };
        let equality = default_operators(self.type_id).equal;
        set_steps(query).all(is_union) && equalities_agree(self.operator, equality)
    }

    /// The expression of an output column, if a condition on it in WHERE removes only whole groups.
    fn filterable_column(&self, query: Query, number: i16) -> Option<Expr> {
        let target = query.targets().find(|target| target.number() == number)?;
        let is_this_key = |key: SortKey| {
            key.reference() == target.reference() && equalities_agree(self.operator, key.equality())
        };
        let is_key_everywhere = (!query.is_grouped() || query.grouping().any(is_this_key))
            && (query.distinct().is_empty() || query.distinct().any(is_this_key))
            && query.windows().all(|window| window.partitioning().any(is_this_key));
        if !is_key_everywhere {
            return None;
        }
        let mut column = target.expr();
        if let View::Var(var) = column.view()
            && var.levels_up() == 0
            && var.number() > 0
        {
            let grouped = query.entry(var.relid()).grouped_expression(var.number() as usize - 1);
            column = grouped.unwrap_or(column);
        }
        (column.type_id() == self.type_id).then_some(column)
    }
}
