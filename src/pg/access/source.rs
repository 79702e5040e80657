//! The tables behind one of the planner's relations, and whether they may be read.

use crate::pg::catalog::lookups::{IsCatalogRelationOid, get_rel_namespace};
use crate::pg::catalog::privileges::may_select;
use crate::pg::executor::attempt;
use crate::pg::nodes::parse::RangeEntry;
use crate::pg::nodes::planner::Rel;
use crate::pg::utils::host::current_role;
use crate::pg::version;
use pgrx::pg_sys::{self, InvalidOid, SnapshotType};

/// Whether this statement may read rows while it is planned. That takes a subtransaction to catch errors
/// in, and an ordinary snapshot. Logical decoding has one under which only the catalogs can be read.
pub fn can_read_rows() -> bool {
    if !attempt::is_possible() {
        return false;
    }
    // SAFETY: the snapshot is read only if there is one.
    unsafe {
        if !pg_sys::ActiveSnapshotSet() {
            return false;
        }
        let snapshot = pg_sys::GetActiveSnapshot();
        (*snapshot).snapshot_type == SnapshotType::SNAPSHOT_MVCC
            && !pg_sys::HistoricSnapshotActive()
    }
}

/// A table, or the partitions of one that pruning has left.
pub struct Source {
    rel: Rel,
    leaves: Vec<Rel>,
}

/// Whether an entry reads all of a table or materialized view that is no system catalog.
fn is_ordinary_table(entry: RangeEntry) -> bool {
    matches!(entry.relkind() as u8, pg_sys::RELKIND_RELATION | pg_sys::RELKIND_MATVIEW)
        && entry.sample().is_none()
        && !IsCatalogRelationOid(entry.table())
}

impl Source {
    /// `None` unless the relation consists of ordinary tables.
    pub fn new(rel: Rel) -> Option<Self> {
        if !rel.is_table() || rel.is_empty() {
            return None;
        }
        let leaves = rel.leaves();
        if !leaves.iter().all(|leaf| is_ordinary_table(leaf.entry())) {
            return None;
        }
        Some(Self { rel, leaves })
    }

    pub fn rel(&self) -> Rel {
        self.rel
    }

    /// The relations that hold rows.
    pub fn leaves(&self) -> &[Rel] {
        &self.leaves
    }

    pub fn pages(&self) -> u64 {
        self.leaves.iter().map(|leaf| u64::from(leaf.pages())).sum()
    }

    /// The planner's count of rows before any filter. It is at least 1.
    pub fn tuples(&self) -> f64 {
        let tuples: f64 = self.leaves.iter().map(|leaf| leaf.tuples()).sum();
        tuples.max(1.0)
    }

    /// Whether these columns of every row are open both to the current role, and to the owner of a
    /// view that the query reads them through. The executor has not checked either yet, and an estimate
    /// in EXPLAIN would give away something of what was read.
    ///
    /// Asking ties the plan to the current role, so that a cached plan does not carry that to another.
    pub fn may_read(&self, columns: &[i16]) -> bool {
        let global = self.rel.root().global();
        // SAFETY: the node is live.
        unsafe { (*global.as_ptr()).dependsOnRole = true };

        let entry = self.rel.entry();
        let table = entry.table();
        let schema = get_rel_namespace(table);
        if !entry.policies().is_empty() {
            return false;
        }
        if !version::has_right(pg_sys::NamespaceRelationId, schema, pg_sys::ACL_USAGE) {
            return false;
        }
        // With no column to check, the loop below would check no privilege at all.
        if columns.is_empty() {
            return false;
        }
        for role in [current_role(), self.rel.view_owner()] {
            if role != InvalidOid && !columns.iter().all(|&column| may_select(role, table, column))
            {
                return false;
            }
        }
        true
    }
}
