//! A member's scans and index lookups, from the paths that PostgreSQL has already costed.

use super::{Extractor, Owner};
use crate::pg::guc;
use crate::pg::nodes::{Clause, Parameters, Path, Rel};
use qjoin_core::graph::{Access, Lookup, ParallelScan, Scan};

fn least_by(scans: impl Iterator<Item = Scan>, key: impl Fn(&Scan) -> f64) -> Option<Scan> {
    scans.min_by(|a, b| key(a).total_cmp(&key(b)))
}

impl Extractor<'_> {
    pub(super) fn access(&mut self, member: usize) -> Access {
        let rel = self.rels[member];
        let full_reads = || rel.paths().filter(|path| path.requires().is_subset_of(rel.lateral()));
        let scans = || full_reads().map(Path::scan);
        let scan = least_by(scans(), |scan| scan.cost)
            .or(rel.cheapest().map(Path::scan))
            .unwrap_or_default();
        let wanted = self.root.wanted_order().next();
        // An incremental sort can finish an order whose first key is there.
        let in_order =
            full_reads().filter(|path| wanted.is_some() && path.order().next() == wanted);
        let parallel = rel.partial_paths().next().filter(|path| path.workers() > 0);
        Access {
            scan,
            width: f64::from(rel.target().width().max(0)),
            fast_start: least_by(scans(), |scan| scan.startup)
                .filter(|fast| fast.startup < scan.startup),
            ordered: least_by(in_order.map(Path::scan), |scan| scan.startup + 0.01 * scan.cost),
            parallel: parallel.map(|path| ParallelScan {
                cost: path.scan().cost,
                workers: path.workers() as u16,
            }),
            leader_only: !rel.is_parallel_safe(),
            lookups: rel.paths().filter_map(|path| self.lookup(member, path)).collect(),
            unique_keys: unique_keys(rel),
        }
    }

    fn lookup(&mut self, member: usize, path: Path) -> Option<Lookup> {
        let (rel, parameters) = (self.rels[member], path.parameters()?);
        let is_available =
            |relid| rel.lateral().contains(relid) || !matches!(self.owners[relid], Owner::Outside);
        let mut requires = self.base_members(parameters.requires()).0;
        requires.retain(|&other| other != member);
        if requires.is_empty() || !parameters.requires().iter().all(is_available) {
            return None;
        }
        Some(Lookup {
            requires,
            scan: path.scan(),
            rows: path.rows(),
            // A sub-join checks its conditions inside, and lists none.
            conditions: if rel.is_base() { parameters.clauses().len() as u16 } else { u16::MAX },
            distinct: guc::enable_memoize().then(|| self.cache_keys(rel, parameters)).flatten(),
        })
    }

    /// How many different parameter values a Memoize node would see.
    fn cache_keys(&mut self, rel: Rel, parameters: Parameters) -> Option<f64> {
        let outer_operand = |clause: Clause| {
            let [left, right] = clause.operands().filter(|_| clause.can_join())?;
            Some(if clause.left().overlaps(rel.relids()) { right } else { left })
        };
        let keys: Vec<_> = parameters.clauses().map(outer_operand).collect::<Option<_>>()?;
        let estimate = || self.root.distinct_values(&keys);
        match (keys.first()?.as_var(), keys.len()) {
            (Some(var), 1) => *self.distinct_values.entry(var).or_insert_with(estimate),
            _ => estimate(),
        }
    }
}

/// The unique indexes' columns, less those that the query holds constant.
fn unique_keys(rel: Rel) -> Vec<Vec<u16>> {
    let fixed_column = |clause: Clause| {
        let [left, right] = clause.operands().filter(|_| !clause.merge_families().is_empty())?;
        match (clause.left().is_empty(), clause.right().is_empty()) {
            (false, true) => left.as_var(),
            (true, false) => right.as_var(),
            _ => None,
        }
    };
    let mut keys: Vec<_> = rel.indexes().filter_map(|index| index.unique_key()).collect();
    for fixed in rel.restrictions().filter_map(fixed_column) {
        keys.iter_mut().for_each(|key| key.retain(|&number| number != fixed.number as u16));
    }
    keys
}
