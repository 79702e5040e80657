//! What stands behind a CTE or a subquery.

use crate::pg::nodes::{Query, Rel, Root};
use pgrx::pg_sys::{CmdType, RTEKind};
use qjoin_core::graph::Scan;

impl Root {
    /// What the materialised CTE behind a relation costs, if there is one. PostgreSQL adds that to the
    /// whole query's cost, and to no scan's.
    pub fn cte_cost(self, rel: Rel) -> Scan {
        self.cte(rel).map(|(_, cost)| cost).unwrap_or_default()
    }

    /// Finds a CTE's query level and plan as `set_cte_pathlist` does.
    fn cte(self, rel: Rel) -> Option<(Root, Scan)> {
        let entry = rel.is_base().then(|| self.entry(rel.relid()))?;
        (entry.kind() == RTEKind::RTE_CTE && !entry.is_self_reference()).then_some(())?;
        let owner = self.levels().nth(entry.cte_levels_up())?;
        let place = owner.query().ctes().position(|cte| cte.name() == entry.cte_name())?;
        let index = usize::try_from(owner.cte_plan_ids().nth(place)? - 1).ok()?;
        let (root, plan) =
            (self.global().subroots().nth(index)??, self.global().subplans().nth(index)??);
        Some((root, Scan { startup: plan.startup_cost(), cost: plan.total_cost() }))
    }

    /// This query level, and those around it.
    fn levels(self) -> impl Iterator<Item = Root> {
        std::iter::successors(Some(self), |level| level.parent())
    }

    /// Whether this query level is that of a CTE, which is planned before all else in its parent.
    pub fn is_cte(self) -> bool {
        self.parent()
            .is_some_and(|parent| parent.cte_plan_ids().len() < parent.query().ctes().len())
    }

    /// Whether the statement inserts into the table behind `rel`, which then grows while it is read.
    pub fn is_inserted_into(self, rel: Rel) -> bool {
        let mut inserts =
            self.levels().map(Root::query).filter(|query| query.command() == CmdType::CMD_INSERT);
        let target = |query: Query| query.entry(query.result_relation()).table();
        rel.is_base() && inserts.any(|query| target(query) == self.entry(rel.relid()).table())
    }

    /// The query level behind a subquery or CTE, if it has no rows whenever its join has none.
    pub fn level_behind(self, rel: Rel) -> Option<Root> {
        let level = rel.subquery().or_else(|| Some(self.cte(rel)?.0))?;
        let query = level.query();
        let is_plain = query.command() == CmdType::CMD_SELECT && query.set_operations().is_none();
        (is_plain && !level.is_one_group() && query.grouping_sets().is_empty()).then_some(level)
    }
}
