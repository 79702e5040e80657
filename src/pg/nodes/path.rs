//! A relation's paths, and what kind each is.
//!
//! Paths are the one kind of node that the planner frees as it goes: `add_path` frees those that it
//! displaces. So each use of a [`Path`] checks that this cannot have happened to it, and panics otherwise.

use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::planner::{Clause, ParamInfo, PathKey, Rel, Root};
use crate::pg::nodes::relids::Relids;
use crate::pg::nodes::wrapper::{List, Wrap, fields};
use pgrx::pg_sys::{self, JoinType, NodeTag};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Path {
    raw: *mut pg_sys::Path,
    rel: Rel,
    /// Its relation was finished when this was made, and so gets no path through `add_path` any more.
    is_final: bool,
}

fields!(Path {
    tag: NodeTag = type_,
    plan_type: NodeTag = pathtype,
    param_info: Option<ParamInfo>,
    rows: f64,
    workers: i32 = parallel_workers,
    pathkeys: List<PathKey>,
});

impl Rel {
    pub fn is_finished(self) -> bool {
        // SAFETY: the relation is live.
        unsafe { !(*self.0).cheapest_total_path.is_null() }
    }

    /// The steps above a query level's join offer its paths to relations of their own, which free some
    /// and leave them in its lists.
    fn has_lost_its_paths(self) -> bool {
        let last = pg_sys::UpperRelationKind::UPPERREL_FINAL as usize;
        // SAFETY: the planner's state is live.
        let is_planned = unsafe { !(*self.root().0).upper_rels[last].is_null() };
        is_planned && (self.is_whole() || self.root().base_relids().is_subset_of(self.top_parent()))
    }

    fn path_lists(self) -> [List<Expr>; 2] {
        assert!(!self.has_lost_its_paths(), "a path is used after its query level was planned");
        // SAFETY: the relation is live, and its lists hold only live paths.
        unsafe { [(*self.0).pathlist, (*self.0).partial_pathlist].map(|list| List::wrap(list)) }
    }

    /// `add_path` may free a list too, so each step reads it afresh.
    fn paths(self, list: usize) -> impl Iterator<Item = Path> + Clone {
        let path =
            move |node: Expr| Path { raw: node.0.cast(), rel: self, is_final: self.is_finished() };
        (0..).map_while(move |at| self.path_lists()[list].nth(at)).map(path)
    }

    /// The cheapest comes first until the relation is finished.
    pub fn pathlist(self) -> impl Iterator<Item = Path> + Clone {
        self.paths(0)
    }

    pub fn partial_pathlist(self) -> impl Iterator<Item = Path> + Clone {
        self.paths(1)
    }

    /// The paths that need no other relation.
    pub fn plain_paths(self) -> impl Iterator<Item = Path> {
        self.pathlist().filter(|path| path.param_info().is_none())
    }

    pub fn cheapest_total_path(self) -> Option<Path> {
        // SAFETY: the relation is live.
        let raw = unsafe { (*self.0).cheapest_total_path };
        self.is_finished().then_some(Path { raw, rel: self, is_final: true })
    }

    /// Whether it has a path that needs no more from outside than its lateral references.
    pub fn is_self_contained(self) -> bool {
        self.pathlist().any(|path| path.required_outer().is_subset_of(self.lateral()))
    }

    /// Whether the planner has proven that it has no rows.
    pub fn is_empty(self) -> bool {
        // SAFETY: the relation is live, and so is its first path, which is all that this reads.
        let is_dummy = || unsafe { pg_sys::is_dummy_rel(self.0) };
        if self.has_lost_its_paths() { self.rows() == 0.0 } else { is_dummy() }
    }
}

impl Root {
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
    pub(in crate::pg) fn as_ptr(self) -> *mut pg_sys::Path {
        let is_listed = |mut list: List<Expr>| list.any(|node| node.0.cast() == self.raw);
        let lists = self.rel.path_lists();
        assert!(self.is_final || lists.into_iter().any(is_listed), "a displaced path is used");
        self.raw
    }

    pub fn rel(self) -> Rel {
        self.rel
    }

    pub fn required_outer(self) -> Relids {
        self.param_info().map_or(Relids::EMPTY, ParamInfo::required_outer)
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

    /// Whether its rows come in this order.
    pub fn begins_with(self, keys: List<PathKey>) -> bool {
        self.pathkeys().len() >= keys.len()
            && self.pathkeys().zip(keys).all(|(own, key)| own == key)
    }

    fn as_join(self) -> Option<pg_sys::JoinPath> {
        let is_join = self.is_nested_loop() || self.is_merge_join() || self.is_hash_join();
        // SAFETY: each of these begins with a `JoinPath`.
        is_join.then(|| unsafe { *self.raw.cast() })
    }

    /// A join's outer and inner path.
    pub fn sides(self) -> Option<[Path; 2]> {
        let join = self.as_join()?;
        // SAFETY: the sides belong to finished relations.
        let side = |raw| unsafe { self.rel.root().path(raw) };
        Some([join.outerjoinpath, join.innerjoinpath].map(side))
    }

    /// This path, its outer side, that one's outer side, and so on.
    pub fn outer_sides(self) -> impl Iterator<Item = Path> {
        std::iter::successors(Some(self), |path| Some(path.sides()?[0]))
    }

    /// The path whose rows it sorts, stores, deduplicates or gathers.
    pub fn input(self) -> Option<Path> {
        // SAFETY: each cast follows the node's tag.
        unsafe {
            Some(self.rel.root().path(match self.tag() {
                NodeTag::T_MaterialPath => (*self.raw.cast::<pg_sys::MaterialPath>()).subpath,
                NodeTag::T_SortPath => (*self.raw.cast::<pg_sys::SortPath>()).subpath,
                NodeTag::T_GatherPath => (*self.raw.cast::<pg_sys::GatherPath>()).subpath,
                NodeTag::T_UniquePath => (*self.raw.cast::<pg_sys::UniquePath>()).subpath,
                _ => return None,
            }))
        }
    }

    /// For a join's outer and inner side, whether the join gives nothing if that side is empty.
    pub fn needs_rows_of(self) -> [bool; 2] {
        match self.as_join().map(|join| join.jointype) {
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
        self.is_hash_join() && unsafe { (*self.raw.cast::<pg_sys::HashPath>()).num_batches } == 1
    }

    /// What each rescan spends on hash tables that are filled from the outer row's values. Those are
    /// built anew, although `cost_rescan` takes them to be kept.
    pub fn uncharged_rebuilding(self) -> f64 {
        if !self.keeps_hash_table() {
            return 0.0;
        }
        let hash_joins = self.outer_sides().filter(|path| path.is_hash_join());
        let hashed = hash_joins.filter_map(|join| Some(join.sides()?[1]));
        hashed.filter(|side| side.param_info().is_some()).map(|side| side.cost()).sum()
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
        let mut clauses = unsafe { List::<Clause>::wrap(self.as_join()?.joinrestrictinfo) };
        let sides = [outer, inner].map(|side| side.rel().relids());
        clauses.any(|clause| clause.can_hash(sides)).then_some([outer, inner])
    }
}
