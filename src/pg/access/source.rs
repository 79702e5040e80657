//! The tables behind one of the planner's relations, and whether they may be read.

use crate::pg::catalog::privileges::{current_role, may_select};
use crate::pg::executor::attempt;
use crate::pg::nodes::{Rel, Root};
use pgrx::pg_sys::{self, RTEKind};

/// Whether this statement may read rows while it is planned.
pub fn is_possible() -> bool {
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
    pub root: Root,
    pub rel: Rel,
    /// The relations that hold rows.
    pub leaves: Vec<Rel>,
}

impl Source {
    /// `None` unless the relation consists of ordinary tables.
    pub fn new(root: Root, rel: Rel) -> Option<Self> {
        let is_table = rel.is_base() && root.entry(rel.relid()).kind() == RTEKind::RTE_RELATION;
        if !is_table || rel.is_empty() {
            return None;
        }
        let leaves = root.leaves(rel);
        // SAFETY: the entries are live.
        let is_ordinary = |leaf: &Rel| unsafe {
            let entry = &*root.entry(leaf.relid()).0;
            matches!(entry.relkind as u8, pg_sys::RELKIND_RELATION | pg_sys::RELKIND_MATVIEW)
                && entry.tablesample.is_null()
                && !pg_sys::IsCatalogRelationOid(entry.relid)
        };
        leaves.iter().all(is_ordinary).then_some(Self { root, rel, leaves })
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
        let entry = self.root.entry(self.rel.relid());
        // SAFETY: the nodes are live.
        let (has_policies, owner) = unsafe {
            // A cached plan must not carry what it read to another role.
            (*(*self.root.0).glob).dependsOnRole = true;
            (!(*entry.0).securityQuals.is_null(), (*self.rel.0).userid)
        };
        let mut roles =
            [current_role(), owner].into_iter().filter(|&role| role != pg_sys::InvalidOid);
        // SAFETY: the table is locked.
        let schema = unsafe { pg_sys::get_rel_namespace(entry.table()) };
        !has_policies
            && crate::pg::version::may_use_schema(current_role(), schema)
            && !columns.is_empty()
            && roles
                .all(|role| columns.iter().all(|&column| may_select(role, entry.table(), column)))
    }

    /// A leaf's number for a column of the parent.
    pub fn column_in(&self, leaf: Rel, column: i16) -> i16 {
        self.root.same_column(self.rel, column, leaf)
    }
}
