//! qjoin's counters and its table of statements: shared if the postmaster loads qjoin, and otherwise the
//! backend's own.
//!
//! The counters are atomic, and need no lock. All zeros is their empty state.

use crate::pg::utils::host::is_preloading;
use crate::pg::utils::shared_table::Handles;
use pgrx::pg_guard;
use pgrx::pg_sys;
use std::alloc::Layout;
use std::cell::Cell;
use std::ffi::{CStr, c_int};
use std::ptr::null_mut;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicPtr, AtomicU64};

/// The name of the counters in `pg_shmem_allocations`, and of the table's locks among the wait events.
const NAME: &CStr = c"qjoin";
pub const EVENT_COUNTERS: usize = 32;
pub const PIN_COUNTERS: usize = 16_384;

pub struct Area {
    /// For `qjoin.stats`: how often each event has happened, and its nanoseconds in all.
    pub events: [[AtomicU64; 2]; EVENT_COUNTERS],
    pub pin_counters: [PinCounter; PIN_COUNTERS],
    /// The bits of a filter, which rules out most statements that have never failed.
    pub failure_hints: [AtomicU64; 64],
}

/// How often a pin has been used, and when it last was.
pub struct PinCounter {
    /// A hash that tells which pin it counts, or 0 if it is free.
    pub tag: AtomicU64,
    pub uses: AtomicU64,
    pub last_at: AtomicI64,
}

/// The table's size, and how it outlives a restart.
pub struct Setup {
    pub statements: usize,
    /// The postmaster calls it once the table exists.
    pub load: fn(),
    /// The postmaster calls it at a clean shutdown.
    pub save: fn(),
}

static SETUP: OnceLock<Setup> = OnceLock::new();
/// Null until the area exists.
static AREA: AtomicPtr<Area> = AtomicPtr::new(null_mut());

thread_local! {
    /// `None` until the table exists.
    static TABLE: Cell<Option<Handles>> = const { Cell::new(None) };
}

static mut NEXT_REQUEST: pg_sys::shmem_request_hook_type = None;
static mut NEXT_STARTUP: pg_sys::shmem_startup_hook_type = None;

/// Called once, when the library is loaded.
fn install() {
    // SAFETY: these are variables of the main thread.
    unsafe {
        NEXT_REQUEST = pg_sys::shmem_request_hook;
        pg_sys::shmem_request_hook = Some(request);
        NEXT_STARTUP = pg_sys::shmem_startup_hook;
        pg_sys::shmem_startup_hook = Some(start_up);
    }
}

/// Called once, when the library is loaded.
pub fn set_up(setup: Setup) {
    SETUP.get_or_init(|| setup);
    if is_preloading() {
        install();
    }
}

fn setup() -> &'static Setup {
    SETUP.get().expect("the library has been loaded")
}

/// The shared area, or else the backend's own, which the first call allocates.
pub fn area() -> &'static Area {
    if AREA.load(Relaxed).is_null() {
        // SAFETY: the size is not 0. Pages that stay zero take no memory.
        let block = unsafe { std::alloc::alloc_zeroed(Layout::new::<Area>()) };
        AREA.store(block.cast(), Relaxed);
    }
    // SAFETY: zeros are a valid area, and it is never freed.
    let area = unsafe { AREA.load(Relaxed).as_ref() };
    area.expect("out of memory")
}

/// The shared table, or else the backend's own, which the first call makes.
pub fn table() -> Handles {
    let table = TABLE.get().unwrap_or_else(|| Handles::local(setup().statements));
    TABLE.set(Some(table));
    table
}

/// The `shmem_request_hook`, which asks for the memory, and for a tranche of locks that every backend knows
/// by name.
#[pg_guard]
unsafe extern "C-unwind" fn request() {
    // SAFETY: this is the time for requests.
    unsafe {
        if let Some(next) = NEXT_REQUEST {
            pg_sys::ffi::pg_guard_ffi_boundary(|| next());
        }
        pg_sys::RequestAddinShmemSpace(
            size_of::<Area>() + Handles::shared_size(setup().statements),
        );
        pg_sys::RequestNamedLWLockTranche(NAME.as_ptr(), 1);
    }
}

/// The `shmem_startup_hook`, which makes the area and the table, and loads the saved statements.
#[pg_guard]
unsafe extern "C-unwind" fn start_up() {
    // SAFETY: the postmaster runs this alone, at its start and after a crash, so the memory is new.
    unsafe {
        if let Some(next) = NEXT_STARTUP {
            pg_sys::ffi::pg_guard_ffi_boundary(|| next());
        }
        let mut was_found = false;
        let block = pg_sys::ShmemInitStruct(NAME.as_ptr(), size_of::<Area>(), &mut was_found);
        let area = block.cast::<Area>();
        area.write_bytes(0, 1);
        AREA.store(area, Relaxed);

        let tranche = (*pg_sys::GetNamedLWLockTranche(NAME.as_ptr())).lock.tranche;
        TABLE.set(Some(Handles::shared(setup().statements, tranche.into())));
        pg_sys::on_shmem_exit(Some(shut_down), 0.into());
    }
    (setup().load)();
}

/// Saves the table at the postmaster's exit, unless a crash may have left it half changed.
#[pg_guard]
unsafe extern "C-unwind" fn shut_down(exit_code: c_int, _argument: pg_sys::Datum) {
    if exit_code == 0 {
        (setup().save)();
    }
}
