//! The memory for `qjoin.stats`: shared if the postmaster loads qjoin, else the backend's own.

use crate::stats::COUNTERS;
use pgrx::{pg_guard, pg_sys};
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering::Relaxed};

type Counters = [AtomicU64; COUNTERS];

/// `AddinShmemInitLock` is a macro for this slot of `MainLWLockArray`.
const ADDIN_SHMEM_INIT_LOCK: usize = 21;

static OWN: Counters = [const { AtomicU64::new(0) }; COUNTERS];
static SHARED: AtomicPtr<Counters> = AtomicPtr::new(std::ptr::null_mut());
static mut NEXT_REQUEST: pg_sys::shmem_request_hook_type = None;
static mut NEXT_STARTUP: pg_sys::shmem_startup_hook_type = None;

pub fn counters() -> &'static Counters {
    // SAFETY: the pointer is null, or into shared memory that outlives every backend.
    unsafe { SHARED.load(Relaxed).as_ref() }.unwrap_or(&OWN)
}

pub(super) fn request_if_preloading() {
    // SAFETY: this runs once, on the main thread, before any hook can be called.
    unsafe {
        if pg_sys::process_shared_preload_libraries_in_progress {
            NEXT_REQUEST = (&raw mut pg_sys::shmem_request_hook).replace(Some(request));
            NEXT_STARTUP = (&raw mut pg_sys::shmem_startup_hook).replace(Some(startup));
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn request() {
    // SAFETY: PostgreSQL calls this hook at the one time when requests are allowed.
    unsafe {
        if let Some(next) = NEXT_REQUEST {
            pg_sys::ffi::pg_guard_ffi_boundary(|| next());
        }
        pg_sys::RequestAddinShmemSpace(size_of::<Counters>());
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn startup() {
    // SAFETY: the segment has the requested size, and the lock orders its first use.
    unsafe {
        if let Some(next) = NEXT_STARTUP {
            pg_sys::ffi::pg_guard_ffi_boundary(|| next());
        }
        let lock = &raw mut (*pg_sys::MainLWLockArray.add(ADDIN_SHMEM_INIT_LOCK)).lock;
        pg_sys::LWLockAcquire(lock, pg_sys::LWLockMode::LW_EXCLUSIVE);
        let mut found = false;
        let memory = pg_sys::ShmemInitStruct(c"qjoin".as_ptr(), size_of::<Counters>(), &mut found)
            .cast::<Counters>();
        if !found {
            memory.write_bytes(0, 1);
        }
        pg_sys::LWLockRelease(lock);
        SHARED.store(memory, Relaxed);
    }
}
