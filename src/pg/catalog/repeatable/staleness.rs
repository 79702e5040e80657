//! Says whether a cached query tree stays safe to plan.
//!
//! PostgreSQL analyses a prepared statement again when one of its tables or functions changes, but not when
//! a type does. Planning a tree with a stale constant then fails, or crashes. On its own it seldom plans such a
//! tree again, but qjoin has plans dropped for pins, failures, draws and roles.

use super::types;
use crate::pg::catalog::lookups::{get_typ_typrelid, is_built_in};
use crate::pg::nodes::parse::{Expr, Query, View};
use pgrx::pg_sys::{self, InvalidOid, NodeTag, Oid};

/// Their values name an object that a function reads while it is folded.
const NAMING_TYPES: [Oid; 2] = [pg_sys::REGCONFIGOID, pg_sys::REGDICTIONARYOID];

impl Query {
    /// Whether something that its constants rest on can be altered or dropped without PostgreSQL's noticing.
    ///
    /// A constant is safe if its type is built in. It is also safe if that type has no columns and is that of
    /// a column which the query reads, since dropping the type would then change a table.
    pub fn can_go_stale(self) -> bool {
        let mut values = Vec::new();
        let mut columns = Vec::new();
        for node in self.node().tree(Expr::parts) {
            if names_users_object(node) {
                return true;
            }
            match node.tag() {
                NodeTag::T_Var => columns.push(node),
                NodeTag::T_Const | NodeTag::T_RowExpr => values.push(node),
                _ => {}
            }
        }

        let value_types = types::within_nodes(values.into_iter());
        if value_types.is_empty() {
            return false;
        }
        let column_types = types::within_nodes(columns.into_iter());
        value_types.into_iter().any(|type_id| {
            // SAFETY: it looks up the catalogs, and accepts any OID.
            let is_array = unsafe { pg_sys::get_element_type(type_id) } != InvalidOid;
            // An array's element type is among the others.
            get_typ_typrelid(type_id) != InvalidOid
                || !(is_array || column_types.contains(&type_id))
        })
    }
}

/// Whether a node names a collation or a text search object that is not built in.
fn names_users_object(node: Expr) -> bool {
    match node.view() {
        View::CollateExpr(cast) => !is_built_in(cast.collation()),
        View::Const(constant) if NAMING_TYPES.contains(&node.type_id()) => {
            constant.value().is_some_and(|object| !is_built_in((object.value() as u32).into()))
        }
        _ => false,
    }
}
