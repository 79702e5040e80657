//! Whether a query gives the same rows, and has no other effect, when it is run twice.

use crate::pg::nodes::wrapper::{List, Wrap};
use crate::pg::nodes::{Expr, Query};
use crate::pg::utils::unwind::Failure;
use pgrx::pg_sys::{self, CmdType, NodeTag};
use pgrx::{FromDatum, PgSqlErrorCode};

const ALL_SETTINGS: u32 = pg_sys::F_PG_SHOW_ALL_SETTINGS;
const ONE_SETTING: [u32; 2] = [pg_sys::F_CURRENT_SETTING_TEXT, pg_sys::F_CURRENT_SETTING_TEXT_BOOL];

/// For a walk of PostgreSQL's that holds only memory. `None` if it runs out of stack.
fn unless_too_deep<T>(walk: impl FnOnce() -> T) -> Option<T> {
    match Failure::catch(walk) {
        Ok(result) => Some(result),
        Err(failure) if failure.code() == Some(PgSqlErrorCode::ERRCODE_STATEMENT_TOO_COMPLEX) => {
            None
        }
        Err(failure) => failure.raise(),
    }
}

impl Query {
    /// Whether all that it changes or locks is done by the top node of its plan, which is no MERGE.
    pub fn finds_rows_before_it_writes(self) -> bool {
        // SAFETY: the query is live.
        let query = unsafe { &*self.0 };
        query.commandType != CmdType::CMD_MERGE && !query.hasModifyingCTE && !query.hasForUpdate
    }

    pub fn is_volatile(self) -> bool {
        // SAFETY: the query is live.
        unless_too_deep(|| unsafe { pg_sys::contain_volatile_functions(self.0.cast()) })
            .unwrap_or(true)
    }

    /// A copy without the values that it would write, which have no part in finding its rows.
    pub fn without_written_values(self) -> Self {
        // SAFETY: only the copy is changed. The subquery of an INSERT is its SELECT.
        unsafe {
            let copy = Self(pg_sys::copyObjectImpl(self.0.cast()).cast());
            let query = &mut *copy.0;
            if query.commandType != CmdType::CMD_SELECT {
                (query.targetList, query.returningList, query.mergeActionList) = Default::default();
                (query.onConflict, query.withCheckOptions) = Default::default();
            }
            for entry in copy.range_table().filter(|_| query.commandType == CmdType::CMD_INSERT) {
                if let Some(select) = (*entry.0).subquery.as_mut() {
                    select.targetList = std::ptr::null_mut();
                }
            }
            copy
        }
    }

    /// A copy that planning the query leaves intact. The names of the columns are most of a small
    /// query, and the planner never changes them, so the copy shares those.
    pub fn copy_before_planning(self) -> Option<Self> {
        use std::mem::take;
        // SAFETY: the entries are live, and get their fields back whatever happens.
        unsafe {
            let shared: Vec<_> = (self.range_table().map(|entry| &mut *entry.0))
                .map(|entry| {
                    (take(&mut entry.eref), take(&mut entry.alias), take(&mut entry.joinaliasvars))
                })
                .collect();
            let copy = Failure::catch(|| Self(pg_sys::copyObjectImpl(self.0.cast()).cast()));
            for query in [Some(self), copy.as_ref().ok().copied()].into_iter().flatten() {
                for (entry, &fields) in query.range_table().zip(&shared) {
                    ((*entry.0).eref, (*entry.0).alias, (*entry.0).joinaliasvars) = fields;
                }
            }
            copy.map_or_else(|failure| unless_too_deep(|| failure.raise()), Some)
        }
    }

    /// An attempt changes some of the server's settings, such as `transaction_read_only`. Those of
    /// applications and extensions have a dot in their names.
    pub fn may_read_server_settings(self) -> bool {
        let mut unseen = vec![Expr(self.0.cast())];
        while let Some(node) = unseen.pop() {
            if node.tag() == NodeTag::T_FuncExpr && reads_server_settings(node) {
                return true;
            }
            unseen.extend(if node.tag() == NodeTag::T_Query {
                Self(node.0.cast()).parts()
            } else {
                node.children()
            });
        }
        false
    }
}

fn reads_server_settings(call: Expr) -> bool {
    // SAFETY: each cast follows the node's tag, and the function's first argument is text.
    unsafe {
        let call = &*call.0.cast::<pg_sys::FuncExpr>();
        let has_dot = |name: Expr| {
            let name = (name.tag() == NodeTag::T_Const).then(|| &*name.0.cast::<pg_sys::Const>());
            name.and_then(|name| Vec::<u8>::from_datum(name.constvalue, name.constisnull))
                .is_some_and(|name| name.contains(&b'.'))
        };
        call.funcid.to_u32() == ALL_SETTINGS
            || (ONE_SETTING.contains(&call.funcid.to_u32())
                && !List::wrap(call.args).take(1).all(has_dot))
    }
}
