//! What kind a path is, and which paths a relation keeps.

use crate::pg::nodes::{Clause, Expr, List, Path, PathKey, Rel, Root, Wrap, make_list};
use pgrx::pg_sys::{self, JoinType, NodeTag};

/// `add_path` takes costs that differ by a smaller factor for equal.
const FUZZ: f64 = 1.01;

impl Path {
    pub fn is_nested_loop(self) -> bool {
        self.plan_type() == NodeTag::T_NestLoop
    }

    pub fn is_merge_join(self) -> bool {
        self.plan_type() == NodeTag::T_MergeJoin
    }

    pub fn is_sort(self) -> bool {
        self.plan_type() == NodeTag::T_Sort
    }

    /// Whether its rows come in this order.
    pub fn begins_with(self, keys: List<PathKey>) -> bool {
        self.pathkeys().len() >= keys.len()
            && self.pathkeys().zip(keys).all(|(own, key)| own == key)
    }

    pub fn is_hash_join(self) -> bool {
        self.plan_type() == NodeTag::T_HashJoin
    }

    fn as_join(self) -> Option<*mut pg_sys::JoinPath> {
        (self.is_nested_loop() || self.is_hash_join() || self.is_merge_join())
            .then(|| self.0.cast())
    }

    fn join_type(self) -> Option<JoinType::Type> {
        // SAFETY: the path is live.
        self.as_join().map(|join| unsafe { (*join).jointype })
    }

    /// A join's outer and inner path.
    pub fn sides(self) -> Option<[Path; 2]> {
        // SAFETY: the path is live, and so are a join's two sides.
        self.as_join().map(|join| unsafe {
            [(*join).outerjoinpath, (*join).innerjoinpath].map(|side| Path::wrap(side))
        })
    }

    /// This path, its outer side, that one's outer side, and so on.
    pub fn outer_sides(self) -> impl Iterator<Item = Path> {
        std::iter::successors(Some(self), |path| Some(path.sides()?[0]))
    }

    /// The path whose rows it sorts, stores, deduplicates or gathers.
    pub fn input(self) -> Option<Path> {
        // SAFETY: each cast follows the node's tag.
        unsafe {
            Some(Path::wrap(match (*self.0).type_ {
                NodeTag::T_MaterialPath => (*self.0.cast::<pg_sys::MaterialPath>()).subpath,
                NodeTag::T_SortPath => (*self.0.cast::<pg_sys::SortPath>()).subpath,
                NodeTag::T_GatherPath => (*self.0.cast::<pg_sys::GatherPath>()).subpath,
                NodeTag::T_UniquePath => (*self.0.cast::<pg_sys::UniquePath>()).subpath,
                _ => return None,
            }))
        }
    }

    /// For a join's outer and inner side, whether the join gives nothing if that side is empty.
    pub fn needs_rows_of(self) -> [bool; 2] {
        match self.join_type() {
            Some(JoinType::JOIN_LEFT | JoinType::JOIN_ANTI) => [true, false],
            Some(JoinType::JOIN_FULL) | None => [false, false],
            Some(JoinType::JOIN_INNER | JoinType::JOIN_SEMI) => [true, true],
            // The right joins, of which later versions have more.
            Some(_) => [false, true],
        }
    }

    /// Whether a rescan is spared the start-up cost, as in `cost_rescan`.
    pub fn keeps_hash_table(self) -> bool {
        // SAFETY: a hash join's path is a `HashPath`.
        self.is_hash_join() && unsafe { (*self.0.cast::<pg_sys::HashPath>()).num_batches } == 1
    }

    /// What each rescan spends on hash tables that are filled from the outer row's values. Those are
    /// built anew, although `cost_rescan` takes them to be kept.
    pub fn uncharged_rebuilding(self) -> f64 {
        if !self.keeps_hash_table() {
            return 0.0;
        }
        let hash_joins = self.outer_sides().filter(|path| path.is_hash_join());
        let hashed = hash_joins.filter_map(|join| Some(join.sides()?[1]));
        hashed.filter(|side| side.param_info().is_some()).map(|side| side.scan().cost).sum()
    }

    /// A nested loop's outer and inner path, if it reads the whole inner side again for each outer row.
    pub fn rescan(self) -> Option<[Path; 2]> {
        let is_whole =
            |[outer, inner]: &[Path; 2]| !inner.required_outer().overlaps(outer.rel().relids());
        self.sides().filter(|_| self.is_nested_loop()).filter(is_whole)
    }

    /// The same, if it could hash the inner side instead.
    pub fn needless_rescan(self) -> Option<[Path; 2]> {
        let [outer, inner] = self.rescan()?;
        // SAFETY: the field is a list of clauses.
        let mut clauses = unsafe { List::<Clause>::wrap((*self.as_join()?).joinrestrictinfo) };
        let sides = [outer, inner].map(|side| side.rel().relids());
        clauses.any(|clause| clause.can_hash(sides)).then_some([outer, inner])
    }
}

