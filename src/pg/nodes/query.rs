//! Questions about a whole query, and copies of it.

use crate::pg::catalog::lookups::is_built_in;
use crate::pg::nodes::parse::{Expr, Query, RangeEntry, View};
use crate::pg::nodes::wrapper::{Wrap, copy_node};
use crate::pg::utils::unwind::Failure;
use pgrx::PgSqlErrorCode::ERRCODE_STATEMENT_TOO_COMPLEX;
use pgrx::pg_sys::{self, CmdType, NodeTag};
use std::mem::take;

/// Runs a walk of PostgreSQL's that holds only memory. `None` if it runs out of stack.
pub fn unless_too_deep<T>(walk: impl FnOnce() -> T) -> Option<T> {
    match Failure::catch(walk) {
        Ok(result) => Some(result),
        Err(failure) if failure.code() == Some(ERRCODE_STATEMENT_TOO_COMPLEX) => None,
        Err(failure) => failure.raise(),
    }
}

impl Query {
    pub fn copy(self) -> Self {
        // SAFETY: the query is live.
        unsafe { Self::wrap(copy_node(self.0)) }
    }

    /// This query, and all that it has in FROM, in WITH and in expressions.
    pub fn levels(self) -> impl Iterator<Item = Self> {
        self.node().tree(Expr::parts).filter_map(|node| match node.view() {
            View::Query(level) => Some(level),
            _ => None,
        })
    }

    /// Whether all that it changes or locks is done by the top node of its plan, which is no MERGE.
    pub fn finds_rows_before_it_writes(self) -> bool {
        self.command() != CmdType::CMD_MERGE && !self.has_modifying_cte() && !self.has_for_update()
    }

    /// Whether the text that it was made from has a constant.
    pub fn has_constants(self) -> bool {
        let is_written = |node: Expr| node.tag() == NodeTag::T_Const && node.location() >= 0;
        self.node().tree(Expr::parts).any(is_written)
    }

    /// False if no plan for it can have a sort as its top node. That takes an ORDER BY, which may be in a
    /// subquery, or in a function that the planner inlines.
    pub fn may_end_in_a_sort(self) -> bool {
        let may_be_inlined =
            |entry: RangeEntry| entry.only_call().is_some_and(|call| !is_built_in(call.funcid()));
        let mut unseen = vec![self];
        while let Some(level) = unseen.pop() {
            if !level.order().is_empty() || level.range_table().any(may_be_inlined) {
                return true;
            }
            unseen.extend(level.range_table().filter_map(RangeEntry::subquery));
            unseen.extend(level.ctes().map(|cte| cte.query()));
        }
        false
    }

    /// A copy that planning the query leaves intact. `None` if the query is too deep to copy.
    ///
    /// The names of the columns are most of a small query, and the planner never changes them. So they
    /// are taken out while the rest is copied, and both queries then share them.
    pub fn copy_before_planning(self) -> Option<Self> {
        let names: Vec<ColumnNames> = self.range_table().map(ColumnNames::take_from).collect();
        let copy = Failure::catch(|| self.copy());
        let give_back = |query: Query| {
            query.range_table().zip(&names).for_each(|(entry, names)| names.give_to(entry));
        };
        give_back(self);
        let copy = copy.map_or_else(|failure| unless_too_deep(|| failure.raise()), Some)?;
        give_back(copy);
        Some(copy)
    }
}

/// The fields of a range table entry that list its columns.
struct ColumnNames {
    eref: *mut pg_sys::Alias,
    alias: *mut pg_sys::Alias,
    of_join: *mut pg_sys::List,
}

impl ColumnNames {
    fn take_from(entry: RangeEntry) -> Self {
        // SAFETY: the entry is live, and its only caller gives the fields back whatever happens.
        let fields = unsafe { &mut *entry.0 };
        Self {
            eref: take(&mut fields.eref),
            alias: take(&mut fields.alias),
            of_join: take(&mut fields.joinaliasvars),
        }
    }

    fn give_to(&self, entry: RangeEntry) {
        // SAFETY: the entry is live, and is the one that they were taken from, or its copy.
        let fields = unsafe { &mut *entry.0 };
        fields.eref = self.eref;
        fields.alias = self.alias;
        fields.joinaliasvars = self.of_join;
    }
}
