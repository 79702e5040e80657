//! Says whether a write's rows may be found before the first of them is written.
//!
//! PostgreSQL writes each row before it looks for the next, while a rescue holds rows back. The snapshot
//! hides the written rows either way. But a user's code that runs for one row can change a setting that the
//! search for the next one reads. So such a write may run no user's code for its rows, on any table that they
//! may go to. The statement's own expressions, such as RETURNING, are inspected with the rest of it.

use super::obstacle::Obstacle;
use super::scan::{CatalogIndex, Key};
use crate::pg::catalog::changes::Moment;
use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::wrapper::{List, Wrap};
use crate::pg::utils::host::lock;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, CmdType, Oid, OnConflictAction};
use rustc_hash::{FxBuildHasher, FxHashMap};
use std::ptr::null_mut;
use std::sync::Mutex;

/// `pg_trigger` by its tables.
const TRIGGERS: CatalogIndex = CatalogIndex { catalog: 2620, index: 2701, column: c"tgrelid" };

/// `pg_constraint` by its tables.
const CONSTRAINTS: CatalogIndex = CatalogIndex { catalog: 2606, index: 2665, column: c"conrelid" };

/// `pg_index`, `pg_attrdef` and `pg_partitioned_table` by their tables.
const INDEXES: CatalogIndex = CatalogIndex { catalog: 2610, index: 2678, column: c"indrelid" };
const DEFAULTS: CatalogIndex = CatalogIndex { catalog: 2604, index: 2656, column: c"adrelid" };
const PARTITION_KEYS: CatalogIndex =
    CatalogIndex { catalog: 3350, index: 3351, column: c"partrelid" };

/// With more answers than this, all are forgotten, so that those for dropped tables do not pile up.
const MOST_ANSWERS: usize = 1000;

/// A table that is written, and what is done to its rows.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Target {
    table: Oid,
    /// In the bits of `pg_trigger.tgtype`.
    events: u32,
}

struct Answer {
    found_at: Moment,
    /// The table, with its partitions or children.
    tables: Vec<Oid>,
    obstacle: Option<Obstacle>,
}

static ANSWERS: Mutex<FxHashMap<Target, Answer>> =
    Mutex::new(FxHashMap::with_hasher(FxBuildHasher));

impl Statement {
    /// Why its rows may not be held back. It must be asked for each run, since a cached INSERT stays valid
    /// when a partition gets a trigger.
    pub fn obstacle_to_holding_rows(self) -> Option<Obstacle> {
        let target = target_of(self)?;
        if let Some(answer) = lock(&ANSWERS).get(&target)
            && answer.found_at.holds_for_code_of(&answer.tables)
        {
            return answer.obstacle.clone();
        }

        let found_at = Moment::now();
        let tables = with_descendants(target.table);
        let obstacle = tables.iter().find_map(|&table| obstacle_of(table, target.events));
        if !obstacle.as_ref().is_some_and(Obstacle::is_unchecked) {
            let mut answers = lock(&ANSWERS);
            if answers.len() >= MOST_ANSWERS {
                answers.clear();
            }
            answers.insert(target, Answer { found_at, tables, obstacle: obstacle.clone() });
        }
        obstacle
    }
}

/// `None` if the plan's top node does not write.
fn target_of(plan: Statement) -> Option<Target> {
    if !plan.writes() {
        return None;
    }
    // SAFETY: that is the top node of a plan that writes.
    let write = unsafe { &*plan.top().as_ptr().cast::<pg_sys::ModifyTable>() };
    let entry = plan.range_table().nth(write.nominalRelation as usize - 1)?;
    // An UPDATE can move a row to another partition, which deletes and inserts it.
    let may_move_rows = entry.relkind() as u8 == pg_sys::RELKIND_PARTITIONED_TABLE;
    let may_update = write.onConflictAction == OnConflictAction::ONCONFLICT_UPDATE;
    let events = match write.operation {
        CmdType::CMD_INSERT if !may_update => pg_sys::TRIGGER_TYPE_INSERT,
        CmdType::CMD_UPDATE if !may_move_rows => pg_sys::TRIGGER_TYPE_UPDATE,
        CmdType::CMD_DELETE => pg_sys::TRIGGER_TYPE_DELETE,
        _ => {
            pg_sys::TRIGGER_TYPE_INSERT | pg_sys::TRIGGER_TYPE_UPDATE | pg_sys::TRIGGER_TYPE_DELETE
        }
    };
    Some(Target { table: entry.table(), events })
}

