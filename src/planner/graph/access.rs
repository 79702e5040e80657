//! A member's scans and index lookups, from the paths that PostgreSQL has already costed.

use crate::pg::nodes::path::Path;
use crate::pg::nodes::planner::{Clause, ParamInfo, Rel};
use crate::pg::nodes::relids::Relids;
use crate::pg::utils::host::enable_memoize;
use crate::planner::graph::{Extractor, Owner};
use qjoin_core::graph::{Access, Lookup, ParallelScan, Scan};
use qjoin_core::model::LIKELY_EMPTY;

/// Of a sorted scan's cost, the share that decides between it and one that starts later.
const SHARE_READ: f64 = 0.01;
/// Filters that keep a larger share of a table hardly ever keep nothing.
const SELECTIVE: f64 = 0.3;

fn least_by(paths: impl Iterator<Item = Path>, key: impl Fn(Scan) -> f64) -> Option<Path> {
    paths.min_by(|a, b| key(a.scan()).total_cmp(&key(b.scan())))
}

impl Extractor<'_> {
    /// Whether the member can use a relation's values without a join in this search.
    fn is_given(&self, rel: Rel, relid: usize) -> bool {
        rel.lateral().contains(relid) || self.given.contains(relid)
    }

    /// The paths that need no other member.
    fn full_reads(&self, rel: Rel) -> impl Iterator<Item = Path> {
        rel.pathlist()
            .filter(move |path| path.required_outer().iter().all(|relid| self.is_given(rel, relid)))
    }

    /// A read that uses the given values comes first, even if dearer, because it has fewer rows.
    pub(super) fn cheapest_read(&self, rel: Rel) -> Option<Path> {
        let reads = || self.full_reads(rel);
        let fewest = reads().map(Path::rows).fold(f64::INFINITY, f64::min);
        let narrowest = reads().filter(|path| self.given.is_empty() || path.rows() <= fewest);
        least_by(narrowest, |scan| scan.cost).or(rel.cheapest_total_path())
    }

    pub(super) fn access(&mut self, member: usize) -> Access {
        let rel = self.rels[member];
        // The query pays for a CTE in any order, but only once a scan asks for its rows.
        let cte = rel.cte_cost();
        let read = |path: Path| {
            let Scan { startup, cost } = path.scan();
            Scan { startup: startup + cte.startup, cost: cost + cte.cost }
        };
        let scan = self.cheapest_read(rel).map(read).unwrap_or_default();
        let fast_start = least_by(self.full_reads(rel), |scan| scan.startup).map(read);

        // An incremental sort can finish an order whose first key is there.
        let wanted = self.root.query_pathkeys().next();
        let in_order = self
            .full_reads(rel)
            .filter(|path| wanted.is_some() && path.pathkeys().next() == wanted);
        let ordered = least_by(in_order, |scan| scan.startup + SHARE_READ * scan.cost);

        // Workers cannot share a join that has parameters.
        let partial = rel.partial_pathlist().next();
        let parallel = partial.filter(|path| path.workers() > 0 && self.given.is_empty());
        Access {
            scan,
            width: f64::from(rel.target().width().max(0)),
            fast_start: fast_start.filter(|fast| fast.startup < scan.startup),
            ordered: ordered.map(read),
            has_sort_key: wanted.is_some_and(|key| {
                let mut members = key.class().members();
                members.any(|member| {
                    !member.relids().is_empty() && member.relids().is_subset_of(rel.relids())
                })
            }),
            may_be_empty: self.may_be_empty(rel),
            is_selective: !rel.is_base() || rel.rows() < SELECTIVE * rel.tuples(),
            parallel: parallel
                .map(|path| ParallelScan { cost: path.cost(), workers: path.workers() as u16 }),
            leader_only: !rel.is_parallel_safe(),
            lookups: rel.pathlist().filter_map(|path| self.lookup(member, path)).collect(),
            unique_keys: rel.unique_keys(),
        }
    }

    /// One filter on its own is taken to name something that exists.
    fn may_be_empty(&self, rel: Rel) -> bool {
        if rel.rows() > 1.0 {
            return false;
        }
        let unrounded = || rel.tuples() * self.root.filter_selectivity(rel.baserestrictinfo());
        // PostgreSQL gives a lateral subquery a row for each outer row, whatever its filters.
        let is_lateral = || !rel.lateral().is_empty() && rel.level_behind().is_some();
        !rel.is_base()
            || is_lateral()
            || (rel.baserestrictinfo().len() > 1 && unrounded() < LIKELY_EMPTY)
    }

    /// The relations outside this search whose values a path needs.
    pub(super) fn outside_needs(&self, rel: Rel, path: Path) -> Relids {
        let is_outside = |&relid: &usize| {
            matches!(self.owners[relid], Owner::Outside) && !self.is_given(rel, relid)
        };
        path.required_outer().iter().filter(is_outside).collect()
    }

    fn lookup(&mut self, member: usize, path: Path) -> Option<Lookup> {
        let (rel, parameters) = (self.rels[member], path.param_info()?);
        let mut requires = self.base_members(parameters.required_outer()).members;
        requires.retain(|&other| other != member);
        if requires.is_empty() || !self.outside_needs(rel, path).is_empty() {
            return None;
        }
        let mut scan = path.scan();
        let kept_setup = (scan.startup - path.uncharged_rebuilding()).max(0.0);
        let setup = if path.keeps_hash_table() { kept_setup } else { 0.0 };
        scan.startup -= setup;
        scan.cost -= setup;
        let conditions =
            if rel.is_base() { parameters.clauses().len() as u16 } else { Lookup::SUB_JOIN };
        let distinct = if enable_memoize() { self.cache_keys(rel, parameters) } else { None };
        Some(Lookup { requires, scan, setup, rows: path.rows(), conditions, distinct })
    }

    /// How many different parameter values a Memoize node would see.
    fn cache_keys(&mut self, rel: Rel, parameters: ParamInfo) -> Option<f64> {
        let outer_operand = |clause: Clause| {
            let [left, right] = clause.operands().filter(|_| clause.can_join())?;
            Some(if clause.left().overlaps(rel.relids()) { right } else { left })
        };
        let keys: Vec<_> = parameters.clauses().map(outer_operand).collect::<Option<_>>()?;
        let estimate = || self.root.distinct_values(&keys);
        match (keys.first()?.as_var(), keys.len()) {
            (Some(var), 1) => {
                *self.distinct_values.entry((var.relid(), var.number())).or_insert_with(estimate)
            }
            _ => estimate(),
        }
    }
}
