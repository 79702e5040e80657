//! A member's scans and index lookups, from the paths that PostgreSQL has already costed.

use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::path::Path;
use crate::pg::nodes::planner::{Class, ParamInfo, Rel};
use crate::pg::nodes::relids::Relids;
use crate::pg::utils::host::enable_memoize;
use crate::planner::graph::{Extractor, Owner};
use qjoin_core::graph::{Access, Lookup, ParallelScan, Scan};
use qjoin_core::model::LIKELY_EMPTY;

/// The graph keeps one sorted scan of a member: the cheapest if this share of it is read. Such a scan matters
/// most under a LIMIT, so the share is small, and its exact value is a judgement. With none, any scan that starts
/// at once would do, however slowly it goes on. With a large one, a path that sorts everything first would win.
const SHARE_READ: f64 = 0.01;
/// Filters that keep a larger share of a table are taken never to leave a join empty. The value is a judgement.
/// A higher one would have the model count on ordinary filters to end a join early, and a lower one would miss
/// the joins of a few rows that do find no match.
const SELECTIVE_SHARE: f64 = 0.3;

impl Extractor<'_> {
    /// All the ways to read a member, and what else the cost model needs to know of it.
    pub(super) fn access(&mut self, member: usize) -> Access {
        let rel = self.rels[member];
        // The query pays for a CTE in any order, but only once a scan asks for its rows.
        let cte = rel.cte_cost();
        let scan_of = |path: Path| {
            let scan = path.scan();
            Scan { startup: scan.startup + cte.startup, cost: scan.cost + cte.cost }
        };
        let scan = self.cheapest_read(rel).map(scan_of).unwrap_or_default();
        let fastest_start = least_by(self.full_reads(rel), |scan| scan.startup).map(scan_of);

        // An incremental sort can finish an order whose first key is there, so only that key counts.
        let sort_key = self.root.query_pathkeys().next();
        let is_sorted = |path: &Path| sort_key.is_some() && path.pathkeys().next() == sort_key;
        let sorted_reads = self.full_reads(rel).filter(is_sorted);
        let sorted_read = least_by(sorted_reads, |scan| scan.startup + SHARE_READ * scan.cost);

        Access {
            scan,
            width: f64::from(rel.target().width().max(0)),
            fast_start: fastest_start.filter(|fastest| fastest.startup < scan.startup),
            ordered: sorted_read.map(scan_of),
            has_sort_key: sort_key.is_some_and(|key| can_compute(rel, key.class())),
            may_be_empty: self.may_be_empty(rel),
            is_selective: !rel.is_base() || rel.rows() < SELECTIVE_SHARE * rel.tuples(),
            parallel: self.parallel_scan(rel),
            leader_only: !rel.is_parallel_safe(),
            lookups: self.lookups(member),
            unique_keys: rel.unique_keys(),
        }
    }

    /// Whether `rel` can use the values of the relation `relid` without a join in this search.
    fn is_given(&self, rel: Rel, relid: usize) -> bool {
        rel.lateral().contains(relid) || self.given.contains(relid)
    }

    /// The paths that need no parameters but the given ones.
    fn full_reads(&self, rel: Rel) -> impl Iterator<Item = Path> {
        rel.pathlist()
            .filter(move |path| path.required_outer().iter().all(|relid| self.is_given(rel, relid)))
    }

    /// The cheapest of the full reads. A read that uses the given values comes first, even if it is dearer,
    /// because it has fewer rows.
    pub(super) fn cheapest_read(&self, rel: Rel) -> Option<Path> {
        let fewest_rows = self.full_reads(rel).map(Path::rows).fold(f64::INFINITY, f64::min);
        let is_narrowest = |path: &Path| self.given.is_empty() || path.rows() <= fewest_rows;
        let narrowest = self.full_reads(rel).filter(is_narrowest);
        least_by(narrowest, |scan| scan.cost).or(rel.cheapest_total_path())
    }

    /// The cheapest scan that workers can share.
    fn parallel_scan(&self, rel: Rel) -> Option<ParallelScan> {
        let path = rel.partial_pathlist().next()?;
        // Workers cannot share a join that has parameters.
        if path.workers() > 0 && self.given.is_empty() {
            return Some(ParallelScan { cost: path.cost(), workers: path.workers() as u16 });
        }
        None
    }

    /// Whether the one row that PostgreSQL estimates for `rel` may stand for none. It never estimates fewer.
    fn may_be_empty(&self, rel: Rel) -> bool {
        if rel.rows() > 1.0 {
            return false;
        }
        if !rel.is_base() {
            return true;
        }
        // PostgreSQL gives a lateral subquery a row for each outer row, whatever its filters.
        if !rel.lateral().is_empty() && rel.level_behind().is_some() {
            return true;
        }
        // One filter on its own is taken to name something that exists.
        if rel.baserestrictinfo().len() <= 1 {
            return false;
        }
        let unrounded_rows = rel.tuples() * self.root.filter_selectivity(rel.baserestrictinfo());
        unrounded_rows < LIKELY_EMPTY
    }

    /// The relations outside this search whose values a path of `rel` needs, and that are not given.
    pub(super) fn outside_needs(&self, rel: Rel, path: Path) -> Relids {
        let is_outside = |&relid: &usize| {
            matches!(self.owners[relid], Owner::Outside) && !self.is_given(rel, relid)
        };
        path.required_outer().iter().filter(is_outside).collect()
    }

    /// The ways to read a member for one row of some other members.
    fn lookups(&mut self, member: usize) -> Vec<Lookup> {
        let mut lookups = Vec::new();
        for path in self.rels[member].pathlist() {
            if let Some(lookup) = self.lookup(member, path) {
                lookups.push(lookup);
            }
        }
        lookups
    }

    /// A path of `member` as a lookup. `None` unless it is parameterized by other members, and needs nothing
    /// that this search cannot supply.
    fn lookup(&mut self, member: usize, path: Path) -> Option<Lookup> {
        let rel = self.rels[member];
        let parameters = path.param_info()?;
        let mut requires = self.base_members(parameters.required_outer()).members;
        requires.retain(|&other| other != member);
        if requires.is_empty() || !self.outside_needs(rel, path).is_empty() {
            return None;
        }

        // A sub-join may keep a hash table from one lookup to the next, so that filling it is paid for once.
        let mut scan = path.scan();
        let kept_setup = (scan.startup - path.uncharged_rebuilding()).max(0.0);
        let setup = if path.keeps_hash_table() { kept_setup } else { 0.0 };
        scan.startup -= setup;
        scan.cost -= setup;

        let conditions =
            if rel.is_base() { parameters.clauses().len() as u16 } else { Lookup::SUB_JOIN };
        let distinct = if enable_memoize() { self.count_cache_keys(rel, parameters) } else { None };
        Some(Lookup { requires, scan, setup, rows: path.rows(), conditions, distinct })
    }

    /// How many different parameter values a Memoize node over a lookup of `rel` would see. `None` if that is
    /// not known, or if one of the lookup's clauses gives no key to cache by.
    fn count_cache_keys(&mut self, rel: Rel, parameters: ParamInfo) -> Option<f64> {
        let mut keys: Vec<Expr> = Vec::new();
        for clause in parameters.clauses() {
            let [left, right] = clause.operands()?;
            if !clause.can_join() {
                return None;
            }
            let outer_operand = if clause.left().overlaps(rel.relids()) { right } else { left };
            keys.push(outer_operand);
        }

        if let Some(var) = keys.first()?.as_var()
            && keys.len() == 1
        {
            let known = self.distinct_values.entry((var.relid(), var.number()));
            return *known.or_insert_with(|| self.root.distinct_values(&keys));
        }
        self.root.distinct_values(&keys)
    }
}

/// The first of the paths whose costs have the least `key`.
fn least_by(paths: impl Iterator<Item = Path>, key: impl Fn(Scan) -> f64) -> Option<Path> {
    paths.min_by(|a, b| key(a.scan()).total_cmp(&key(b.scan())))
}

/// Whether one of the expressions of `class` reads columns of `rel`, and of nothing else.
fn can_compute(rel: Rel, class: Class) -> bool {
    let mut expressions = class.members();
    expressions.any(|expr| !expr.relids().is_empty() && expr.relids().is_subset_of(rel.relids()))
}