/// It locks none of them, as an INSERT locks only the partitions that get a row.
fn with_descendants(table: Oid) -> Vec<Oid> {
    unsafe extern "C-unwind" {
        fn find_all_inheritors(
            table: Oid,
            lock: pg_sys::LOCKMODE,
            parent_counts: *mut *mut pg_sys::List,
        ) -> *mut pg_sys::List;
    }
    let no_lock = pg_sys::NoLock as pg_sys::LOCKMODE;
    // SAFETY: it reads the catalogs, and returns a list of OIDs.
    unsafe {
        let tables = pg_guard_ffi_boundary(|| find_all_inheritors(table, no_lock, null_mut()));
        List::<Oid>::wrap(tables).collect()
    }
}

/// Allows a table of the database's own, whose row triggers are only queued, and whose conditions qualify.
fn obstacle_of(table: Oid, events: u32) -> Option<Obstacle> {
    // SAFETY: it looks up the catalogs, and accepts any OID.
    let kind = unsafe { pg_sys::get_rel_relkind(table) } as u8;
    if !matches!(kind, pg_sys::RELKIND_RELATION | pg_sys::RELKIND_PARTITIONED_TABLE) {
        return Some(Obstacle::new("it writes to a view or a foreign table"));
    }

    let triggers = TRIGGERS.rows(Key::Is(table), |row| {
        let bits = row.column(c"tgtype").map_or(0, |bits| bits.value() as u32);
        (bits, row.tree(c"tgqual"))
    });
    let mut conditions = Vec::new();
    for (bits, condition) in triggers {
        if bits & pg_sys::TRIGGER_TYPE_ROW == 0 || bits & events == 0 {
            continue;
        }
        if bits & pg_sys::TRIGGER_TYPE_BEFORE != 0 {
            return Some(Obstacle::new("it fires a BEFORE trigger for each row"));
        }
        conditions.push(condition);
    }
    if events != pg_sys::TRIGGER_TYPE_DELETE {
        conditions.extend(computed_for_new_rows(table));
    }
    conditions.into_iter().flatten().find_map(|condition| condition.obstacle_to_repeating())
}

/// The table's own expressions that are computed for each row that it gets.
fn computed_for_new_rows(table: Oid) -> Vec<Option<Expr>> {
    unsafe extern "C-unwind" {
        fn get_partition_ancestors(table: Oid) -> *mut pg_sys::List;
    }
    let mut trees = CONSTRAINTS.rows(Key::Is(table), |row| row.tree(c"conbin"));
    trees.extend(INDEXES.rows(Key::Is(table), |row| row.tree(c"indexprs")));
    trees.extend(INDEXES.rows(Key::Is(table), |row| row.tree(c"indpred")));
    // An ordinary default is a part of the statement, if that needs it.
    trees.extend(DEFAULTS.rows(Key::Is(table), |row| {
        let number = row.column(c"adnum")?.value() as i16;
        // SAFETY: it looks up the catalogs, and the table has that column.
        let is_generated = unsafe { pg_sys::get_attgenerated(table, number) } != 0;
        if is_generated { row.tree(c"adbin") } else { None }
    }));

    // SAFETY: it reads the catalogs, and returns a list of OIDs.
    let ancestors =
        unsafe { List::<Oid>::wrap(pg_guard_ffi_boundary(|| get_partition_ancestors(table))) };
    for parent in ancestors.chain([table]) {
        trees.extend(PARTITION_KEYS.rows(Key::Is(parent), |row| row.tree(c"partexprs")));
    }
    trees
}
