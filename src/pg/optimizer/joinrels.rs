//! Builds join relations, and takes them back.
//!
//! [`Rel::join`] adds paths to a join, and [`Rel::finish`] closes it. Only a finished relation may be the
//! input of a join, and it gets no more paths, since `add_path` could free one that is in use by then.

use crate::pg::catalog::lookups::clamp_row_est;
use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::nodes::relids::Relids;
use crate::pg::nodes::wrapper::{make_list, make_node};
use pgrx::pg_sys::{self, NodeTag, RelOptKind};

/// Whether more paths for a join could free some that are in use. An empty join is finished too, but
/// `make_join_rel` adds no path to it.
fn is_closed(join: Rel) -> bool {
    join.is_finished() && !join.is_empty()
}

impl Root {
    fn joins(self) -> impl Iterator<Item = Rel> {
        // SAFETY: the field is a list of this level's relations.
        unsafe { self.rels((*self.as_ptr()).join_rel_list) }
    }

    /// Whether the join that `make_join_rel` would find for these relations exists and is closed.
    fn has_closed_join(self, inputs: Relids) -> bool {
        // From version 16 a join's set may also get outer joins, which only `make_join_rel` works out.
        // Any join of the same base relations may then be the one.
        let has_outer_join_relids = self.special_joins().any(|join| join.relid().is_some());
        if has_outer_join_relids {
            return self.joins().any(|join| {
                inputs.is_subset_of(join.relids())
                    && join.base_relations().all(|rel| inputs.contains(rel.relid()))
                    && is_closed(join)
            });
        }
        // SAFETY: the set is live, and the result is null or a join of this query level.
        unsafe {
            let join = pg_sys::find_join_rel(self.as_ptr(), inputs.0);
            !join.is_null() && is_closed(self.rel(join))
        }
    }

    /// The join relations that exist, in the order of their making.
    pub fn checkpoint(self) -> Vec<Rel> {
        self.joins().collect()
    }

    /// Forgets all joins but those of a checkpoint, so that a search can build them anew, as `geqo_eval`
    /// does. Their memory stays, because base relations may have cached pointers into it.
    pub fn roll_back(self, checkpoint: &[Rel]) {
        assert!(checkpoint.iter().all(|join| join.root() == self), "query levels are mixed");
        let joins = make_list(checkpoint.iter().map(|join| join.as_ptr()));
        // SAFETY: `find_join_rel` rebuilds the hash table from the list when it needs one.
        unsafe {
            (*self.as_ptr()).join_rel_list = joins;
            (*self.as_ptr()).join_rel_hash = std::ptr::null_mut();
        }
    }
}

impl Rel {
    /// `make_join_rel`: finds or makes the join of two finished relations, and adds the paths for this
    /// pair of inputs. `None` if PostgreSQL forbids the join.
    pub fn join(self, other: Rel) -> Option<Rel> {
        let root = self.root();
        let is_ready =
            |rel: Rel| rel.root() == root && rel.is_finished() && rel.top_parent().is_empty();
        assert!(is_ready(self) && is_ready(other), "a join's input is not ready");
        assert!(!self.relids().overlaps(other.relids()), "a relation is joined twice");
        let inputs = self.relids().union(other.relids());
        assert!(!root.has_closed_join(inputs), "a join is built twice");

        // SAFETY: the checks above. The result is null or a join of this query level.
        unsafe {
            let join = pg_sys::make_join_rel(root.as_ptr(), self.as_ptr(), other.as_ptr());
            if join.is_null() { None } else { Some(root.rel(join)) }
        }
    }

    /// Does what `standard_join_search` does for each join after its level: it adds partitionwise paths
    /// and Gathers, and picks the cheapest paths. Returns false if the join has no path.
    pub fn finish(self, may_gather: bool) -> bool {
        // A join that is known to be empty is finished from the start.
        if self.is_finished() {
            return true;
        }
        let root = self.root();
        // SAFETY: nothing is built over the relation, and `set_cheapest` gets at least one path.
        unsafe {
            pg_sys::generate_partitionwise_join_paths(root.as_ptr(), self.as_ptr());
            if self.pathlist().next().is_none() {
                return false;
            }
            // The top relation is gathered later, once its target list is known.
            if may_gather && !root.query_relids().is_subset_of(self.relids()) {
                pg_sys::generate_useful_gather_paths(root.as_ptr(), self.as_ptr(), false);
            }
            pg_sys::set_cheapest(self.as_ptr());
        }
        true
    }

    /// Changes the row estimate of a finished relation, for the joins above it. Its costs stay.
    pub fn set_rows(self, rows: f64) {
        let new_rows = clamp_row_est(rows);
        let old_rows = self.rows();
        // A relation that is proven empty stays so.
        if old_rows <= 0.0 {
            return;
        }
        // SAFETY: the relation is live.
        unsafe { (*self.as_ptr()).rows = new_rows };

        // A partial path has a share of the rows, so each path is scaled. One that is parameterized by a
        // join has an estimate of its own, for one outer row.
        for path in self.pathlist().chain(self.partial_pathlist()) {
            if path.required_outer().is_subset_of(self.lateral()) {
                let path_rows = clamp_row_est(path.rows() * new_rows / old_rows);
                // SAFETY: `as_ptr` has checked that the path is live.
                unsafe { (*path.as_ptr()).rows = path_rows };
            }
        }
    }

    /// Makes a relation that stands in for the join of `members` until the enclosing search takes them
    /// over. It has no paths. Its kind marks it, and `fdw_private` holds its members.
    pub fn postponed(members: &[Rel]) -> Self {
        let root = members[0].root();
        assert!(members.iter().all(|member| member.root() == root), "query levels are mixed");
        // SAFETY: the node is new. No real input of a join search has this kind.
        unsafe {
            let stand_in = make_node::<pg_sys::RelOptInfo>(NodeTag::T_RelOptInfo);
            let relids: Relids = members.iter().map(|member| member.relids()).collect();
            let list = make_list(members.iter().map(|member| member.as_ptr()));
            (*stand_in).reloptkind = RelOptKind::RELOPT_UPPER_REL;
            (*stand_in).relids = relids.0;
            (*stand_in).fdw_private = list.cast();
            root.rel(stand_in)
        }
    }

    /// The list of members, if this input of a join search is a stand-in from [`Rel::postponed`].
    pub fn postponed_list(self) -> Option<*mut pg_sys::List> {
        if self.kind() != RelOptKind::RELOPT_UPPER_REL {
            return None;
        }
        // SAFETY: the relation is live.
        Some(unsafe { (*self.as_ptr()).fdw_private.cast() })
    }

    /// The members, if this input of a join search is a stand-in from [`Rel::postponed`].
    pub fn postponed_members(self) -> Option<impl Iterator<Item = Rel>> {
        let list = self.postponed_list()?;
        // SAFETY: only `postponed` makes inputs of this kind, and it stores a list of relations.
        Some(unsafe { self.root().rels(list) })
    }
}
