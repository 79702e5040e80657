//! How large a plan's tables are right now.

use crate::pg::nodes::plan::{Plan, Statement};
use pgrx::PgRelation;
use pgrx::pg_sys::{self, ForkNumber, RTEKind};
use qjoin_core::record::remembered::TableSize;

/// A plan over many partitions is judged by the first of them, so that this stays quick.
const MOST_TABLES: usize = 64;

impl Statement {
    /// The sizes on disk, which tell of growth before any ANALYZE does. The plan's locks must be held, as they
    /// are while it runs.
    pub fn table_sizes(self) -> Vec<TableSize> {
        let mut sizes: Vec<TableSize> = Vec::new();
        // The range table also has tables that the planner has not opened, and that may have no file here.
        for relid in self.nodes().flat_map(Plan::scanned) {
            let Some(entry) = self.range_table().nth(relid.wrapping_sub(1)) else { continue };
            let has_pages = entry.kind() == RTEKind::RTE_RELATION
                && [pg_sys::RELKIND_RELATION, pg_sys::RELKIND_MATVIEW]
                    .contains(&(entry.relkind() as u8));
            let table = entry.table().to_u32();
            if !has_pages || sizes.iter().any(|size| size.table == table) {
                continue;
            }
            // SAFETY: the table is locked, and is of a kind that has pages.
            let pages = unsafe {
                let relation = PgRelation::open(entry.table());
                pg_sys::RelationGetNumberOfBlocksInFork(relation.as_ptr(), ForkNumber::MAIN_FORKNUM)
            };
            sizes.push(TableSize { table, pages });
            if sizes.len() == MOST_TABLES {
                break;
            }
        }
        sizes
    }
}
