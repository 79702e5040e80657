//! Plans without sequential scans, for the label `no_seqscan:`.
//!
//! `enable_seqscan` is left alone. A function that planning calls would see that setting. And before version
//! 18 it adds `disable_cost` for each table that has no other scan, which switches JIT compilation on and
//! drowns all true costs. So each table just loses its sequential scans, if it can be read in another way.

use crate::pg::nodes::path::Path;
use crate::pg::nodes::planner::Rel;
use crate::pg::utils::scoped::Finally;
use pgrx::pg_sys::{self, NodeTag};
use std::cell::Cell;
use std::ptr::null_mut;

thread_local! {
    /// Whether the statement that one of qjoin's hooks is working on has the label.
    static IS_AVOIDED: Cell<bool> = const { Cell::new(false) };
}

/// Runs a hook's `work` for a statement that avoids sequential scans, or does not. A statement that is planned
/// meanwhile, as in a function, passes through here again with its own answer.
pub fn avoiding_sequential_scans<T>(is_avoided: bool, work: impl FnOnce() -> T) -> T {
    let outer = IS_AVOIDED.replace(is_avoided);
    let _restore = Finally(|| IS_AVOIDED.set(outer));
    work()
}

impl Rel {
    /// Takes the sequential scans from a relation that has just got its paths, if its statement avoids them.
    /// They stay if no index or row address can stand in for them without the help of a join. They also stay
    /// if another extension has added a path, which would be lost.
    pub fn avoid_sequential_scans(self) {
        if !IS_AVOIDED.get() {
            return;
        }
        let has_scan = |tag: NodeTag| {
            let mut paths = self.pathlist().chain(self.partial_pathlist());
            paths.any(|path: Path| path.plan_type() == tag)
        };
        if !has_scan(NodeTag::T_SeqScan) || has_scan(NodeTag::T_CustomScan) {
            return;
        }

        // A sequential scan has displaced the dearer paths, so those are made anew.
        let root = self.root().as_ptr();
        let rel = self.as_ptr();
        // SAFETY: only an ordinary table has a sequential scan, and these are PostgreSQL's other steps for
        // one. Nothing uses the old paths yet, and `add_path` cannot free them while they are out of the lists.
        unsafe {
            let old_paths = std::mem::replace(&mut (*rel).pathlist, null_mut());
            let old_partial_paths = std::mem::replace(&mut (*rel).partial_pathlist, null_mut());
            pg_sys::create_index_paths(root, rel);
            pg_sys::create_tidscan_paths(root, rel);
            if !self.is_self_contained() {
                (*rel).pathlist = old_paths;
                (*rel).partial_pathlist = old_partial_paths;
            }
        }
    }
}
