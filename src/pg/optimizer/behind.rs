//! What stands behind a base relation: partitions, a CTE or a subquery.
//!
//! A relation's *family* is the relation itself, and its partitions, inheritance children or branches of
//! UNION ALL at any depth. Its *leaves* are the members that hold rows.

use crate::pg::catalog::lookups::get_attname;
use crate::pg::nodes::parse::EntryId;
use crate::pg::nodes::plan::Plan;
use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::nodes::wrapper::only;
use crate::pg::utils::text::c_string;
use pgrx::pg_sys::{self, CmdType, RTEKind};
use qjoin_core::Scan;

/// A materialised CTE, which has been planned by the time that a query reads it.
struct PlannedCte {
    level: Root,
    plan: Plan,
}

impl Root {
    /// This query level, and then those around it.
    fn levels(self) -> impl Iterator<Item = Root> {
        std::iter::successors(Some(self), |level| level.parent())
    }

    /// Whether this query level, which is being planned, is that of a CTE.
    pub fn is_cte(self) -> bool {
        let Some(parent) = self.parent() else {
            return false;
        };
        // The parent plans its CTEs before all else, and notes an id as each is done.
        parent.cte_plan_ids().len() < parent.query().ctes().len()
    }
}

impl Rel {
    /// The base relations that a join is made of. A base relation is made of itself.
    pub fn base_relations(self) -> impl Iterator<Item = Rel> {
        self.root().relations_in(self.relids())
    }

    /// The range table entries that a plan may scan on its behalf: those of its base relations and their
    /// families, and those of the subqueries among them at any depth.
    pub fn footprint(self) -> impl Iterator<Item = EntryId> {
        let mut unseen: Vec<Rel> = self.base_relations().flat_map(Rel::family).collect();
        std::iter::from_fn(move || {
            let rel = unseen.pop()?;
            if let Some(subquery) = rel.subquery() {
                unseen.extend(subquery.relations());
            }
            Some(rel.entry().id())
        })
    }

    /// The family of a base relation. A parent comes before its children.
    pub fn family(self) -> Vec<Rel> {
        let mut family = vec![self];
        if self.entry().has_children() {
            for rel in self.root().relations() {
                if rel.top_parent().contains(self.relid()) {
                    family.push(rel);
                }
            }
        }
        family
    }

    /// The members of its family that hold rows, less those that the planner has proven empty.
    pub fn leaves(self) -> Vec<Rel> {
        let mut leaves = self.family();
        leaves.retain(|member| !member.entry().has_children() && !member.is_empty());
        leaves
    }

    /// Its direct children, less those that the planner has pruned or proven empty.
    pub fn children(self) -> impl Iterator<Item = Rel> {
        let root = self.root();
        root.child_links()
            .filter(move |link| link.parent() == self.relid())
            .filter_map(move |link| root.relation(link.child()))
            .filter(|child| !child.is_empty())
    }

    /// The partition that pruning has left of a table, if it has left just one.
    pub fn only_partition(self) -> Option<Rel> {
        if !self.is_base() || self.partitioning().is_none() {
            return None;
        }
        only(self.leaves().into_iter())
    }

    /// The number that a column has in `other`, which is of the same family and has it too. The members
    /// of a family agree on their columns' names, but may number them differently.
    pub fn same_column(self, column: i16, other: Rel) -> i16 {
        if self == other {
            return column;
        }
        let name = get_attname(self.entry().table(), column, false);
        let name = c_string(&name);
        // SAFETY: the name is live.
        unsafe { pg_sys::get_attnum(other.entry().table(), name.as_ptr()) }
    }

    /// Whether a foreign key of another table of the query leads to this one.
    pub fn is_referenced(self) -> bool {
        self.root().foreign_keys().any(|key| key.referenced() == self.relid())
    }

    /// Whether the statement inserts into this table, which then grows while it is read.
    pub fn is_inserted_into(self) -> bool {
        if !self.is_base() {
            return false;
        }
        for level in self.root().levels() {
            let query = level.query();
            if query.command() != CmdType::CMD_INSERT {
                continue;
            }
            let target = query.entry(query.result_relation());
            if target.table() == self.entry().table() {
                return true;
            }
        }
        false
    }

    /// What the materialised CTE that it reads costs, or nothing if it reads none. PostgreSQL adds that
    /// cost to the whole query's, and to no scan's.
    pub fn cte_cost(self) -> Scan {
        match self.cte() {
            Some(cte) => Scan { startup: cte.plan.startup_cost(), cost: cte.plan.total_cost() },
            None => Scan::default(),
        }
    }

    /// Finds the CTE that it reads, as `set_cte_pathlist` does. The working table of a recursive CTE
    /// has none, since that CTE is still being planned.
    fn cte(self) -> Option<PlannedCte> {
        if !self.is_base() {
            return None;
        }
        let entry = self.entry();
        if entry.kind() != RTEKind::RTE_CTE || entry.is_self_reference() {
            return None;
        }
        let owner = self.root().levels().nth(entry.cte_levels_up())?;
        let position = owner.query().ctes().position(|cte| cte.name() == entry.cte_name())?;

        // Ids count from 1. A CTE that has been inlined, or that nothing reads, has -1.
        let plan_id = owner.cte_plan_ids().nth(position)?;
        let index = usize::try_from(plan_id - 1).ok()?;
        let level = owner.global().subroots().nth(index).flatten()?;
        let plan = owner.global().subplans().nth(index).flatten()?;
        Some(PlannedCte { level, plan })
    }

    /// The query level behind a subquery or CTE, if that level returns no rows whenever its join has none.
    pub fn level_behind(self) -> Option<Root> {
        let level = match self.subquery() {
            Some(level) => level,
            None => self.cte()?.level,
        };
        let query = level.query();
        if query.command() != CmdType::CMD_SELECT || query.set_operations().is_some() {
            return None;
        }
        // An aggregate over all rows gives a row even if there are none, and so may a grouping set.
        if level.is_one_group() || !query.grouping_sets().is_empty() {
            return None;
        }
        Some(level)
    }
}
