//! What stands behind a base relation: partitions, a CTE or a subquery.

use crate::pg::catalog::lookups::get_attname;
use crate::pg::nodes::parse::{EntryId, Query};
use crate::pg::nodes::plan::Plan;
use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::nodes::wrapper::only;
use crate::pg::utils::text::c_string;
use pgrx::pg_sys::{self, CmdType, RTEKind};
use qjoin_core::Scan;

impl Root {
    /// This query level, and those around it.
    fn levels(self) -> impl Iterator<Item = Root> {
        std::iter::successors(Some(self), |level| level.parent())
    }

    /// Whether this query level is that of a CTE, which is planned before all else in its parent.
    pub fn is_cte(self) -> bool {
        self.parent()
            .is_some_and(|parent| parent.cte_plan_ids().len() < parent.query().ctes().len())
    }
}

impl Rel {
    pub fn base_relations(self) -> impl Iterator<Item = Rel> {
        self.root().relations_in(self.relids())
    }

    /// The range table entries that a plan may scan on its behalf: its own, partitions, a subquery's tables.
    pub fn footprint(self) -> impl Iterator<Item = EntryId> {
        let mut unseen: Vec<_> = self.base_relations().flat_map(Rel::family).collect();
        let below = |own: Rel| own.subquery().into_iter().flat_map(Root::relations);
        let all =
            std::iter::from_fn(move || unseen.pop().inspect(|&own| unseen.extend(below(own))));
        all.map(|own| own.entry().id())
    }

    /// This relation and those of its partitions or branches, each before its own.
    pub fn family(self) -> Vec<Rel> {
        let all = self.entry().has_children().then(|| self.root().relations());
        let below = all.into_iter().flatten().filter(|own| own.top_parent().contains(self.relid()));
        [self].into_iter().chain(below).collect()
    }

    /// Those of its family that hold rows.
    pub fn leaves(self) -> Vec<Rel> {
        let mut leaves = self.family();
        leaves.retain(|leaf| !leaf.entry().has_children() && !leaf.is_empty());
        leaves
    }

    pub fn children(self) -> impl Iterator<Item = Rel> {
        let own = self.root().child_links().filter(move |link| link.parent() == self.relid());
        own.filter_map(move |link| self.root().relation(link.child()))
            .filter(|child| !child.is_empty())
    }

    /// The partition that pruning has left of a table, if it has left just one.
    pub fn only_partition(self) -> Option<Rel> {
        (self.is_base() && self.partitioning().is_some())
            .then(|| only(self.leaves().into_iter()))?
    }

    /// The number that a column has in `other`, which is of the same family and has it too.
    pub fn same_column(self, column: i16, other: Rel) -> i16 {
        if self == other {
            return column;
        }
        let name = c_string(&get_attname(self.entry().table(), column, false));
        // SAFETY: the name is live.
        unsafe { pg_sys::get_attnum(other.entry().table(), name.as_ptr()) }
    }

    /// Whether a foreign key of another table of the query leads to this one.
    pub fn is_referenced(self) -> bool {
        self.root().foreign_keys().any(|key| key.referenced() == self.relid())
    }

    /// Whether the statement inserts into this table, which then grows while it is read.
    pub fn is_inserted_into(self) -> bool {
        let queries = self.root().levels().map(Root::query);
        let mut inserts = queries.filter(|own| own.command() == CmdType::CMD_INSERT);
        let target = |query: Query| query.entry(query.result_relation()).table();
        self.is_base() && inserts.any(|query| target(query) == self.entry().table())
    }

    /// What its materialised CTE costs, if it has one. PostgreSQL adds that to the whole query's cost,
    /// and to no scan's.
    pub fn cte_cost(self) -> Scan {
        let cost =
            |(_, plan): (_, Plan)| Scan { startup: plan.startup_cost(), cost: plan.total_cost() };
        self.cte().map(cost).unwrap_or_default()
    }

    /// Finds a CTE's query level and plan as `set_cte_pathlist` does.
    fn cte(self) -> Option<(Root, Plan)> {
        let entry = self.is_base().then(|| self.entry())?;
        (entry.kind() == RTEKind::RTE_CTE && !entry.is_self_reference()).then_some(())?;
        let owner = self.root().levels().nth(entry.cte_levels_up())?;
        let place = owner.query().ctes().position(|cte| cte.name() == entry.cte_name())?;
        let index = usize::try_from(owner.cte_plan_ids().nth(place)? - 1).ok()?;
        owner.global().subroots().nth(index)?.zip(owner.global().subplans().nth(index)?)
    }

    /// The query level behind a subquery or CTE, if it has no rows whenever its join has none.
    pub fn level_behind(self) -> Option<Root> {
        let level = self.subquery().or_else(|| Some(self.cte()?.0))?;
        let query = level.query();
        let is_plain = query.command() == CmdType::CMD_SELECT && query.set_operations().is_none();
        (is_plain && !level.is_one_group() && query.grouping_sets().is_empty()).then_some(level)
    }
}
