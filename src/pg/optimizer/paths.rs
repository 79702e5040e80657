//! Changes which paths a relation keeps.
//!
//! `add_path` frees the paths that it displaces, so it is only used on a relation that is not finished,
//! over which nothing can have been built. A finished relation gets a new list instead, and nothing is
//! freed.

use crate::pg::nodes::path::Path;
use crate::pg::nodes::planner::{Class, Rel};
use crate::pg::nodes::wrapper::{List, Wrap, make_list};
use pgrx::pg_sys::{self, NodeTag};
use std::ptr::null_mut;

/// PostgreSQL's `STD_FUZZ_FACTOR`. `add_path` takes costs that differ by a smaller factor for equal.
const FUZZ: f64 = 1.01;

/// A path that has been taken out of an unfinished join, so that nothing frees it.
pub struct Spare {
    raw: *mut pg_sys::Path,
    rel: Rel,
    is_partial: bool,
    pub cost: f64,
}

/// A new `List` of paths.
///
/// The iterator may run a caller's code, which could free a path that has already been checked. So it
/// is run to its end before `as_ptr` checks any of them.
fn list_of(paths: impl Iterator<Item = Path>) -> *mut pg_sys::List {
    let paths: Vec<Path> = paths.collect();
    make_list(paths.into_iter().map(Path::as_ptr))
}

fn is_gather(path: Path) -> bool {
    matches!(path.plan_type(), NodeTag::T_Gather | NodeTag::T_GatherMerge)
}

impl Rel {
    /// Takes out of an unfinished join the paths that `is_taken` accepts, partial ones too.
    pub fn take_paths(self, is_taken: impl Fn(Path) -> bool) -> Vec<Spare> {
        let all_paths = self.pathlist().chain(self.partial_pathlist());
        let taken: Vec<Path> = all_paths.filter(|&path| is_taken(path)).collect();

        let mut spares = Vec::with_capacity(taken.len());
        for &path in &taken {
            let is_partial = self.partial_pathlist().any(|partial| partial == path);
            spares.push(Spare { raw: path.as_ptr(), rel: self, is_partial, cost: path.cost() });
        }

        let is_kept = |path: &Path| !taken.contains(path);
        // SAFETY: the relation is live, and each new list holds some of its own paths.
        unsafe {
            (*self.as_ptr()).pathlist = list_of(self.pathlist().filter(is_kept));
            (*self.as_ptr()).partial_pathlist = list_of(self.partial_pathlist().filter(is_kept));
        }
        spares
    }

    /// Lets paths that were taken out of this join compete again.
    pub fn add_paths(self, spares: impl IntoIterator<Item = Spare>) {
        for spare in spares {
            // A join that has turned out to be empty meanwhile is finished, and needs no other path.
            if spare.rel != self || self.is_finished() {
                continue;
            }
            // SAFETY: the path is the join's own and in neither list, and nothing is built over the join.
            unsafe {
                if spare.is_partial {
                    pg_sys::add_partial_path(self.as_ptr(), spare.raw);
                } else {
                    pg_sys::add_path(self.as_ptr(), spare.raw);
                }
            }
        }
    }

    /// Makes a path the cheapest of an unfinished join, by dropping those that would beat it or tie.
    pub fn prefer_path(self, preferred: Spare) {
        let rivals: Vec<Path> =
            self.plain_paths().filter(|path| path.cost() <= FUZZ * preferred.cost).collect();
        self.take_paths(|path| rivals.contains(&path));
        self.add_paths([preferred]);
    }

    /// Drops the complete paths that `keep` does not accept from a finished relation, over which nothing
    /// has been built. If it accepts none, they all stay.
    pub fn keep_paths(self, keep: impl Fn(Path) -> bool) {
        let kept = list_of(self.pathlist().filter(|&path| keep(path)));
        if kept.is_null() || !self.is_finished() {
            return;
        }
        // SAFETY: the relation is live, and `set_cheapest` gets at least one path.
        unsafe {
            (*self.as_ptr()).pathlist = kept;
            pg_sys::set_cheapest(self.as_ptr());
        }
    }

    /// Adds a complete path at the end of the list. Unlike `add_path`, this frees no path that is in use.
    fn append_path(self, path: Path) {
        let pathlist = list_of(self.pathlist().chain([path]));
        // SAFETY: the relation is live.
        unsafe { (*self.as_ptr()).pathlist = pathlist };
    }

    /// Gives a table that no join has used yet a plain sequential scan in place of its Gathers, if that
    /// scan costs less than `most_cost`. Returns whether it has.
    pub fn scan_without_workers(self, most_cost: f64) -> bool {
        let has_parallel_scan =
            self.partial_pathlist().any(|path| path.plan_type() == NodeTag::T_SeqScan);
        if !has_parallel_scan || !self.pathlist().any(is_gather) {
            return false;
        }

        // The Gather may have displaced the plain scan, so that is made anew.
        let root = self.root();
        // SAFETY: a relation that workers can scan is a plain table without lateral references.
        let scan = unsafe {
            let raw = pg_sys::create_seqscan_path(root.as_ptr(), self.as_ptr(), null_mut(), 0);
            root.path(raw)
        };
        let is_cheap_enough = scan.cost() < most_cost;
        if is_cheap_enough {
            self.append_path(scan);
            self.keep_paths(|path| !is_gather(path));
        }
        is_cheap_enough
    }

    /// Gives a finished relation a path that sorts its cheapest one by the leading keys of ORDER BY, as
    /// many as are among its columns. `None` if there is nothing to gain by that.
    pub fn add_sorted_path(self) -> Option<Path> {
        let cheapest = self.cheapest_total_path()?;
        if cheapest.param_info().is_some() {
            return None;
        }
        let root = self.root();
        let keys = root.query_pathkeys().take_while(|key| self.can_sort_by(key.class()));
        let keys = make_list(keys.map(|key| key.as_ptr()));
        // SAFETY: it is the list of path keys that has just been made.
        let order = unsafe { List::wrap(keys) };
        if self.is_empty() || cheapest.begins_with(order) {
            return None;
        }

        let no_limit = -1.0;
        // SAFETY: the nodes are live, and the path is the relation's own.
        let sorted = unsafe {
            let input = cheapest.as_ptr();
            root.path(pg_sys::create_sort_path(root.as_ptr(), self.as_ptr(), input, keys, no_limit))
        };
        self.append_path(sorted);
        Some(sorted)
    }

    /// Whether one of the columns that it returns is a member of the class. An expression is never
    /// computed for a sort, because it could fail on a row that a later join removes.
    fn can_sort_by(self, class: Class) -> bool {
        if class.is_volatile() {
            return false;
        }
        let relids = self.relids();
        self.target().exprs().any(|column| {
            // SAFETY: the class, the expression and the set are live.
            let member = unsafe {
                pg_sys::find_ec_member_matching_expr(
                    class.as_ptr(),
                    column.as_ptr().cast(),
                    relids.0,
                )
            };
            !member.is_null()
        })
    }
}
