//! Builds join relations, and takes them back.

use crate::pg::catalog::lookups::clamp_row_est;
use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::nodes::relids::Relids;
use crate::pg::nodes::wrapper::{make_list, make_node};
use pgrx::pg_sys::{self, NodeTag, RelOptKind};

impl Root {
    fn joins(self) -> impl Iterator<Item = Rel> {
        // SAFETY: the field is a list of this level's relations.
        unsafe { self.rels((*self.0).join_rel_list) }
    }

    /// Whether `make_join_rel` could add paths to a finished join, and so free some that are in use.
    fn has_finished(self, inputs: Relids) -> bool {
        let is_closed = |join: Rel| join.is_finished() && !join.is_empty();
        // From version 16 a join's set may also get outer joins, which only `make_join_rel` works out.
        if self.special_joins().any(|join| join.relid().is_some()) {
            let is_input = |rel: Rel| inputs.contains(rel.relid());
            let mut larger = self.joins().filter(|join| inputs.is_subset_of(join.relids()));
            return larger.any(|join| join.base_relations().all(is_input) && is_closed(join));
        }
        // SAFETY: the set is live, and the result is null or a join.
        unsafe { pg_sys::find_join_rel(self.0, inputs.0).as_mut().map(|raw| self.rel(raw)) }
            .is_some_and(is_closed)
    }

    /// The join relations that exist, in the order of their making.
    pub fn checkpoint(self) -> Vec<Rel> {
        self.joins().collect()
    }

    /// Forgets all other joins, so that a search can build them anew. Their memory stays, because base
    /// relations may have cached pointers into it.
    pub fn roll_back(self, checkpoint: &[Rel]) {
        assert!(checkpoint.iter().all(|join| join.root() == self), "query levels are mixed");
        // SAFETY: `find_join_rel` rebuilds the hash table from the list when it needs one.
        unsafe {
            (*self.0).join_rel_list = make_list(checkpoint.iter().map(|join| join.0));
            (*self.0).join_rel_hash = std::ptr::null_mut();
        }
    }
}

impl Rel {
    /// Adds the paths for one pair of finished inputs. `None` if PostgreSQL forbids the join.
    pub fn join(self, other: Rel) -> Option<Rel> {
        let root = self.root();
        let is_input =
            |rel: Rel| rel.root() == root && rel.is_finished() && rel.top_parent().is_empty();
        assert!(is_input(self) && is_input(other), "a join's input is not ready");
        assert!(!self.relids().overlaps(other.relids()), "a relation is joined twice");
        assert!(!root.has_finished(self.relids().union(other.relids())), "a join is built twice");
        // SAFETY: the checks above. The result is null or a join.
        unsafe { pg_sys::make_join_rel(root.0, self.0, other.0).as_mut().map(|raw| root.rel(raw)) }
    }

    /// What `standard_join_search` does after each level. False if the join has no path.
    pub fn finish(self, may_gather: bool) -> bool {
        // A join that is known to be empty is finished from the start.
        if self.is_finished() {
            return true;
        }
        let root = self.root();
        // SAFETY: nothing is built over the relation, and `set_cheapest` gets at least one path.
        unsafe {
            pg_sys::generate_partitionwise_join_paths(root.0, self.0);
            if self.pathlist().next().is_none() {
                return false;
            }
            // The top relation is gathered later, once its target list is known.
            if may_gather && !root.query_relids().is_subset_of(self.relids()) {
                pg_sys::generate_useful_gather_paths(root.0, self.0, false);
            }
            pg_sys::set_cheapest(self.0);
        }
        true
    }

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
                    (*path.as_ptr()).rows = clamp_row_est(path.rows() * rows / before);
                }
            }
        }
    }

    /// Stands in for the join of `members` until the enclosing search takes them over.
    pub fn postponed(members: &[Rel]) -> Self {
        let root = members[0].root();
        assert!(members.iter().all(|rel| rel.root() == root), "query levels are mixed");
        // SAFETY: the node is new. No real input of a join search has this kind.
        unsafe {
            let stand_in = make_node::<pg_sys::RelOptInfo>(NodeTag::T_RelOptInfo);
            (*stand_in).reloptkind = RelOptKind::RELOPT_UPPER_REL;
            (*stand_in).relids = members.iter().map(|rel| rel.relids()).collect::<Relids>().0;
            (*stand_in).fdw_private = make_list(members.iter().map(|member| member.0)).cast();
            root.rel(stand_in)
        }
    }

    /// The list of members, if this is a stand-in from `postponed`.
    pub fn postponed_list(self) -> Option<*mut pg_sys::List> {
        // SAFETY: the relation is live.
        (self.kind() == RelOptKind::RELOPT_UPPER_REL)
            .then(|| unsafe { (*self.0).fdw_private.cast() })
    }

    pub fn postponed_members(self) -> Option<impl Iterator<Item = Rel>> {
        // SAFETY: only `postponed` makes inputs of this kind, and it stores a list of relations.
        Some(unsafe { self.root().rels(self.postponed_list()?) })
    }
}
