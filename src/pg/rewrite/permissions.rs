//! Gives the plan of a rewritten statement the permission checks of the statement as written.
//!
//! A rewrite may read a table twice, and may let the planner drop a subquery whose result is not used.
//! But the executor must refuse the same users as before, and pgaudit, which logs each check, must log
//! the same lines.

use crate::pg::nodes::parse::RangeEntry;
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::wrapper::copy_node;
use crate::pg::version::PermissionCheck;
use pgrx::pg_sys;

impl Statement {
    /// The entries that ask for a check, each with its check.
    fn permission_checks(self) -> Vec<(RangeEntry, PermissionCheck)> {
        let check = |entry| Some((entry, PermissionCheck::of(self, entry)?));
        self.range_table().filter_map(check).collect()
    }

    /// Makes its checks exactly those of `written`. Returns false, and changes nothing, if it has a
    /// check that `written` lacks, or repeats one for more than reading.
    pub fn take_permission_checks_of(self, written: Statement) -> bool {
        let wanted = written.permission_checks();
        let mut surplus = self.permission_checks();
        let mut holders = Vec::new();
        for &(_, check) in &wanted {
            let same = surplus.iter().position(|&(_, other)| other.equals(check));
            holders.push(same.map(|place| surplus.remove(place)));
        }
        let is_repeat = |check: PermissionCheck| {
            check.only_reads() && wanted.iter().any(|&(_, other)| other.equals(check))
        };
        if !surplus.iter().all(|&(_, check)| is_repeat(check)) {
            return false;
        }

        // SAFETY: both plans are live. No node of the plan scans the entries that are added.
        self.changing(|| unsafe {
            for (entry, _) in surplus {
                PermissionCheck::remove_from(entry);
            }
            let mut entries = Vec::new();
            for (&(original, _), holder) in wanted.iter().zip(holders) {
                if let Some((entry, _)) = holder {
                    entries.push(entry);
                    continue;
                }
                let entry = RangeEntry(copy_node(original.0));
                let plan = &mut *self.0;
                plan.rtable = pg_sys::lappend(plan.rtable, entry.0.cast());
                plan.relationOids = pg_sys::lappend_oid(plan.relationOids, entry.table());
                entries.push(entry);
            }
            PermissionCheck::list_anew(self, &entries, wanted.iter().map(|&(_, check)| check));
        });
        true
    }
}
