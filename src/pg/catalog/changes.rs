//! Notices changes to the catalogs. Some need no lock that a running statement holds, such as a new
//! unique index or a replaced function.

use pgrx::pg_sys::SysCacheIdentifier::{AMOPOPID, NAMESPACEOID, OPEROID, PROCOID};
use pgrx::pg_sys::{self, Datum, InvalidOid, Oid};
use std::ffi::c_int;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// It counts the invalidations. Each of the others holds its value at their last change.
static CLOCK: AtomicU64 = AtomicU64::new(0);
/// Relations share these, so one may seem changed when it is not.
static RELATIONS: [AtomicU64; 1024] = [const { AtomicU64::new(0) }; 1024];
/// Functions and operators.
static ROUTINES: AtomicU64 = AtomicU64::new(0);
static SCHEMAS: AtomicU64 = AtomicU64::new(0);

fn stamp(changed: &AtomicU64) {
    changed.store(CLOCK.fetch_add(1, Relaxed) + 1, Relaxed);
}

fn of_relation(relation: Oid) -> &'static AtomicU64 {
    &RELATIONS[relation.to_u32() as usize % RELATIONS.len()]
}

/// Called once, when the library is loaded.
pub fn subscribe() {
    unsafe extern "C-unwind" fn on_relation(_: Datum, relation: Oid) {
        if relation == InvalidOid {
            RELATIONS.iter().for_each(stamp)
        } else {
            stamp(of_relation(relation))
        }
    }
    unsafe extern "C-unwind" fn on_object(_: Datum, cache: c_int, _: u32) {
        stamp(if cache == NAMESPACEOID as c_int { &SCHEMAS } else { &ROUTINES });
    }
    // SAFETY: the callbacks only count, so they may run at any time.
    unsafe {
        pg_sys::CacheRegisterRelcacheCallback(Some(on_relation), 0.into());
        for cache in [NAMESPACEOID, PROCOID, OPEROID, AMOPOPID] {
            pg_sys::CacheRegisterSyscacheCallback(cache as c_int, Some(on_object), 0.into());
        }
    }
}

/// A point in this session's view of the catalogs.
#[derive(Clone, Copy)]
pub struct Moment(u64);

impl Moment {
    pub fn now() -> Self {
        Self(CLOCK.load(Relaxed))
    }

    fn is_before(self, changed: &AtomicU64) -> bool {
        self.0 < changed.load(Relaxed)
    }

    /// Whether a name still leads to this relation as it was, or still to none.
    pub fn holds_for_name(self, relation: Option<Oid>) -> bool {
        !self.is_before(&SCHEMAS) && !self.is_before(relation.map_or(&CLOCK, of_relation))
    }

    /// Whether a plan over these relations that has just been made rests on the catalogs of that time.
    pub fn holds_for_plan(self, mut relations: impl Iterator<Item = Oid>) -> bool {
        // SAFETY: any code that takes a lock may cause this call.
        unsafe { pg_sys::AcceptInvalidationMessages() };
        !self.is_before(&ROUTINES) && !relations.any(|own| self.is_before(of_relation(own)))
    }
}
