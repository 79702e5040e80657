//! Builds join relations, and takes them back.

use crate::pg::nodes::{List, Rel, Relids, Root, Wrap, make_list, make_node};
use crate::pg::version;
use pgrx::pg_sys::{self, NodeTag, RelOptKind};

/// The join relations that existed at some point.
#[derive(Clone, Copy)]
pub struct Checkpoint(usize);

impl Root {
    /// Adds the paths for one pair of finished inputs. `None` if PostgreSQL forbids the join.
    pub fn join(self, left: Rel, right: Rel) -> Option<Rel> {
        assert!(!left.relids().overlaps(right.relids()), "a relation is joined twice");
        // SAFETY: both relations are live, disjoint and of this query level.
        unsafe { Wrap::wrap(pg_sys::make_join_rel(self.0, left.0, right.0)) }
    }

    /// What `standard_join_search` does after each level. False if the join has no path.
    /// A finished relation must get no more paths: `add_path` frees those that it displaces.
    pub fn finish_join(self, join: Rel) -> bool {
        // SAFETY: the relation is live, and `set_cheapest` gets at least one path.
        unsafe {
            pg_sys::generate_partitionwise_join_paths(self.0, join.0);
            if join.pathlist().is_empty() {
                return false;
            }
            // The top relation is gathered later, once its target list is known.
            if !version::query_relids(self).is_subset_of(join.relids()) {
                pg_sys::generate_useful_gather_paths(self.0, join.0, false);
            }
            pg_sys::set_cheapest(join.0);
        }
        true
    }

    pub fn checkpoint(self) -> Checkpoint {
        // SAFETY: the field is a list of relations.
        Checkpoint(unsafe { List::<Rel>::wrap((*self.0).join_rel_list) }.len())
    }

    pub fn joins_since(self, checkpoint: Checkpoint) -> Vec<Rel> {
        // SAFETY: the field is a list of relations.
        unsafe { List::wrap((*self.0).join_rel_list) }.skip(checkpoint.0).collect()
    }

    /// Hides finished joins, so that a later search can build the same ones anew.
    pub fn forget_joins(self, joins: &[Rel]) {
        if !joins.is_empty() {
            let mut kept = self.joins_since(Checkpoint(0));
            kept.retain(|join| !joins.contains(join));
            self.set_joins(&kept);
        }
    }

    /// Undoes `forget_joins`.
    pub fn recall_joins(self, joins: &[Rel]) {
        if !joins.is_empty() {
            self.set_joins(&[&self.joins_since(Checkpoint(0)), joins].concat());
        }
    }

    fn set_joins(self, joins: &[Rel]) {
        // SAFETY: `find_join_rel` rebuilds the hash table from the list when it needs one.
        unsafe {
            (*self.0).join_rel_list = make_list(joins.iter().map(|join| join.0));
            (*self.0).join_rel_hash = std::ptr::null_mut();
        }
    }

    /// Forgets the joins built since `checkpoint`, so that another search starts clean.
    /// Their memory stays, because base relations may have cached pointers into it.
    pub fn roll_back(self, checkpoint: Checkpoint) {
        self.set_joins(&self.joins_since(Checkpoint(0))[..checkpoint.0]);
    }
}

/// A whole number of rows within the range that PostgreSQL's cost functions count on.
pub(super) fn clamp_row_est(rows: f64) -> f64 {
    // SAFETY: it is arithmetic.
    unsafe { pg_sys::clamp_row_est(rows) }
}

impl Rel {
    /// Changes the row estimate of a finished relation, for the joins above it.
    pub fn set_rows(self, rows: f64) {
        let (rows, before) = (clamp_row_est(rows), self.rows());
        if before <= 0.0 {
            return;
        }
        // SAFETY: the relation and its paths are live.
        unsafe {
            (*self.0).rows = rows;
            for path in self.pathlist().chain(self.partial_pathlist()) {
                if path.required_outer().is_subset_of(self.lateral()) {
                    (*path.0).rows = clamp_row_est(path.rows() * rows / before);
                }
            }
        }
    }

    /// Stands in for the join of `members` until the enclosing search takes them over.
    pub fn postponed(members: &[Rel]) -> Self {
        // SAFETY: the node is new. No real input of a join search has this kind.
        unsafe {
            let stand_in = make_node::<pg_sys::RelOptInfo>(NodeTag::T_RelOptInfo);
            (*stand_in).reloptkind = RelOptKind::RELOPT_UPPER_REL;
            (*stand_in).relids = members.iter().map(|rel| rel.relids()).collect::<Relids>().0;
            (*stand_in).fdw_private = make_list(members.iter().map(|member| member.0)).cast();
            Self(stand_in)
        }
    }

    /// The members, if this is a stand-in from `postponed`.
    pub fn postponed_members(self) -> Option<List<Rel>> {
        // SAFETY: only `postponed` makes inputs of this kind, and it stores a list of relations.
        (self.kind() == RelOptKind::RELOPT_UPPER_REL)
            .then(|| unsafe { List::wrap((*self.0).fdw_private.cast()) })
    }
}
