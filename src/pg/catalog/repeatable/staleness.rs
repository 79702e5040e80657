//! Says whether a cached query tree stays safe to plan.
//!
//! PostgreSQL analyses a prepared statement again when one of its tables or functions changes, but not when
//! a type does. Planning a tree with a stale constant then fails, or crashes. On its own it seldom plans such a
//! tree again, but qjoin has plans dropped for pins, failures, draws and roles.

use super::types;
use crate::pg::catalog::lookups::{get_typ_typrelid, is_built_in};
use crate::pg::nodes::parse::{Expr, Query, RangeEntry, View};
use pgrx::PgRelation;
use pgrx::pg_sys::{self, InvalidOid, NodeTag, Oid};
use rustc_hash::FxHashSet;

/// Constants, and the nodes that become one by their type alone. A function's result is not among them, since
/// PostgreSQL notices when that function goes.
const FOLDED_BY_TYPE: [NodeTag; 4] =
    [NodeTag::T_Const, NodeTag::T_ArrayExpr, NodeTag::T_CoerceViaIO, NodeTag::T_RelabelType];

/// Their values name an object that a function reads while it is folded.
const NAMING_TYPES: [Oid; 2] = [pg_sys::REGCONFIGOID, pg_sys::REGDICTIONARYOID];

const NAMING_ARRAYS: [Oid; 2] = [pg_sys::REGCONFIGARRAYOID, pg_sys::REGDICTIONARYARRAYOID];

impl Query {
    /// Whether something that it rests on can be altered or dropped without PostgreSQL's noticing.
    ///
    /// A row of a user's type is safe only if it comes from a table as the plan runs. Any other constant is safe
    /// if its type is built in, or is that of a column of one of the query's tables, which would change with it.
    pub fn can_go_stale(self) -> bool {
        if self.may_share_its_plan() {
            return true;
        }
        let mut computed = Vec::new();
        let mut constants = Vec::new();
        let mut tables = Vec::new();
        for node in self.node().tree(Expr::parts) {
            if names_users_object(node) {
                return true;
            }
            match node.view() {
                View::Query(level) => tables.extend(level.range_table().map(RangeEntry::table)),
                _ if FOLDED_BY_TYPE.contains(&node.tag()) => constants.push(node),
                View::Var(_) | View::Aggref(_) => {}
                _ => computed.push(node),
            }
        }

        let is_row = |type_id: &Oid| get_typ_typrelid(*type_id) != InvalidOid;
        let constant_types = types::within_nodes(constants.into_iter());
        if types::within_nodes(computed.into_iter()).iter().chain(&constant_types).any(is_row) {
            return true;
        }
        if constant_types.is_empty() {
            return false;
        }
        let mut column_types = FxHashSet::default();
        // SAFETY: these look up the catalogs, and accept any OID.
        unsafe {
            for table in tables {
                // A composite type can lose a field without any change to the tables that have it.
                let mut unseen = types::directly_within(pg_sys::get_rel_type_id(table));
                while let Some(type_id) = unseen.pop() {
                    if !is_built_in(type_id) && !is_row(&type_id) && column_types.insert(type_id) {
                        unseen.extend(types::directly_within(type_id));
                    }
                }
            }
            // An array's element type is among the others.
            let is_array = |type_id: Oid| pg_sys::get_element_type(type_id) != InvalidOid;
            constant_types.into_iter().any(|it| !is_array(it) && !column_types.contains(&it))
        }
    }

    /// A statement and the actions of its rules are cached and dropped as one, and the planner sees each alone.
    fn may_share_its_plan(self) -> bool {
        // SAFETY: the query is live, and its target is locked.
        unsafe {
            if (*self.as_ptr()).querySource != pg_sys::QuerySource::QSRC_ORIGINAL {
                return true;
            }
            self.result_relation() > 0 && {
                let target = PgRelation::open(self.entry(self.result_relation()).table());
                !target.rd_rules.is_null()
            }
        }
    }
}

/// Whether a node names a collation or a text search object that is not built in.
fn names_users_object(node: Expr) -> bool {
    match node.view() {
        View::CollateExpr(cast) => !is_built_in(cast.collation()),
        View::Const(constant) if NAMING_TYPES.contains(&node.type_id()) => {
            constant.value().is_some_and(|object| !is_built_in((object.value() as u32).into()))
        }
        View::Const(_) => NAMING_ARRAYS.contains(&node.type_id()),
        _ => false,
    }
}
