//! Which paths a relation keeps.

use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::path::Path;
use crate::pg::nodes::planner::{Class, PathKey, Rel};
use crate::pg::nodes::wrapper::{List, Wrap, make_list};
use pgrx::pg_sys::{self, NodeTag};
use std::ptr::null_mut;

/// `add_path` takes costs that differ by a smaller factor for equal.
const FUZZ: f64 = 1.01;

/// A path that has been taken out of an unfinished join, so that nothing frees it.
pub struct Spare {
    raw: *mut pg_sys::Path,
    rel: Rel,
    is_partial: bool,
    pub cost: f64,
}

/// Takes its paths first, so that no other code runs between their checks.
fn list_of(paths: impl Iterator<Item = Path>) -> *mut pg_sys::List {
    make_list(paths.collect::<Vec<_>>().into_iter().map(Path::as_ptr))
}

impl Rel {
    /// Takes out of an unfinished join the paths that `is_taken` accepts, partial ones too.
    pub fn take_paths(self, is_taken: impl Fn(Path) -> bool) -> Vec<Spare> {
        let taken: Vec<_> =
            self.pathlist().chain(self.partial_pathlist()).filter(|&path| is_taken(path)).collect();
        let spare = |&path: &Path| {
            let is_partial = self.partial_pathlist().any(|own| own == path);
            Spare { raw: path.as_ptr(), rel: self, is_partial, cost: path.cost() }
        };
        let spares = taken.iter().map(spare).collect();
        let is_kept = |path: &Path| !taken.contains(path);
        // SAFETY: the relation is live.
        unsafe {
            (*self.0).pathlist = list_of(self.pathlist().filter(is_kept));
            (*self.0).partial_pathlist = list_of(self.partial_pathlist().filter(is_kept));
        }
        spares
    }

    /// Lets paths compete again. A join that has turned out empty meanwhile is finished, and needs none.
    pub fn add_paths(self, spares: impl IntoIterator<Item = Spare>) {
        for spare in spares.into_iter().filter(|spare| spare.rel == self && !self.is_finished()) {
            let add = if spare.is_partial { pg_sys::add_partial_path } else { pg_sys::add_path };
            // SAFETY: the path is the join's own and in neither list, and nothing is built over the join.
            unsafe { add(self.0, spare.raw) }
        }
    }

    /// Makes a path the cheapest of an unfinished join.
    pub fn prefer_path(self, preferred: Spare) {
        let rivals: Vec<_> =
            self.plain_paths().filter(|path| path.cost() <= FUZZ * preferred.cost).collect();
        self.take_paths(|path| rivals.contains(&path));
        self.add_paths([preferred]);
    }

    /// Drops complete paths of a finished relation, over which nothing has been built. One must stay.
    pub fn keep_paths(self, keep: impl Fn(Path) -> bool) {
        let kept = list_of(self.pathlist().filter(|&path| keep(path)));
        if !kept.is_null() && self.is_finished() {
            // SAFETY: the relation is live, and `set_cheapest` gets at least one path.
            unsafe {
                (*self.0).pathlist = kept;
                pg_sys::set_cheapest(self.0);
            }
        }
    }

    /// Unlike `add_path`, this frees no path that is in use.
    fn append_path(self, path: Path) {
        // SAFETY: the relation is live.
        unsafe { (*self.0).pathlist = list_of(self.pathlist().chain([path])) }
    }

    /// Gives a table that no join has used yet a plain scan in place of its Gathers, if that scan costs
    /// less than `most_cost`. Returns whether it has.
    pub fn scan_without_workers(self, most_cost: f64) -> bool {
        let is_gather =
            |path: Path| matches!(path.plan_type(), NodeTag::T_Gather | NodeTag::T_GatherMerge);
        let has_scan = self.partial_pathlist().any(|path| path.plan_type() == NodeTag::T_SeqScan);
        if !has_scan || !self.pathlist().any(is_gather) {
            return false;
        }
        let root = self.root();
        // SAFETY: a relation that workers can scan is a plain table without lateral references.
        let scan = unsafe { root.path(pg_sys::create_seqscan_path(root.0, self.0, null_mut(), 0)) };
        if scan.cost() < most_cost {
            self.append_path(scan);
            self.keep_paths(|path| !is_gather(path));
        }
        scan.cost() < most_cost
    }

    /// Offers a finished relation's cheapest path in the order of ORDER BY too, as far as its columns have
    /// the keys. An expression is never computed for that: it could fail on a row that a join removes.
    pub fn add_sorted_path(self) -> Option<Path> {
        let cheapest = self.cheapest_total_path().filter(|path| path.param_info().is_none())?;
        let (root, relids) = (self.root(), self.relids().0);
        // SAFETY: the class, the expression and the set are live.
        let is_member = |class: Class, column: Expr| unsafe {
            !pg_sys::find_ec_member_matching_expr(class.0, column.0.cast(), relids).is_null()
        };
        let is_a_column = |key: &PathKey| {
            !key.class().is_volatile()
                && self.target().exprs().any(|own| is_member(key.class(), own))
        };
        let keys = make_list(root.query_pathkeys().take_while(is_a_column).map(|key| key.0));
        // SAFETY: the nodes are live.
        let sorted = unsafe {
            (!self.is_empty() && !cheapest.begins_with(List::wrap(keys))).then_some(())?;
            root.path(pg_sys::create_sort_path(root.0, self.0, cheapest.as_ptr(), keys, -1.0))
        };
        self.append_path(sorted);
        Some(sorted)
    }
}
