//! A relation's paths, and what kind each is.
//!
//! Paths are the one kind of node that the planner frees as it goes: `add_path` frees those that it
//! displaces. So each use of a [`Path`] checks that this cannot have happened to it, and panics otherwise.
//!
//! A relation is *finished* once `set_cheapest` has run for it. From then on joins may be built over its
//! paths, and `add_path` is not called for it again.

use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::planner::{Clause, ParamInfo, PathKey, Rel, Root};
use crate::pg::nodes::relids::Relids;
use crate::pg::nodes::wrapper::{List, Wrap, fields};
use pgrx::pg_sys::{self, JoinType, NodeTag};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Path {
    raw: *mut pg_sys::Path,
    rel: Rel,
    /// Its relation was finished when this wrapper was made, so `add_path` cannot free it.
    is_final: bool,
}

fields!(Path {
    tag: NodeTag = type_,
    /// The tag of the plan node that it would become.
    plan_type: NodeTag = pathtype,
    param_info: Option<ParamInfo>,
    rows: f64,
    workers: i32 = parallel_workers,
    pathkeys: List<PathKey>,
});

/// One of a relation's two lists of paths.
#[derive(Clone, Copy)]
enum PathList {
    Complete,
    Partial,
}

impl Rel {
    /// Whether `set_cheapest` has run for it.
    pub fn is_finished(self) -> bool {
        // SAFETY: the relation is live.
        unsafe { !(*self.as_ptr()).cheapest_total_path.is_null() }
    }

    /// Whether its lists may hold freed paths, because its query level has been planned to the end.
    ///
    /// The steps above a query level's topmost join offer that join's paths to upper relations. Those
    /// free the paths that they reject, but leave them in the join's lists. The same befalls the
    /// partitions of the topmost relation.
    fn has_lost_its_paths(self) -> bool {
        let root = self.root();
        let final_stage = pg_sys::UpperRelationKind::UPPERREL_FINAL as usize;
        // SAFETY: the planner's state is live.
        let final_rels = unsafe { (*root.as_ptr()).upper_rels[final_stage] };
        if final_rels.is_null() {
            return false;
        }
        self.is_whole() || root.base_relids().is_subset_of(self.top_parent())
    }

    fn assert_has_its_paths(self) {
        assert!(!self.has_lost_its_paths(), "a path is used after its query level was planned");
    }

    /// The list as it is now. Only after `assert_has_its_paths` may its nodes be read.
    fn path_nodes(self, list: PathList) -> List<Expr> {
        // SAFETY: the relation is live, and so are its lists.
        unsafe {
            match list {
                PathList::Complete => List::wrap((*self.as_ptr()).pathlist),
                PathList::Partial => List::wrap((*self.as_ptr()).partial_pathlist),
            }
        }
    }

    /// `add_path` may free a list too, so each step fetches the list from the relation again.
    fn paths(self, list: PathList) -> impl Iterator<Item = Path> + Clone {
        (0..).map_while(move |position| {
            self.assert_has_its_paths();
            let node = self.path_nodes(list).nth(position)?;
            Some(Path { raw: node.as_ptr().cast(), rel: self, is_final: self.is_finished() })
        })
    }

    /// The paths that give all of its rows. The cheapest comes first until the relation is finished.
    pub fn pathlist(self) -> impl Iterator<Item = Path> + Clone {
        self.paths(PathList::Complete)
    }

    /// The paths that give one parallel worker's share of its rows.
    pub fn partial_pathlist(self) -> impl Iterator<Item = Path> + Clone {
        self.paths(PathList::Partial)
    }

    /// The complete paths that are not parameterized, and so need no other relation.
    pub fn plain_paths(self) -> impl Iterator<Item = Path> {
        self.pathlist().filter(|path| path.param_info().is_none())
    }

    /// `None` until the relation is finished.
    pub fn cheapest_total_path(self) -> Option<Path> {
        if !self.is_finished() {
            return None;
        }
        // SAFETY: the relation is live.
        let raw = unsafe { (*self.as_ptr()).cheapest_total_path };
        Some(Path { raw, rel: self, is_final: true })
    }

    /// Whether it has a path that needs no more from outside than its lateral references.
    pub fn is_self_contained(self) -> bool {
        self.pathlist().any(|path| path.required_outer().is_subset_of(self.lateral()))
    }

    /// Whether the planner has proven that it has no rows.
    pub fn is_empty(self) -> bool {
        // `is_dummy_rel` reads the first path, which may be gone. No other relation is estimated at
        // less than one row.
        if self.has_lost_its_paths() {
            return self.rows() == 0.0;
        }
        // SAFETY: the relation is live, and so is its first path, which is all that this reads.
        unsafe { pg_sys::is_dummy_rel(self.as_ptr()) }
    }
}

impl Root {
    /// Wraps a path of any kind.
    ///
    /// # Safety
    /// The node is a live path of this query level.
    pub(in crate::pg) unsafe fn path<T>(self, raw: *mut T) -> Path {
        let raw = raw.cast::<pg_sys::Path>();
        // SAFETY: the caller's promise.
        let rel = unsafe { self.rel((*raw).parent) };
        Path { raw, rel, is_final: rel.is_finished() }
    }
}

impl Path {
    /// The node. This panics if it may have been freed. Every field is read through here.
    pub(in crate::pg) fn as_ptr(self) -> *mut pg_sys::Path {
        self.rel.assert_has_its_paths();
        let is_live =
            self.is_final || self.is_in(PathList::Complete) || self.is_in(PathList::Partial);
        assert!(is_live, "a displaced path is used");
        self.raw
    }

