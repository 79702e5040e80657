//! qjoin's counters and its table of statements: shared if the postmaster loads qjoin, and otherwise the
//! backend's own.
//!
//! One block of memory holds an [`Area`], then the table's slots, and then the bytes of its entries. All
//! zeros is the empty state.
//!
//! The counters are atomic, and need no lock. One LWLock guards the whole table, which is reached only
//! through [`read_table`] and [`change_table`]. A backend's own table has no lock.

use crate::pg::utils::hooks::hooks;
use crate::pg::utils::host::is_preloading;
use crate::pg::utils::scoped::Finally;
use pgrx::pg_guard;
use pgrx::pg_sys::{self, LWLock, LWLockMode};
use qjoin_core::table::{Fill, Reader, Slot, Table};
use std::alloc::Layout;
use std::cell::UnsafeCell;
use std::ffi::{CStr, c_int};
use std::ptr::{null_mut, slice_from_raw_parts_mut};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicPtr, AtomicU64};

/// The name of the block in `pg_shmem_allocations`, and of its lock's tranche.
const NAME: &CStr = c"qjoin";
pub const EVENT_COUNTERS: usize = 32;
pub const PIN_COUNTERS: usize = 16_384;
/// The room for the text and the plans of an average statement.
const BYTES_PER_STATEMENT: usize = 2048;

/// The start of the block.
pub struct Area {
    /// For `qjoin.stats`: how often each event has happened, and its nanoseconds in all.
    pub events: [[AtomicU64; 2]; EVENT_COUNTERS],
    pub pin_counters: [PinCounter; PIN_COUNTERS],
    /// The bits of a filter, which rules out most statements that have no remembered plan.
    pub plan_hints: [AtomicU64; 64],
    /// How full the table is. The lock guards it.
    fill: UnsafeCell<Fill>,
    /// Null if the area is not shared.
    lock: *mut LWLock,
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
/// The block, or null until it exists.
static AREA: AtomicPtr<Area> = AtomicPtr::new(null_mut());
/// Whether this process is using the table. A second use inside the first would deadlock, or alias it.
static IS_HELD: AtomicBool = AtomicBool::new(false);

hooks! {
    shmem_request_hook = request, then NEXT_REQUEST: shmem_request_hook_type;
    shmem_startup_hook = start_up, then NEXT_STARTUP: shmem_startup_hook_type;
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

/// The bytes of the whole block.
fn size() -> usize {
    size_of::<Area>() + setup().statements * (size_of::<Slot>() + BYTES_PER_STATEMENT)
}

/// The shared area, or else the backend's own, which the first call allocates.
pub fn area() -> &'static Area {
    if AREA.load(Relaxed).is_null() {
        // SAFETY: the alignment is a type's, and the size is neither 0 nor near the limit.
        let block = unsafe {
            let layout = Layout::from_size_align_unchecked(size(), align_of::<Area>());
            // Pages that stay zero take no memory.
            std::alloc::alloc_zeroed(layout)
        };
        AREA.store(block.cast(), Relaxed);
    }
    // SAFETY: zeros are a valid area, and it is never freed.
    let area = unsafe { AREA.load(Relaxed).as_ref() };
    area.expect("out of memory")
}

/// Takes the table's lock, and says whether it has. Only the postmaster can fail, because it cannot wait.
/// If it finds the lock taken, the holder is a backend that has died.
///
/// # Safety
/// The lock is the area's own.
unsafe fn acquire(lock: *mut LWLock, mode: LWLockMode::Type) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        if !pg_sys::IsUnderPostmaster {
            return pg_sys::LWLockConditionalAcquire(lock, mode);
        }
        pg_sys::LWLockAcquire(lock, mode);
    }
    true
}

/// Runs `work` on the table's slots and bytes, under its lock. `None` if that cannot be had.
fn locked<T>(
    mode: LWLockMode::Type,
    work: impl FnOnce(*mut [Slot], *mut [u8]) -> Option<T>,
) -> Option<T> {
    let was_held = IS_HELD.swap(true, Relaxed);
    assert!(!was_held, "the table of statements is in use");
    let _mark_free = Finally(|| IS_HELD.store(false, Relaxed));

    let lock = area().lock;
    let is_shared = !lock.is_null();
    // SAFETY: the lock is the area's own.
    if is_shared && !unsafe { acquire(lock, mode) } {
        return None;
    }
    let _release = Finally(|| {
        if is_shared {
            // SAFETY: the lock has been taken above.
            unsafe { pg_sys::LWLockRelease(lock) };
        }
    });

    let slot_count = setup().statements;
    // SAFETY: both arrays lie within the block's size.
    let first_slot = unsafe { AREA.load(Relaxed).add(1).cast::<Slot>() };
    // SAFETY: as above.
    let first_byte = unsafe { first_slot.add(slot_count).cast::<u8>() };
    let slots = slice_from_raw_parts_mut(first_slot, slot_count);
    let bytes = slice_from_raw_parts_mut(first_byte, slot_count * BYTES_PER_STATEMENT);
    work(slots, bytes)
}

/// Reads the table under a shared lock. `read` must not call PostgreSQL.
pub fn read_table<T>(read: impl FnOnce(Reader) -> Option<T>) -> Option<T> {
    locked(LWLockMode::LW_SHARED, |slots, bytes| {
        // SAFETY: the lock keeps writers out.
        let reader = unsafe { Reader::new(*area().fill.get(), &*slots, &*bytes) };
        read(reader)
    })
}

/// Changes the table under an exclusive lock. `change` must not call PostgreSQL.
pub fn change_table<T>(change: impl FnOnce(&mut Table) -> Option<T>) -> Option<T> {
    locked(LWLockMode::LW_EXCLUSIVE, |slots, bytes| {
        // SAFETY: the lock keeps all others out.
        let mut table = unsafe {
            Table { fill: &mut *area().fill.get(), slots: &mut *slots, bytes: &mut *bytes }
        };
        change(&mut table)
    })
}

/// The `shmem_request_hook`, which asks for the block and the lock.
#[pg_guard]
unsafe extern "C-unwind" fn request() {
    // SAFETY: this is the time for requests.
    unsafe {
        if let Some(next) = NEXT_REQUEST {
            pg_sys::ffi::pg_guard_ffi_boundary(|| next());
        }
        pg_sys::RequestAddinShmemSpace(size());
        pg_sys::RequestNamedLWLockTranche(NAME.as_ptr(), 1);
    }
}

/// The `shmem_startup_hook`, which makes the block and loads the saved table.
#[pg_guard]
unsafe extern "C-unwind" fn start_up() {
    // SAFETY: the postmaster runs this alone, at its start and after a crash, so the block is new.
    unsafe {
        if let Some(next) = NEXT_STARTUP {
            pg_sys::ffi::pg_guard_ffi_boundary(|| next());
        }
        let mut was_found = false;
        let block = pg_sys::ShmemInitStruct(NAME.as_ptr(), size(), &mut was_found);
        block.cast::<u8>().write_bytes(0, size());

        let area = block.cast::<Area>();
        let tranche = pg_sys::GetNamedLWLockTranche(NAME.as_ptr());
        (*area).lock = &raw mut (*tranche).lock;
        AREA.store(area, Relaxed);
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