impl Rel {
    /// Drops paths of a join that is not finished.
    pub fn retain_paths(self, keep: impl Fn(Path) -> bool) {
        let kept =
            |paths: List<Path>| make_list(paths.filter(|&path| keep(path)).map(|path| path.0));
        // SAFETY: the relation is live, and nothing points into these lists yet.
        unsafe {
            (*self.0).pathlist = kept(self.pathlist());
            (*self.0).partial_pathlist = kept(self.partial_pathlist());
        }
    }

    /// Lets paths that were taken out of an unfinished join compete again.
    pub fn add_paths(
        self,
        paths: impl IntoIterator<Item = Path>,
        partial_paths: impl IntoIterator<Item = Path>,
    ) {
        // SAFETY: the paths are the join's own, and in none of its lists.
        unsafe {
            paths.into_iter().for_each(|path| pg_sys::add_path(self.0, path.0));
            partial_paths.into_iter().for_each(|path| pg_sys::add_partial_path(self.0, path.0));
        }
    }

    /// The paths that need no other relation, cheapest first until the join is finished.
    pub fn plain_paths(self) -> impl Iterator<Item = Path> {
        self.pathlist().filter(|path| path.param_info().is_none())
    }

    /// Leaves an unfinished join no path for parallel workers, and returns those that it had.
    pub fn take_partial_paths(self) -> List<Path> {
        // SAFETY: the relation is live, and the field is a list of paths.
        unsafe { List::wrap(std::mem::take(&mut (*self.0).partial_pathlist)) }
    }

    /// Makes a path from `Root::trial_paths` the cheapest of an unfinished join.
    pub fn prefer_path(self, preferred: Path) {
        let limit = FUZZ * preferred.scan().cost;
        let kept =
            self.pathlist().filter(|path| path.param_info().is_some() || path.scan().cost > limit);
        // SAFETY: the relation is live, and nothing points into the list yet.
        unsafe { (*self.0).pathlist = make_list(kept.map(|path| path.0)) }
        self.add_paths([preferred], []);
    }

    /// Drops complete paths of a finished join, over which nothing has been built. One must stay.
    pub fn keep_paths(self, keep: impl Fn(Path) -> bool) {
        let kept: Vec<_> = self.pathlist().filter(|&path| keep(path)).map(|path| path.0).collect();
        if !kept.is_empty() {
            // SAFETY: the relation is live, and `set_cheapest` gets at least one path.
            unsafe {
                (*self.0).pathlist = make_list(kept);
                pg_sys::set_cheapest(self.0);
            }
        }
    }

    /// Gives a table that no join has used yet a plain scan in place of its Gathers, if that scan costs
    /// less than `most_cost`. Returns whether it has.
    pub fn scan_without_workers(self, root: Root, most_cost: f64) -> bool {
        let is_gather =
            |path: Path| matches!(path.plan_type(), NodeTag::T_Gather | NodeTag::T_GatherMerge);
        let has_scan = self.partial_pathlist().any(|path| path.plan_type() == NodeTag::T_SeqScan);
        if !has_scan || !self.pathlist().any(is_gather) {
            return false;
        }
        // SAFETY: a relation that workers can scan is a plain table without lateral references.
        let scan = unsafe {
            Path::wrap(pg_sys::create_seqscan_path(root.0, self.0, std::ptr::null_mut(), 0))
        };
        let is_cheap = scan.scan().cost < most_cost;
        if is_cheap {
            // SAFETY: the table is live. Unlike `add_path`, appending frees no path that is in use.
            unsafe { (*self.0).pathlist = pg_sys::lappend((*self.0).pathlist, scan.0.cast()) };
            self.keep_paths(|path| !is_gather(path));
        }
        is_cheap
    }

    /// Whether it has a path that needs no more from outside than its lateral references.
    pub fn is_self_contained(self) -> bool {
        self.pathlist().any(|path| path.required_outer().is_subset_of(self.lateral()))
    }

    /// Offers a finished relation's cheapest path in this order too, as far as its columns have the
    /// keys. An expression is never computed for that: it could fail on a row that a join removes.
    pub fn add_sorted_path(self, root: Root, order: List<PathKey>) -> Option<Path> {
        let cheapest = self.cheapest_total_path().filter(|path| path.param_info().is_none())?;
        let is_a_column = |key: &PathKey| {
            // SAFETY: the class, the expression and the set are live.
            let is_member = |column: Expr| unsafe {
                !pg_sys::find_ec_member_matching_expr(
                    key.class().0,
                    column.0.cast(),
                    self.relids().0,
                )
                .is_null()
            };
            !key.class().is_volatile() && self.target().exprs().any(is_member)
        };
        let keys = make_list(order.take_while(is_a_column).map(|key| key.0));
        // SAFETY: the nodes are live. Unlike `add_path`, appending frees no path that is in use.
        unsafe {
            (!self.is_empty() && !cheapest.begins_with(List::wrap(keys))).then(|| {
                let sorted = pg_sys::create_sort_path(root.0, self.0, cheapest.0, keys, -1.0);
                (*self.0).pathlist = pg_sys::lappend((*self.0).pathlist, sorted.cast());
                Path::wrap(sorted)
            })
        }
    }
}
