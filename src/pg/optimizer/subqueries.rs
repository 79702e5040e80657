//! What stands behind a CTE or a subquery.

use crate::pg::nodes::wrapper::{List, Wrap};
use crate::pg::nodes::{Expr, Rel, Root};
use pgrx::pg_sys::{self, RTEKind};
use qjoin_core::graph::Scan;
use std::ffi::CStr;

impl Root {
    /// What the materialised CTE behind a relation costs, if there is one. PostgreSQL adds that to the
    /// whole query's cost, and to no scan's.
    pub fn cte_cost(self, rel: Rel) -> Scan {
        self.cte(rel).map(|(_, cost)| cost).unwrap_or_default()
    }

    /// Finds a CTE's query level and plan as `set_cte_pathlist` does.
    fn cte(self, rel: Rel) -> Option<(Root, Scan)> {
        let entry = rel.is_base().then(|| self.entry(rel.relid()))?;
        // SAFETY: the nodes are live, and each list's index is checked.
        unsafe {
            let entry = &*entry.0;
            if entry.rtekind != RTEKind::RTE_CTE || entry.self_reference {
                return None;
            }
            let mut owner = self;
            for _ in 0..entry.ctelevelsup {
                owner = Option::<Root>::wrap((*owner.0).parent_root)?;
            }
            let is_named = |cte: Expr| {
                let name = (*cte.0.cast::<pg_sys::CommonTableExpr>()).ctename;
                CStr::from_ptr(name) == CStr::from_ptr(entry.ctename)
            };
            let place = List::<Expr>::wrap((*owner.query().0).cteList).position(is_named)?;
            let ids = (*owner.0).cte_plan_ids.as_ref().filter(|ids| place < ids.length as usize)?;
            let index = usize::try_from((*ids.elements.add(place)).int_value - 1).ok()?;

            let global = &*(*self.0).glob;
            let root = List::<Option<Root>>::wrap(global.subroots).nth(index)??;
            let plan = List::<Option<Expr>>::wrap(global.subplans).nth(index)??;
            let plan = &*plan.0.cast::<pg_sys::Plan>();
            Some((root, Scan { startup: plan.startup_cost, cost: plan.total_cost }))
        }
    }

    /// Whether this query level is that of a CTE, which is planned before all else in its parent.
    pub fn is_cte(self) -> bool {
        // SAFETY: the parent is null or live, and so is its list.
        unsafe {
            Option::<Root>::wrap((*self.0).parent_root).is_some_and(|parent| {
                let planned =
                    (*parent.0).cte_plan_ids.as_ref().map_or(0, |ids| ids.length as usize);
                planned < parent.query().ctes().len()
            })
        }
    }

    /// Whether the statement inserts into the table behind `rel`, which then grows while it is read.
    pub fn is_inserted_into(self, rel: Rel) -> bool {
        // SAFETY: the parents are null or live, and so are their queries.
        let mut levels = std::iter::successors(Some(self), |level| unsafe {
            Wrap::wrap((*level.0).parent_root)
        });
        rel.is_base()
            && levels.any(|level| {
                // SAFETY: as above.
                let query = unsafe { &*level.query().0 };
                let target = usize::try_from(query.resultRelation - 1).ok();
                query.commandType == pg_sys::CmdType::CMD_INSERT
                    && target
                        .and_then(|at| level.query().range_table().nth(at))
                        .map(|entry| entry.table())
                        == Some(self.entry(rel.relid()).table())
            })
    }

    /// The query level behind a subquery or CTE, if it has no rows whenever its join has none.
    pub fn level_behind(self, rel: Rel) -> Option<Root> {
        let level = rel.subquery().or_else(|| Some(self.cte(rel)?.0))?;
        // SAFETY: the query is live.
        let raw = unsafe { &*level.query().0 };
        let is_a_select = raw.commandType == pg_sys::CmdType::CMD_SELECT;
        (is_a_select
            && !level.is_one_group()
            && level.query().grouping_sets().is_empty()
            && raw.setOperations.is_null())
        .then_some(level)
    }
}
