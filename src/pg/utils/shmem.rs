//! qjoin's counters and its memory of rescues: shared if the postmaster loads qjoin, and otherwise the
//! backend's own. All zeros is the empty state.

use pgrx::pg_guard;
use pgrx::pg_sys::{self, LWLock, LWLockMode, TimestampTz};
use std::cell::UnsafeCell;
use std::ffi::CStr;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicI64, AtomicPtr, AtomicU64, Ordering::Relaxed};

const NAME: &CStr = c"qjoin";
pub const COUNTERS: usize = 64;
pub const PIN_COUNTERS: usize = 16_384;
pub const RESCUE_SLOTS: usize = 128;

pub struct Area {
    /// For `qjoin.stats`.
    pub counters: [AtomicU64; COUNTERS],
    pub pin_counters: [PinCounter; PIN_COUNTERS],
    /// A bit for the `hint` of each slot whose plan is in use, so that most statements take no lock.
    pub rescue_hints: [AtomicU64; 64],
    rescues: UnsafeCell<[RescueSlot; RESCUE_SLOTS]>,
    /// Null if the area is not shared.
    lock: *mut LWLock,
}

pub struct PinCounter {
    pub tag: AtomicU64,
    pub uses: AtomicU64,
    pub last_at: AtomicI64,
}

/// What the races of one role's statement have shown.
pub struct RescueSlot {
    pub database: pg_sys::Oid,
    pub role: pg_sys::Oid,
    pub key: [u8; 16],
    pub hint: u16,
    /// Whether later runs start with `plan`.
    pub is_in_use: bool,
    /// A hash of the values that it was last raced for.
    pub values: u64,
    pub raced_at: TimestampTz,
    /// What the plan took that won that race.
    pub winner_ms: f64,
    pub rescues: i64,
    pub rescued_at: TimestampTz,
    pub abandoned_ms: f64,
    pub run_ms: f64,
    pub query: Text<16_384>,
    pub plan: Text<4096>,
}

pub struct Text<const ROOM: usize> {
    length: usize,
    bytes: [u8; ROOM],
}

impl<const ROOM: usize> Text<ROOM> {
    /// Text that does not fit is left out, since a part of it would mean something else.
    pub fn set(&mut self, text: &[u8]) {
        self.length = if text.len() <= ROOM { text.len() } else { 0 };
        self.bytes[..self.length].copy_from_slice(&text[..self.length]);
    }

    pub fn get(&self) -> Option<&[u8]> {
        (self.length > 0).then(|| &self.bytes[..self.length])
    }
}

static AREA: AtomicPtr<Area> = AtomicPtr::new(null_mut());
static mut NEXT_REQUEST: pg_sys::shmem_request_hook_type = None;
static mut NEXT_STARTUP: pg_sys::shmem_startup_hook_type = None;

pub fn area() -> &'static Area {
    // SAFETY: zeros are a valid area, and it is never freed. Pages that stay zero take no memory.
    unsafe {
        if AREA.load(Relaxed).is_null() {
            let layout = std::alloc::Layout::new::<Area>();
            AREA.store(std::alloc::alloc_zeroed(layout).cast(), Relaxed);
        }
        AREA.load(Relaxed).as_ref().expect("out of memory")
    }
}

impl Area {
    /// `read` must not call PostgreSQL.
    pub fn read_rescues<T>(&self, read: impl FnOnce(&[RescueSlot]) -> T) -> T {
        // SAFETY: the lock keeps writers out.
        self.locked(LWLockMode::LW_SHARED, || read(unsafe { &*self.rescues.get() }))
    }

    /// `change` must not call PostgreSQL.
    pub fn change_rescues(&self, change: impl FnOnce(&mut [RescueSlot])) {
        // SAFETY: the lock keeps all others out.
        self.locked(LWLockMode::LW_EXCLUSIVE, || change(unsafe { &mut *self.rescues.get() }));
    }

    fn locked<T>(&self, mode: LWLockMode::Type, work: impl FnOnce() -> T) -> T {
        struct Held(*mut LWLock);

        impl Drop for Held {
            fn drop(&mut self) {
                // SAFETY: it was taken below.
                unsafe { pg_sys::LWLockRelease(self.0) }
            }
        }

        let _held = (!self.lock.is_null()).then(|| {
            // SAFETY: the lock is the area's own.
            unsafe { pg_sys::LWLockAcquire(self.lock, mode) };
            Held(self.lock)
        });
        work()
    }
}

pub fn request_if_preloading() {
    // SAFETY: these are variables of the main thread.
    unsafe {
        if pg_sys::process_shared_preload_libraries_in_progress {
            NEXT_REQUEST = (&raw mut pg_sys::shmem_request_hook).replace(Some(request));
            NEXT_STARTUP = (&raw mut pg_sys::shmem_startup_hook).replace(Some(start_up));
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn request() {
    // SAFETY: this is the time for requests.
    unsafe {
        if let Some(next) = NEXT_REQUEST {
            pg_sys::ffi::pg_guard_ffi_boundary(|| next());
        }
        pg_sys::RequestAddinShmemSpace(size_of::<Area>());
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
        let mut exists = false;
        let area =
            pg_sys::ShmemInitStruct(NAME.as_ptr(), size_of::<Area>(), &mut exists).cast::<Area>();
        if !exists {
            area.write_bytes(0, 1);
            (*area).lock = &raw mut (*pg_sys::GetNamedLWLockTranche(NAME.as_ptr())).lock;
        }
        AREA.store(area, Relaxed);
    }
}
