//! The tables behind one of the planner's relations, and whether they may be read.

use crate::pg::catalog::lookups::{IsCatalogRelationOid, get_rel_namespace};
use crate::pg::catalog::privileges::may_select;
use crate::pg::executor::attempt;
use crate::pg::nodes::parse::RangeEntry;
use crate::pg::nodes::planner::Rel;
use crate::pg::utils::host::current_role;
use crate::pg::version;
use pgrx::pg_sys::{self, InvalidOid};

/// Whether this statement may read rows while it is planned.
pub fn can_read_rows() -> bool {
    // SAFETY: the snapshot is read only if there is one.
    attempt::is_possible()
        && unsafe {
            pg_sys::ActiveSnapshotSet()
                && (*pg_sys::GetActiveSnapshot()).snapshot_type
                    == pg_sys::SnapshotType::SNAPSHOT_MVCC
                && !pg_sys::HistoricSnapshotActive()
        }
}

/// A table, or the partitions of one that pruning has left.
pub struct Source {
    rel: Rel,
    leaves: Vec<Rel>,
}

impl Source {
    /// `None` unless the relation consists of ordinary tables.
    pub fn new(rel: Rel) -> Option<Self> {
        let leaves = (rel.is_table() && !rel.is_empty()).then(|| rel.leaves())?;
        let is_ordinary = |entry: RangeEntry| {
            matches!(entry.relkind() as u8, pg_sys::RELKIND_RELATION | pg_sys::RELKIND_MATVIEW)
                && entry.sample().is_none()
                && !IsCatalogRelationOid(entry.table())
        };
        leaves.iter().all(|leaf| is_ordinary(leaf.entry())).then_some(Self { rel, leaves })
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

    /// The planner's count of rows before any filter.
    pub fn tuples(&self) -> f64 {
        self.leaves.iter().map(|leaf| leaf.tuples()).sum::<f64>().max(1.0)
    }

    /// Whether these columns of every row are open both to the current role, and to the owner of a
    /// view that the query reads them through. The executor has not checked either yet.
    pub fn may_read(&self, columns: &[i16]) -> bool {
        // SAFETY: the node is live. A cached plan must not carry what it read to another role.
        unsafe { (*self.rel.root().global().0).dependsOnRole = true };
        let table = self.rel.entry().table();
        let schema = get_rel_namespace(table);
        let mut roles =
            [current_role(), self.rel.view_owner()].into_iter().filter(|&role| role != InvalidOid);
        self.rel.entry().policies().is_empty()
            && version::has_right(pg_sys::NamespaceRelationId, schema, pg_sys::ACL_USAGE)
            && !columns.is_empty()
            && roles.all(|role| columns.iter().all(|&column| may_select(role, table, column)))
    }
}
