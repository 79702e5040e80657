//! Changes the planner's estimates, and makes a table's paths anew under them.

use super::distinct::{Distinct, Supplied};
use crate::pg::nodes::{Class, Clause, Rel, Relids, Root, make_list};
use crate::pg::utils::overriding::Override;
use pgrx::pg_sys::{self, JoinType, NodeTag};
use std::ptr::null_mut;

/// Marks a clause in its `outer_selec`, where any negative value means "not estimated yet".
const CORRECTED: f64 = -2.0;

impl Clause {
    /// Sets the selectivity of a class's equality, so that `corrected_equalities` finds it.
    pub fn correct_equality(self, selectivity: f64) {
        self.set_selectivity(selectivity);
        // SAFETY: the clause is live.
        unsafe { (*self.0).outer_selec = CORRECTED }
    }

    /// Scans, index paths and inner joins all read this cached value.
    pub fn set_selectivity(self, selectivity: f64) {
        // SAFETY: the clause is live. Above 1 the field marks a redundant clause.
        unsafe {
            if (*self.0).norm_selec <= 1.0 {
                (*self.0).norm_selec = selectivity.clamp(1e-12, 1.0);
            }
        }
    }

    /// The same for outer joins.
    pub fn set_outer_selectivity(self, selectivity: f64) {
        // SAFETY: the clause is live.
        unsafe { (*self.0).outer_selec = selectivity.clamp(1e-12, 1.0) }
    }
}

impl Class {
    /// Those that the query has, and those that the planner has derived so far.
    fn equalities(self) -> impl Iterator<Item = Clause> {
        self.sources().chain(self.derived())
    }

    /// The relations and selectivity of each equality that `Clause::correct_equality` has changed.
    pub fn corrected_equalities(self) -> Vec<(Relids, f64)> {
        let corrected = self.equalities().filter(|clause| clause.outer_selec() == CORRECTED);
        corrected.map(|clause| (clause.mentioned(), clause.norm_selec())).collect()
    }

    /// Makes PostgreSQL join on this relation's column wherever it has the choice.
    pub fn prefer(self, rel: Rel) {
        let mut members: Vec<_> = self.members().collect();
        members.sort_by_key(|member| member.relids() != rel.relids());
        // SAFETY: the class is live, and the order of its members has no meaning.
        unsafe { (*self.0).ec_members = make_list(members.iter().map(|member| member.0)) }
    }
}

impl Root {
    /// While the result lives, a LIMIT counts as `factor` times its rows.
    pub fn with_limit_times(self, factor: f64) -> Override<f64> {
        let rows = self.tuple_fraction();
        // SAFETY: the planner's state outlives the search. Under 1, the field is a share of the rows.
        unsafe {
            Override::new(
                &raw mut (*self.0).tuple_fraction,
                if rows < 1.0 { rows } else { rows * factor },
            )
        }
    }

    /// How many rows a semi or anti join matches depends on its right-hand side's rows, and is cached.
    pub fn forget_match_estimates(self, rels: &[Rel]) {
        for join in self
            .special_joins()
            .filter(|join| matches!(join.join_type(), JoinType::JOIN_SEMI | JoinType::JOIN_ANTI))
        {
            let right = join.syn_righthand();
            let is_own = |clause: &Clause| {
                clause.can_join()
                    && clause.mentioned().overlaps(right)
                    && !clause.mentioned().is_subset_of(right)
            };
            let clauses = self
                .classes()
                .flat_map(Class::equalities)
                .chain(rels.iter().flat_map(|rel| rel.joininfo()));
            for clause in clauses.filter(is_own) {
                // SAFETY: the clause is live.
                let cached = unsafe { &mut (*clause.0).outer_selec };
                if *cached >= 0.0 {
                    *cached = -1.0;
                }
            }
        }
    }

    /// Whether a foreign key of another table of the query leads to this one.
    pub fn is_referenced(self, rel: Rel) -> bool {
        self.foreign_keys().any(|key| key.referenced() == rel.relid())
    }

    /// PostgreSQL would estimate these two relations' join from their foreign keys alone.
    pub fn forget_foreign_keys(self, pair: Relids) {
        let joins_pair = |key: &crate::pg::nodes::ForeignKey| {
            pair.contains(key.referencing()) && pair.contains(key.referenced())
        };
        let kept = self.foreign_keys().filter(|key| !joins_pair(key));
        // SAFETY: the list serves estimates only.
        unsafe { (*self.0).fkey_list = make_list(kept.map(|key| key.0)) }
    }

