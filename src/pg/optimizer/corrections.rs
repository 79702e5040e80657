//! Changes the planner's estimates, and makes a table's paths anew under them.
//!
//! `clause_selectivity` caches its result in the clause: in `norm_selec` for scans and inner joins, and in
//! `outer_selec` for other joins. A correction is written into that cache, where all later estimates
//! find it.

use crate::pg::access::source::Source;
use crate::pg::catalog::lookups::clamp_row_est;
use crate::pg::nodes::planner::{Class, Clause, ForeignKey, Rel, Root};
use crate::pg::nodes::relids::Relids;
use crate::pg::nodes::wrapper::make_list;
use crate::pg::optimizer::distinct::{StatisticsLookup, with_distinct};
use crate::pg::utils::scoped::overriding;
use pgrx::pg_sys::{self, NodeTag};
use std::ptr::null_mut;

/// What PostgreSQL keeps in a cached selectivity until it has estimated it.
const NOT_ESTIMATED: f64 = -1.0;

/// Marks a corrected equality in its `outer_selec`. PostgreSQL takes any negative value there for
/// [`NOT_ESTIMATED`].
const CORRECTED: f64 = -2.0;

/// A correction is never proof that no row passes, so it stays above 0. The exact floor hardly matters:
/// an estimate is rounded up to one row anyway, so only an input of over 1e12 rows could tell.
const MIN_SELECTIVITY: f64 = 1e-12;

impl Clause {
    /// Sets the selectivity of a class's equality, and marks it for [`Class::corrected_equalities`].
    pub fn correct_equality(self, selectivity: f64) {
        self.set_selectivity(selectivity);
        // SAFETY: the clause is live.
        unsafe { (*self.as_ptr()).outer_selec = CORRECTED };
    }

    /// Sets the selectivity that scans, index paths and inner joins use.
    pub fn set_selectivity(self, selectivity: f64) {
        // A value above 1 marks a clause that is redundant, and must not count a second time.
        if self.norm_selec() <= 1.0 {
            // SAFETY: the clause is live.
            unsafe { (*self.as_ptr()).norm_selec = selectivity.clamp(MIN_SELECTIVITY, 1.0) };
        }
    }

    /// Sets the selectivity that outer, semi and anti joins use.
    pub fn set_outer_selectivity(self, selectivity: f64) {
        // SAFETY: the clause is live.
        unsafe { (*self.as_ptr()).outer_selec = selectivity.clamp(MIN_SELECTIVITY, 1.0) };
    }
}

impl Class {
    /// The equalities that the query has, and those that the planner has derived so far.
    fn equalities(self) -> impl Iterator<Item = Clause> {
        self.sources().chain(self.derived())
    }

    /// The relations and selectivity of each equality that [`Clause::correct_equality`] has changed.
    pub fn corrected_equalities(self) -> Vec<(Relids, f64)> {
        let mut corrected = Vec::new();
        for clause in self.equalities() {
            if clause.outer_selec() == CORRECTED {
                corrected.push((clause.mentioned(), clause.norm_selec()));
            }
        }
        corrected
    }

    /// Makes PostgreSQL join on this relation's column wherever it has the choice. Of equally good
    /// members, `generate_join_implied_equalities` takes the first, so that column is moved to the front.
    pub fn prefer(self, rel: Rel) {
        let mut members: Vec<_> = self.members().collect();
        // False sorts first, and the sort is stable.
        members.sort_by_key(|member| member.relids() != rel.relids());
        let list = make_list(members.iter().map(|member| member.as_ptr()));
        // SAFETY: the class is live, and the order of its members has no meaning.
        unsafe { (*self.as_ptr()).ec_members = list };
    }
}

impl Root {
    /// While the result lives, a LIMIT counts as `factor` times its rows.
    pub fn with_limit_times(self, factor: f64) -> impl Sized {
        // From 1 up the field is a number of rows. Under 1 it is a share of them, which is left alone.
        let before = self.tuple_fraction();
        let scaled = if before < 1.0 { before } else { before * factor };
        // SAFETY: the planner's state outlives the search.
        unsafe { overriding(&raw mut (*self.as_ptr()).tuple_fraction, scaled) }
    }

    /// Makes the planner estimate the clauses of semi and anti joins again. How many rows find a match
    /// depends on the rows of the right-hand side, so the cached value is stale once those are corrected.
    pub fn forget_match_estimates(self, rels: &[Rel]) {
        for join in self.special_joins() {
            if !join.tests_for_a_match() {
                continue;
            }
            let right = join.syn_righthand();
            let class_clauses = self.classes().flat_map(Class::equalities);
            let other_clauses = rels.iter().flat_map(|rel| rel.joininfo());
            for clause in class_clauses.chain(other_clauses) {
                let mentioned = clause.mentioned();
                let spans_join = mentioned.overlaps(right) && !mentioned.is_subset_of(right);
                if spans_join && clause.can_join() && clause.outer_selec() >= 0.0 {
                    // SAFETY: the clause is live.
                    unsafe { (*clause.as_ptr()).outer_selec = NOT_ESTIMATED };
                }
            }
        }
    }

