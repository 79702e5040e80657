//! Notices changes to the catalogs, so that no query is planned again after one.
//!
//! A query tree is as old as its planning. It names columns by number and type, and its snapshot may
//! break a unique index that is newer. Locks do not cover that: a new index or a replaced function needs
//! none that a running statement holds, and a session never waits for its own.

use crate::pg::catalog::lookups::get_typ_typrelid;
use crate::pg::nodes::parse::{Expr, Query};
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::wrapper::{List, Wrap};
use crate::pg::utils::host::lock;
use pgrx::pg_sys::SysCacheIdentifier::{
    self, AMOPOPID, AMPROCNUM, NAMESPACEOID, OPEROID, PROCOID, TYPEOID,
};
use pgrx::pg_sys::{self, Datum, InvalidOid, Oid};
use rustc_hash::{FxBuildHasher, FxHashMap};
use serde::{Deserialize, Serialize};
use std::ffi::c_int;
use std::ptr::null_mut;
use std::sync::Mutex;

/// With more changed objects than this, all count as changed. That bounds the memory at about 400 kB.
const MOST_OBJECTS: usize = 10_000;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Object {
    Relation(Oid),
    /// By the hash of its OID, as PostgreSQL announces it.
    Function(u32),
    /// Changes whenever any function does.
    AnyFunction,
    /// By the hash of its OID. `expiry.rs` announces hashes of its own, which nothing here asks about.
    Type(u32),
}

/// When things have last changed, by a clock that counts the changes.
struct Changes {
    now: u64,
    /// A change that may concern any query, such as one to an operator or a schema.
    of_everything: u64,
    of_objects: FxHashMap<Object, u64>,
}

static CHANGES: Mutex<Changes> = Mutex::new(Changes {
    now: 0,
    of_everything: 0,
    of_objects: FxHashMap::with_hasher(FxBuildHasher),
});

/// `None` stands for everything.
fn note_change(object: Option<Object>) {
    let mut changes = lock(&CHANGES);
    changes.now += 1;
    let now = changes.now;
    match object {
        Some(object) if changes.of_objects.len() < MOST_OBJECTS => {
            changes.of_objects.insert(object, now);
        }
        _ => {
            changes.of_everything = now;
            changes.of_objects.clear();
        }
    }
}

/// Called once, when the library is loaded.
pub fn subscribe() {
    unsafe extern "C-unwind" fn on_relation(_: Datum, relation: Oid) {
        note_change((relation != InvalidOid).then_some(Object::Relation(relation)));
    }
    unsafe extern "C-unwind" fn on_row(_: Datum, cache: c_int, hash: u32) {
        // A hash of 0 stands for all rows.
        match cache as SysCacheIdentifier::Type {
            PROCOID if hash != 0 => {
                note_change(Some(Object::Function(hash)));
                note_change(Some(Object::AnyFunction));
            }
            TYPEOID if hash != 0 => note_change(Some(Object::Type(hash))),
            _ => note_change(None),
        }
    }
    // SAFETY: the callbacks call nothing of PostgreSQL's, so they may run at any time.
    unsafe {
        pg_sys::CacheRegisterRelcacheCallback(Some(on_relation), 0.into());
        for cache in [NAMESPACEOID, PROCOID, TYPEOID, OPEROID, AMOPOPID, AMPROCNUM] {
            pg_sys::CacheRegisterSyscacheCallback(cache as c_int, Some(on_row), 0.into());
        }
    }
}

/// A point in this session's view of the catalogs.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Moment(u64);

impl Moment {
    pub fn now() -> Self {
        Self(lock(&CHANGES).now)
    }

    /// Whether a name still leads to this relation as it was, or still to none.
    pub fn holds_for_name(self, relation: Option<Oid>) -> bool {
        match relation {
            Some(relation) => self.holds_for(&[Object::Relation(relation)]),
            None => self.0 == lock(&CHANGES).now,
        }
    }

    /// Whether all that a plan rests on is as it was at this moment.
    pub fn holds_for_plan(self, plan: Statement) -> bool {
        // SAFETY: any code that takes a lock may cause the first call, and the plan is live.
        let objects = unsafe {
            pg_sys::AcceptInvalidationMessages();
            objects_in((*plan.as_ptr()).relationOids, (*plan.as_ptr()).invalItems)
        };
        self.holds_for(&objects)
    }

    /// The same for a query, which also names what planning has folded away.
    pub fn holds_for_query(self, query: Query) -> bool {
        let mut relations = null_mut();
        let mut items = null_mut();
        // SAFETY: the query is live, and the out-parameters get lists like a plan's.
        let objects = unsafe {
            pg_sys::extract_query_dependencies(
                query.node().as_ptr(),
                &mut relations,
                &mut items,
                &mut false,
            );
            objects_in(relations, items)
        };
        self.holds_for(&objects) && self.holds_for_types(query.users_types())
    }

    /// The same for types. The columns of a row type are those of a relation, and change with that.
    pub fn holds_for_types(self, types: impl IntoIterator<Item = Oid>) -> bool {
        let mut objects = Vec::new();
        for type_id in types {
            objects.push(Object::Type(hash_of(TYPEOID, type_id)));
            objects.push(Object::Relation(get_typ_typrelid(type_id)));
        }
        self.holds_for(&objects)
    }

    pub fn holds_for_functions(self, functions: impl Iterator<Item = Oid>) -> bool {
        let objects: Vec<_> =
            functions.map(|oid| Object::Function(hash_of(PROCOID, oid))).collect();
        self.holds_for(&objects)
    }

    /// Whether these relations are as they were, and so is every function and operator class.
    pub fn holds_for_code_of(self, relations: &[Oid]) -> bool {
        if self.0 == Self::now().0 {
            return true;
        }
        let mut objects = vec![Object::AnyFunction];
        objects.extend(relations.iter().copied().map(Object::Relation));
        self.holds_for(&objects)
    }

    fn holds_for(self, objects: &[Object]) -> bool {
        let changes = lock(&CHANGES);
        let has_changed = |object| changes.of_objects.get(object).is_some_and(|&at| at > self.0);
        changes.of_everything <= self.0 && !objects.iter().any(has_changed)
    }
}

/// What PostgreSQL announces when the row with this key changes.
fn hash_of(cache: SysCacheIdentifier::Type, key: Oid) -> u32 {
    let unused = Datum::from(0);
    // SAFETY: the callers name caches whose only key is an OID.
    unsafe { pg_sys::GetSysCacheHashValue(cache as c_int, key.into(), unused, unused, unused) }
}

/// # Safety
/// The lists hold OIDs, and nodes of type `PlanInvalItem`.
unsafe fn objects_in(relations: *mut pg_sys::List, items: *mut pg_sys::List) -> Vec<Object> {
    // SAFETY: the caller's promise.
    unsafe {
        let mut objects: Vec<_> = List::<Oid>::wrap(relations).map(Object::Relation).collect();
        for item in List::<Expr>::wrap(items) {
            let item = &*item.as_ptr().cast::<pg_sys::PlanInvalItem>();
            if item.cacheId == PROCOID as c_int {
                objects.push(Object::Function(item.hashValue));
            }
        }
        objects
    }
}
