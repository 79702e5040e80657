//! Lets a finished plan go backwards.

use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::wrapper::{make_list, make_node};
use pgrx::pg_sys::{self, NodeTag};

impl Statement {
    /// Puts a Material node on top, if the plan's rows come from a join and it cannot go backwards.
    ///
    /// A plan that only scans a table stays as it is, since `WHERE CURRENT OF` cannot see through that node.
    /// `materialize_finished_plan` would not do here: it expects a plan that `setrefs.c` has yet to see.
    pub fn let_joins_scroll(self) {
        let top = self.top();
        // SAFETY: the plan is live.
        let can_scroll = unsafe { pg_sys::ExecSupportsBackwardScan(top.as_ptr()) };
        if can_scroll || top.joined_rows().is_none() {
            return;
        }
        // SAFETY: the new node is in the plan's memory, and its targets refer to those of its input.
        self.changing(|| unsafe {
            let mut targets = Vec::new();
            for target in top.targets() {
                let copy = pg_sys::flatCopyTargetEntry(target.as_ptr());
                (*copy).expr = pg_sys::makeVarFromTargetEntry(pg_sys::OUTER_VAR, copy).cast();
                targets.push(copy);
            }
            let material = make_node::<pg_sys::Material>(NodeTag::T_Material);
            let node = &mut (*material).plan;
            node.lefttree = top.as_ptr();
            node.targetlist = make_list(targets);
            node.startup_cost = top.startup_cost();
            node.total_cost = top.total_cost();
            node.plan_rows = top.rows();
            node.plan_width = (*top.as_ptr()).plan_width;
            (*self.as_ptr()).planTree = material.cast();
        })
    }
}