    /// Hides the foreign keys between two relations. PostgreSQL would estimate their join from those
    /// alone, and pass over a corrected selectivity.
    pub fn forget_foreign_keys(self, pair: Relids) {
        let is_within_pair =
            |key: ForeignKey| pair.contains(key.referencing()) && pair.contains(key.referenced());
        let kept = self.foreign_keys().filter(|&key| !is_within_pair(key));
        let list = make_list(kept.map(ForeignKey::as_ptr));
        // SAFETY: the list serves estimates only.
        unsafe { (*self.as_ptr()).fkey_list = list };
    }
}

/// The counts of distinct values to plan lookups with, by table and column.
pub type Distinct = Vec<((Rel, i16), f64)>;

/// The count that the list has for a lookup's column.
fn listed_count(distinct: &Distinct, lookup: &StatisticsLookup) -> Option<f64> {
    for &((table, column), count) in distinct {
        if table == lookup.table && column == lookup.column {
            return Some(count);
        }
    }
    None
}

impl Rel {
    /// Sets the rows of a relation whose paths are about to be made anew.
    pub fn resize(self, rows: f64) {
        let rows = clamp_row_est(rows);
        // A table has at least the rows that pass its filters.
        let tuples = self.tuples().max(rows);
        // SAFETY: the relation is live.
        unsafe {
            (*self.as_ptr()).rows = rows;
            (*self.as_ptr()).tuples = tuples;
        }
    }

    /// Repeats `set_rel_pathlist` for a relation of ordinary tables, none of whose paths is part of a
    /// join. A parent's rows become the sum of its children's.
    ///
    /// It does nothing if another extension has added a path. That path would be lost, since the
    /// extension's hook may not expect a second call.
    pub fn plan_scans_anew(self, distinct: Distinct) {
        if Source::new(self).is_none() {
            return;
        }
        let family = self.family();
        let mut paths = family.iter().flat_map(|member| member.pathlist());
        let has_custom_path = paths.any(|path| path.plan_type() == NodeTag::T_CustomScan);
        if has_custom_path {
            return;
        }

        // In reverse order, children come before the parent that appends their paths.
        let plan_family = || {
            for member in family.iter().rev() {
                if !member.is_empty() {
                    member.make_paths();
                }
            }
        };
        if distinct.is_empty() {
            plan_family();
        } else {
            with_distinct(Box::new(move |lookup| listed_count(&distinct, lookup)), plan_family);
        }
    }

    /// Replaces the paths of an ordinary table, or of a parent whose children have theirs.
    fn make_paths(self) {
        let root = self.root().as_ptr();
        let rel = self.as_ptr();
        // SAFETY: these are PostgreSQL's steps for such a table. The old paths are dropped, but not freed.
        unsafe {
            (*rel).pathlist = null_mut();
            (*rel).partial_pathlist = null_mut();
            (*rel).ppilist = null_mut();
            (*rel).cheapest_unique_path = null_mut();

            if self.entry().has_children() {
                self.resize(self.children().map(Rel::rows).sum());
                let children = make_list(self.children().map(Rel::as_ptr));
                pg_sys::add_paths_to_append_rel(root, rel, children);
            } else {
                self.add_table_paths();
                self.avoid_sequential_scans();
            }
            // A query level's only table is gathered later, once its target list is known.
            if self.is_base() && !self.is_whole() {
                pg_sys::generate_useful_gather_paths(root, rel, false);
            }
            pg_sys::set_cheapest(rel);
        }
    }

    /// The steps of `set_plain_rel_pathlist`, which is static.
    ///
    /// # Safety
    /// The relation is an ordinary table, and its lists hold no path that is in use.
    unsafe fn add_table_paths(self) {
        let root = self.root().as_ptr();
        let rel = self.as_ptr();
        let required_outer = self.lateral();
        // SAFETY: the caller's promise.
        unsafe {
            let scan = pg_sys::create_seqscan_path(root, rel, required_outer.0, 0);
            pg_sys::add_path(rel, scan);

            let heap_pages = f64::from(self.pages());
            let no_index_pages = -1.0;
            let most_workers = pg_sys::max_parallel_workers_per_gather;
            let workers =
                pg_sys::compute_parallel_worker(rel, heap_pages, no_index_pages, most_workers);
            if self.is_parallel_safe() && required_outer.is_empty() && workers > 0 {
                let parallel_scan =
                    pg_sys::create_seqscan_path(root, rel, required_outer.0, workers);
                pg_sys::add_partial_path(rel, parallel_scan);
            }

            pg_sys::create_index_paths(root, rel);
            pg_sys::create_tidscan_paths(root, rel);
        }
    }
}
