//! The memory for `qjoin.stats`: shared if the postmaster loads qjoin, else the backend's own.

// For pgrx's macro, which names versions that qjoin has no feature for.
#![allow(unexpected_cfgs)]

use pgrx::{PgAtomic, pg_guard, pg_shmem_init, pg_sys};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

pub const COUNTERS: usize = 32;

type Counters = [AtomicU64; COUNTERS];

static OWN: Counters = [const { AtomicU64::new(0) }; COUNTERS];
// SAFETY: nothing else in shared memory has this name.
static SHARED: PgAtomic<Counters> = unsafe { PgAtomic::new(c"qjoin") };
static IS_SHARED: AtomicBool = AtomicBool::new(false);

pub fn counters() -> &'static Counters {
    if IS_SHARED.load(Relaxed) { SHARED.get() } else { &OWN }
}

pub fn request_if_preloading() {
    // SAFETY: a plain read on the main thread.
    if unsafe { pg_sys::process_shared_preload_libraries_in_progress } {
        pg_shmem_init!(SHARED);
        IS_SHARED.store(true, Relaxed);
    }
}
