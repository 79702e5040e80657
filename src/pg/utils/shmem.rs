//! qjoin's counters and its table of statements: shared if the postmaster loads qjoin, and otherwise the
//! backend's own. All zeros is the empty state.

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

const NAME: &CStr = c"qjoin";
pub const EVENT_COUNTERS: usize = 32;
pub const PIN_COUNTERS: usize = 16_384;
/// For the text and the plans of an average statement.
const BYTES_PER_STATEMENT: usize = 2048;

/// The table's slots follow it, and then its bytes.
pub struct Area {
    /// For `qjoin.stats`.
    pub events: [[AtomicU64; 2]; EVENT_COUNTERS],
    pub pin_counters: [PinCounter; PIN_COUNTERS],
    /// A filter for statements that have a remembered plan.
    pub plan_hints: [AtomicU64; 64],
    fill: UnsafeCell<Fill>,
    /// Null if the area is not shared.
    lock: *mut LWLock,
}

pub struct PinCounter {
    pub tag: AtomicU64,
    pub uses: AtomicU64,
    pub last_at: AtomicI64,
}

/// The table's size, and how it outlives a restart.
pub struct Setup {
    pub statements: usize,
    pub load: fn(),
    pub save: fn(),
}

static SETUP: OnceLock<Setup> = OnceLock::new();
static AREA: AtomicPtr<Area> = AtomicPtr::new(null_mut());
static IS_HELD: AtomicBool = AtomicBool::new(false);

hooks! {
    shmem_request_hook = request, then NEXT_REQUEST: shmem_request_hook_type;
    shmem_startup_hook = start_up, then NEXT_STARTUP: shmem_startup_hook_type;
}

fn setup() -> &'static Setup {
    SETUP.get().expect("the library has been loaded")
}

fn size() -> usize {
    size_of::<Area>() + setup().statements * (size_of::<Slot>() + BYTES_PER_STATEMENT)
}

pub fn area() -> &'static Area {
    // SAFETY: zeros are a valid area, and it is never freed. Pages that stay zero take no memory.
    unsafe {
        if AREA.load(Relaxed).is_null() {
            let layout = Layout::from_size_align_unchecked(size(), align_of::<Area>());
            AREA.store(std::alloc::alloc_zeroed(layout).cast(), Relaxed);
        }
        AREA.load(Relaxed).as_ref().expect("out of memory")
    }
}

/// Runs `work` on the table's two arrays, under its lock. That fails only in the postmaster, which cannot
/// wait. There the holder is a backend that has died.
fn locked<T>(
    mode: LWLockMode::Type,
    work: impl FnOnce(*mut [Slot], *mut [u8]) -> Option<T>,
) -> Option<T> {
    assert!(!IS_HELD.swap(true, Relaxed), "the table of statements is in use");
    let _held = Finally(|| IS_HELD.store(false, Relaxed));
    let (lock, count) = (area().lock, setup().statements);
    // SAFETY: the lock is the area's own, and the arrays lie within its size.
    unsafe {
        if !lock.is_null() && pg_sys::IsUnderPostmaster {
            pg_sys::LWLockAcquire(lock, mode);
        } else if !lock.is_null() {
            pg_sys::LWLockConditionalAcquire(lock, mode).then_some(())?;
        }
        let _release = (!lock.is_null()).then(|| Finally(|| pg_sys::LWLockRelease(lock)));
        let slots = AREA.load(Relaxed).add(1).cast::<Slot>();
        let bytes = slice_from_raw_parts_mut(slots.add(count).cast(), count * BYTES_PER_STATEMENT);
        work(slice_from_raw_parts_mut(slots, count), bytes)
    }
}

/// `read` must not call PostgreSQL.
pub fn read_table<T>(read: impl FnOnce(Reader) -> Option<T>) -> Option<T> {
    // SAFETY: the lock keeps writers out.
    locked(LWLockMode::LW_SHARED, |slots, bytes| unsafe {
        read(Reader::new(*area().fill.get(), &*slots, &*bytes))
    })
}

/// `change` must not call PostgreSQL.
pub fn change_table<T>(change: impl FnOnce(&mut Table) -> Option<T>) -> Option<T> {
    // SAFETY: the lock keeps all others out.
    locked(LWLockMode::LW_EXCLUSIVE, |slots, bytes| unsafe {
        change(&mut Table { fill: &mut *area().fill.get(), slots: &mut *slots, bytes: &mut *bytes })
    })
}

/// Called once, when the library is loaded.
pub fn set_up(setup: Setup) {
    SETUP.get_or_init(|| setup);
    if is_preloading() {
        install();
    }
}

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

#[pg_guard]
unsafe extern "C-unwind" fn start_up() {
    // SAFETY: the postmaster runs this alone, at its start and after a crash.
    unsafe {
        if let Some(next) = NEXT_STARTUP {
            pg_sys::ffi::pg_guard_ffi_boundary(|| next());
        }
        let area = pg_sys::ShmemInitStruct(NAME.as_ptr(), size(), &mut false).cast::<Area>();
        area.cast::<u8>().write_bytes(0, size());
        (*area).lock = &raw mut (*pg_sys::GetNamedLWLockTranche(NAME.as_ptr())).lock;
        AREA.store(area, Relaxed);
        pg_sys::on_shmem_exit(Some(shut_down), 0.into());
    }
    (setup().load)();
}

#[pg_guard]
unsafe extern "C-unwind" fn shut_down(exit_code: c_int, _argument: pg_sys::Datum) {
    if exit_code == 0 {
        (setup().save)();
    }
}