    /// A table's relation and those of its partitions or children, each before its own.
    pub fn family(self, rel: Rel) -> Vec<Rel> {
        let mut family = vec![rel];
        if self.entry(rel.relid()).has_children() {
            let all = self.relations().map(|(_, child)| child);
            family.extend(all.filter(|child| child.top_parent().contains(rel.relid())));
        }
        family
    }

    /// Those of its family that hold rows.
    pub fn leaves(self, rel: Rel) -> Vec<Rel> {
        let mut leaves = self.family(rel);
        leaves.retain(|&leaf| !self.entry(leaf.relid()).has_children() && !leaf.is_empty());
        leaves
    }

    /// The partition that pruning has left of a table, if it has left just one.
    pub fn only_partition(self, rel: Rel) -> Option<Rel> {
        (rel.is_base() && rel.partitioning().is_some()).then_some(())?;
        if let [leaf] = self.leaves(rel)[..] { Some(leaf) } else { None }
    }

    /// The number that a column of `rel` has in `other`, which is of the same family and has it too.
    pub fn same_column(self, rel: Rel, column: i16, other: Rel) -> i16 {
        if rel == other {
            return column;
        }
        let [own, other] = [rel, other].map(|rel| self.entry(rel.relid()).table());
        // SAFETY: both tables are locked.
        unsafe { pg_sys::get_attnum(other, pg_sys::get_attname(own, column, false)) }
    }

    pub fn children(self, rel: Rel) -> impl Iterator<Item = Rel> {
        let own = self.child_links().filter(move |link| link.parent() == rel.relid());
        own.filter_map(move |link| self.relation(link.child())).filter(|child| !child.is_empty())
    }

    /// Repeats `set_rel_pathlist` for a relation of ordinary tables, none of whose paths is part of a
    /// join. Its rows become those of its leaves. It does nothing if another extension has added a
    /// path, since that one's hook may not expect a second call.
    pub fn plan_scans_anew(self, rel: Rel, distinct: &[Distinct]) {
        let family = self.family(rel);
        if family
            .iter()
            .flat_map(|each| each.pathlist())
            .any(|path| path.plan_type() == NodeTag::T_CustomScan)
        {
            return;
        }
        let _supplied = (!distinct.is_empty()).then(|| Supplied::for_columns(distinct));
        for &each in family.iter().rev().filter(|each| !each.is_empty()) {
            // SAFETY: the steps are PostgreSQL's. The old paths are dropped, but not freed.
            unsafe { self.make_paths(each) }
        }
    }

    unsafe fn make_paths(self, rel: Rel) {
        // SAFETY: the caller's promise.
        unsafe {
            let raw = &mut *rel.0;
            (raw.pathlist, raw.partial_pathlist, raw.ppilist) =
                (null_mut(), null_mut(), null_mut());
            raw.cheapest_unique_path = null_mut();

            if self.entry(rel.relid()).has_children() {
                let children: Vec<_> = self.children(rel).collect();
                rel.resize(children.iter().map(|child| child.rows()).sum());
                pg_sys::add_paths_to_append_rel(
                    self.0,
                    rel.0,
                    make_list(children.iter().map(|child| child.0)),
                );
            } else {
                pg_sys::add_path(
                    rel.0,
                    pg_sys::create_seqscan_path(self.0, rel.0, rel.lateral().0, 0),
                );
                let most = pg_sys::max_parallel_workers_per_gather;
                let workers =
                    pg_sys::compute_parallel_worker(rel.0, rel.pages().into(), -1.0, most);
                if rel.is_parallel_safe() && rel.lateral().is_empty() && workers > 0 {
                    pg_sys::add_partial_path(
                        rel.0,
                        pg_sys::create_seqscan_path(self.0, rel.0, null_mut(), workers),
                    );
                }
                pg_sys::create_index_paths(self.0, rel.0);
                pg_sys::create_tidscan_paths(self.0, rel.0);
            }

            // A query level's only table is gathered later, once its target list is known.
            if rel.is_base() && !self.base_relids().is_subset_of(rel.relids()) {
                pg_sys::generate_useful_gather_paths(self.0, rel.0, false);
            }
            pg_sys::set_cheapest(rel.0);
        }
    }
}

impl Rel {
    /// Sets the rows of a relation whose paths are about to be made anew.
    pub fn resize(self, rows: f64) {
        // SAFETY: the relation is live.
        unsafe {
            (*self.0).rows = super::joinrels::clamp_row_est(rows);
            (*self.0).tuples = self.tuples().max(self.rows());
        }
    }
}