    fn is_in(self, list: PathList) -> bool {
        self.rel.path_nodes(list).any(|node| node.as_ptr().cast() == self.raw)
    }

    pub fn rel(self) -> Rel {
        self.rel
    }

    /// `PATH_REQ_OUTER`: the relations whose current rows it takes values from.
    pub fn required_outer(self) -> Relids {
        match self.param_info() {
            Some(param_info) => param_info.required_outer(),
            None => Relids::EMPTY,
        }
    }

    pub fn is_nested_loop(self) -> bool {
        self.tag() == NodeTag::T_NestPath
    }

    pub fn is_merge_join(self) -> bool {
        self.tag() == NodeTag::T_MergePath
    }

    pub fn is_hash_join(self) -> bool {
        self.tag() == NodeTag::T_HashPath
    }

    /// Whether its rows come in this order, as in `pathkeys_contained_in`.
    pub fn begins_with(self, wanted: List<PathKey>) -> bool {
        let keys = self.pathkeys();
        if keys.len() < wanted.len() {
            return false;
        }
        // Path keys are canonical, so equal keys are the same node.
        keys.zip(wanted).all(|(key, wanted_key)| key == wanted_key)
    }

    /// A copy of the fields that all joins have.
    fn as_join(self) -> Option<pg_sys::JoinPath> {
        let is_join = self.is_nested_loop() || self.is_merge_join() || self.is_hash_join();
        if !is_join {
            return None;
        }
        // SAFETY: reading the tag has shown that the path is live, and each of these begins with a
        // `JoinPath`.
        Some(unsafe { *self.raw.cast::<pg_sys::JoinPath>() })
    }

    /// A join's outer and inner path.
    pub fn sides(self) -> Option<[Path; 2]> {
        let join = self.as_join()?;
        let root = self.rel.root();
        // SAFETY: the sides belong to finished relations, whose paths `add_path` does not free.
        unsafe { Some([root.path(join.outerjoinpath), root.path(join.innerjoinpath)]) }
    }

    /// This path, its outer side, that one's outer side, and so on.
    pub fn outer_sides(self) -> impl Iterator<Item = Path> {
        std::iter::successors(Some(self), |path| {
            let [outer, _] = path.sides()?;
            Some(outer)
        })
    }

    /// The path whose rows it sorts, stores, deduplicates or gathers.
    pub fn input(self) -> Option<Path> {
        // SAFETY: each cast follows the node's tag, and a live path's input is live.
        unsafe {
            let subpath = match self.tag() {
                NodeTag::T_MaterialPath => (*self.raw.cast::<pg_sys::MaterialPath>()).subpath,
                NodeTag::T_SortPath => (*self.raw.cast::<pg_sys::SortPath>()).subpath,
                NodeTag::T_GatherPath => (*self.raw.cast::<pg_sys::GatherPath>()).subpath,
                NodeTag::T_UniquePath => (*self.raw.cast::<pg_sys::UniquePath>()).subpath,
                _ => return None,
            };
            Some(self.rel.root().path(subpath))
        }
    }

    /// For a join's outer and inner side, whether the join gives nothing if that side is empty.
    pub fn needs_rows_of(self) -> [bool; 2] {
        let Some(join) = self.as_join() else {
            return [false, false];
        };
        match join.jointype {
            JoinType::JOIN_INNER | JoinType::JOIN_SEMI => [true, true],
            JoinType::JOIN_LEFT | JoinType::JOIN_ANTI => [true, false],
            JoinType::JOIN_FULL => [false, false],
            // The right joins, of which later versions have more.
            _ => [false, true],
        }
    }

    /// Whether it is a hash join of one batch. `cost_rescan` takes such a join to keep its hash table,
    /// and so charges no start-up cost for a rescan.
    pub fn keeps_hash_table(self) -> bool {
        if !self.is_hash_join() {
            return false;
        }
        // SAFETY: the cast follows the tag.
        let batches = unsafe { (*self.raw.cast::<pg_sys::HashPath>()).num_batches };
        batches == 1
    }

    /// What each rescan costs beyond what `cost_rescan` charges. A hash table that is filled from a
    /// parameterized path is built anew for each outer row, although `cost_rescan` takes it to be kept.
    pub fn uncharged_rebuilding(self) -> f64 {
        if !self.keeps_hash_table() {
            return 0.0;
        }
        let mut cost = 0.0;
        for path in self.outer_sides() {
            if path.is_hash_join()
                && let Some([_, hashed]) = path.sides()
                && hashed.param_info().is_some()
            {
                cost += hashed.cost();
            }
        }
        cost
    }

    /// A nested loop's outer and inner path, if it reads the whole inner side again for each outer row.
    pub fn rescan(self) -> Option<[Path; 2]> {
        if !self.is_nested_loop() {
            return None;
        }
        let [outer, inner] = self.sides()?;
        let is_lookup = inner.required_outer().overlaps(outer.rel().relids());
        if is_lookup { None } else { Some([outer, inner]) }
    }

    /// Like [`Path::rescan`], but only if the join has a clause by which it could hash instead.
    pub fn needless_rescan(self) -> Option<[Path; 2]> {
        let [outer, inner] = self.rescan()?;
        let join = self.as_join()?;
        // SAFETY: the field is a list of clauses.
        let mut clauses = unsafe { List::<Clause>::wrap(join.joinrestrictinfo) };
        let sides = [outer.rel().relids(), inner.rel().relids()];
        let could_hash = clauses.any(|clause| clause.can_hash(sides));
        if could_hash { Some([outer, inner]) } else { None }
    }
}
