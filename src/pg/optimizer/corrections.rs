//! Changes the planner's estimates, and makes a table's paths anew under them.

use crate::pg::access::source::Source;
use crate::pg::catalog::lookups::clamp_row_est;
use crate::pg::nodes::planner::{Class, Clause, ForeignKey, Rel, Root};
use crate::pg::nodes::relids::Relids;
use crate::pg::nodes::wrapper::make_list;
use crate::pg::optimizer::distinct::with_distinct;
use crate::pg::utils::scoped::overriding;
use pgrx::pg_sys::{self, NodeTag};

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
    pub fn with_limit_times(self, factor: f64) -> impl Sized {
        // Under 1, the field is a share of the rows.
        let rows = self.tuple_fraction() * if self.tuple_fraction() < 1.0 { 1.0 } else { factor };
        // SAFETY: the planner's state outlives the search.
        unsafe { overriding(&raw mut (*self.0).tuple_fraction, rows) }
    }

    /// How many rows a semi or anti join matches depends on its right-hand side's rows, and is cached.
    pub fn forget_match_estimates(self, rels: &[Rel]) {
        for join in self.special_joins().filter(|join| join.tests_for_a_match()) {
            let right = join.syn_righthand();
            let is_cached = |clause: &Clause| {
                let spans =
                    clause.mentioned().overlaps(right) && !clause.mentioned().is_subset_of(right);
                spans && clause.can_join() && clause.outer_selec() >= 0.0
            };
            let loose = rels.iter().flat_map(|rel| rel.joininfo());
            for clause in self.classes().flat_map(Class::equalities).chain(loose).filter(is_cached)
            {
                // SAFETY: the clause is live.
                unsafe { (*clause.0).outer_selec = -1.0 }
            }
        }
    }

    /// PostgreSQL would estimate these two relations' join from their foreign keys alone.
    pub fn forget_foreign_keys(self, pair: Relids) {
        let joins_pair =
            |key: &ForeignKey| pair.contains(key.referencing()) && pair.contains(key.referenced());
        let kept = self.foreign_keys().filter(|key| !joins_pair(key));
        // SAFETY: the list serves estimates only.
        unsafe { (*self.0).fkey_list = make_list(kept.map(|key| key.0)) }
    }
}

/// The counts of distinct values to plan lookups with, by table and column.
pub type Distinct = Vec<((Rel, i16), f64)>;

impl Rel {
    /// Sets the rows of a relation whose paths are about to be made anew.
    pub fn resize(self, rows: f64) {
        // SAFETY: the relation is live.
        unsafe {
            (*self.0).rows = clamp_row_est(rows);
            (*self.0).tuples = self.tuples().max(self.rows());
        }
    }

    /// Repeats `set_rel_pathlist` for a relation of ordinary tables, none of whose paths is part of a
    /// join. Its rows become those of its leaves. It does nothing if another extension has added a
    /// path, since that one's hook may not expect a second call.
    pub fn plan_scans_anew(self, distinct: Distinct) {
        let family = self.family();
        let mut paths = family.iter().flat_map(|each| each.pathlist());
        let is_custom = paths.any(|path| path.plan_type() == NodeTag::T_CustomScan);
        if is_custom || Source::new(self).is_none() {
            return;
        }
        let plan =
            || family.iter().rev().filter(|own| !own.is_empty()).for_each(|own| own.make_paths());
        if distinct.is_empty() {
            return plan();
        }
        let find = move |asked| Some(distinct.iter().find(|own| own.0 == asked)?.1);
        with_distinct(Box::new(move |lookup| find((lookup.table, lookup.column))), plan);
    }

    fn make_paths(self) {
        let (root, rel) = (self.root().0, self.0);
        // SAFETY: these are PostgreSQL's steps for such a table. The old paths are dropped, but not freed.
        unsafe {
            ((*rel).pathlist, (*rel).partial_pathlist) = Default::default();
            ((*rel).ppilist, (*rel).cheapest_unique_path) = Default::default();
            if self.entry().has_children() {
                self.resize(self.children().map(Rel::rows).sum());
                let children = make_list(self.children().map(Rel::as_ptr));
                pg_sys::add_paths_to_append_rel(root, rel, children);
            } else {
                let scan =
                    |workers| pg_sys::create_seqscan_path(root, rel, self.lateral().0, workers);
                pg_sys::add_path(rel, scan(0));
                let most = pg_sys::max_parallel_workers_per_gather;
                let workers = pg_sys::compute_parallel_worker(rel, self.pages().into(), -1.0, most);
                if self.is_parallel_safe() && self.lateral().is_empty() && workers > 0 {
                    pg_sys::add_partial_path(rel, scan(workers));
                }
                pg_sys::create_index_paths(root, rel);
                pg_sys::create_tidscan_paths(root, rel);
            }
            // A query level's only table is gathered later, once its target list is known.
            if self.is_base() && !self.is_whole() {
                pg_sys::generate_useful_gather_paths(root, rel, false);
            }
            pg_sys::set_cheapest(rel);
        }
    }
}
