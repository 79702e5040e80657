//! The table of statements: one of PostgreSQL's hash tables, whose entries point into one of its dynamic
//! shared areas. If the postmaster has not loaded qjoin, both are in the backend's own memory.
//!
//! An entry has two values of any length: a label, which never changes, and a record, which does.
//!
//! Locking, much as in `pg_stat_statements`:
//! - Adding or removing an entry takes the table's lock exclusively.
//! - Finding an entry, and reading its label, takes that lock shared.
//! - Reading or changing a record takes the entry's own lock too, unless the table's is held exclusively.
//!
//! The closures that run under those locks must not call PostgreSQL, or this table.

use crate::pg::utils::scoped::{Finally, in_memory};
use crate::pg::version;
use pgrx::pg_sys::HASHACTION::{HASH_ENTER, HASH_FIND, HASH_REMOVE};
use pgrx::pg_sys::LWLockMode::{LW_EXCLUSIVE, LW_SHARED};
use pgrx::pg_sys::{self, HASHCTL, HTAB, LWLock, LWLockMode, dsa_area, dsa_pointer};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::marker::PhantomData;
use std::ptr::null_mut;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// The room for the text and the plans of an average statement.
const BYTES_PER_ENTRY: usize = 2048;
/// The area keeps blocks of 64 kB for each of about 40 classes of size. This is room for a partly filled one
/// of each.
const SPARE_BYTES: usize = 3 << 20;
/// A full table drops one entry in this many at once, so that few insertions pay for finding them.
const EVICTED_ONE_IN: usize = 20;

/// One role's statement in one database. It has no padding, since the table hashes its bytes.
#[repr(C)]
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Key {
    pub database: u32,
    pub role: u32,
    /// The key that a pin of the statement has, in little-endian order.
    pub fingerprint: [u8; 16],
}

/// A copy of an entry.
#[derive(Serialize, Deserialize)]
pub struct Row<Label, Record> {
    pub key: Key,
    pub label: Label,
    pub record: Record,
}

/// How much a record is worth keeping. The least worth goes first.
pub type Worth<'a, Record> = &'a dyn Fn(&Record) -> f64;

#[repr(C)]
struct Entry {
    key: Key,
    lock: LWLock,
    label: Stored,
    record: Stored,
}

/// A serialised value in the area.
#[derive(Clone, Copy)]
struct Stored {
    pointer: dsa_pointer,
    length: usize,
    capacity: usize,
}

/// The start of the table's memory. The area follows it.
#[repr(C, align(64))]
struct Header {
    lock: LWLock,
    /// The sum of all values' capacities.
    bytes_taken: AtomicUsize,
}

/// A process's handles of the table. Backends inherit the postmaster's.
#[derive(Clone, Copy)]
pub struct Handles {
    header: *mut Header,
    hash: *mut HTAB,
    area: *mut dsa_area,
    most_entries: usize,
}

/// The bytes for the header and the area. Half of the values' own size again is for the gaps between them.
fn block_size(most_entries: usize) -> usize {
    size_of::<Header>() + most_entries * BYTES_PER_ENTRY * 3 / 2 + SPARE_BYTES
}

fn hash_description() -> HASHCTL {
    HASHCTL { keysize: size_of::<Key>(), entrysize: size_of::<Entry>(), ..HASHCTL::default() }
}

impl Handles {
    /// The shared memory that [`Handles::shared`] needs.
    pub fn shared_size(most_entries: usize) -> usize {
        // SAFETY: it only computes.
        let hash_size =
            unsafe { pg_sys::hash_estimate_size(most_entries as _, size_of::<Entry>()) };
        hash_size + block_size(most_entries)
    }

    /// Makes the table in shared memory. Its locks belong to this tranche.
    ///
    /// # Safety
    /// The postmaster has just made shared memory, with room for the table.
    pub unsafe fn shared(most_entries: usize, tranche: i32) -> Self {
        let flags = pg_sys::HASH_ELEM | pg_sys::HASH_BLOBS | pg_sys::HASH_FIXED_SIZE;
        let count = most_entries as _;
        let mut was_found = false;
        // SAFETY: the caller's promise.
        unsafe {
            let name = c"qjoin statements".as_ptr();
            let hash =
                pg_sys::ShmemInitHash(name, count, count, &mut hash_description(), flags as i32);
            let size = block_size(most_entries);
            let block = pg_sys::ShmemInitStruct(c"qjoin records".as_ptr(), size, &mut was_found);
            Self::in_block(block.cast(), hash, most_entries, tranche)
        }
    }

    /// Makes a table for this backend alone. Pages that it never uses take no memory.
    pub fn local(most_entries: usize) -> Self {
        let flags = pg_sys::HASH_ELEM | pg_sys::HASH_BLOBS;
        // Nobody can wait for these locks, so their tranche never shows.
        let tranche = pg_sys::BuiltinTrancheIds::LWTRANCHE_PER_SESSION_DSA as i32;
        // SAFETY: both lie in `TopMemoryContext`, and the block has room to be aligned.
        unsafe {
            let name = c"qjoin statements".as_ptr();
            let hash = pg_sys::hash_create(name, 16, &hash_description(), flags as i32);
            let size = block_size(most_entries) + align_of::<Header>();
            let block = pg_sys::MemoryContextAlloc(pg_sys::TopMemoryContext, size).cast::<u8>();
            let aligned = block.add(block.align_offset(align_of::<Header>()));
            Self::in_block(aligned.cast(), hash, most_entries, tranche)
        }
    }

    /// # Safety
    /// The block is unused, has `block_size` bytes, and is never freed.
    unsafe fn in_block(
        header: *mut Header,
        hash: *mut HTAB,
        most_entries: usize,
        tranche: i32,
    ) -> Self {
        let area_size = block_size(most_entries) - size_of::<Header>();
        // SAFETY: the caller's promise. With its limit the area never attaches to further memory, so its
        // handle stays valid in every child of this process.
        unsafe {
            pg_sys::LWLockInitialize(&raw mut (*header).lock, tranche);
            (&raw mut (*header).bytes_taken).write(AtomicUsize::new(0));
            let area = in_memory(pg_sys::TopMemoryContext, || {
                version::dsa_create_in_place(header.add(1).cast(), area_size, tranche)
            });
            pg_sys::dsa_set_size_limit(area, area_size);
            Self { header, hash, area, most_entries }
        }
    }

    fn bytes_taken(&self) -> &AtomicUsize {
        // SAFETY: the header is never freed.
        unsafe { &(*self.header).bytes_taken }
    }

    /// Runs `work` under the table's lock. That fails only in the postmaster, which cannot wait. If it finds
    /// the lock taken, the holder is a backend that has died.
    fn locked<T>(&self, mode: LWLockMode::Type, work: impl FnOnce() -> Option<T>) -> Option<T> {
        // SAFETY: the header is never freed, and its lock has been initialised.
        unsafe {
            let lock = &raw mut (*self.header).lock;
            if pg_sys::IsUnderPostmaster {
                pg_sys::LWLockAcquire(lock, mode);
            } else if !pg_sys::LWLockConditionalAcquire(lock, LW_EXCLUSIVE) {
                return None;
            }
            let _release = Finally(|| pg_sys::LWLockRelease(lock));
            work()
        }
    }

    /// # Safety
    /// The table is locked, and exclusively for any action but `HASH_FIND`.
    unsafe fn search(&self, key: &Key, action: pg_sys::HASHACTION::Type) -> Option<*mut Entry> {
        let key = std::ptr::from_ref(key).cast();
        // SAFETY: the caller's promise.
        let entry = unsafe { pg_sys::hash_search(self.hash, key, action, null_mut()) };
        if entry.is_null() { None } else { Some(entry.cast()) }
    }

    /// # Safety
    /// The table is locked for as long as the result is used.
    unsafe fn entries(&self) -> Vec<*mut Entry> {
        let mut entries = Vec::new();
        let mut scan = pg_sys::HASH_SEQ_STATUS::default();
        // SAFETY: the caller's promise, and the scan runs to its end.
        unsafe {
            pg_sys::hash_seq_init(&mut scan, self.hash);
            loop {
                let entry = pg_sys::hash_seq_search(&mut scan);
                if entry.is_null() {
                    return entries;
                }
                entries.push(entry.cast());
            }
        }
    }

    /// Copies bytes into the area, with room for `spare` more. `None` if it is full.
    fn store(&self, bytes: &[u8], spare: usize) -> Option<Stored> {
        let capacity = bytes.len() + spare;
        let flags = pg_sys::DSA_ALLOC_NO_OOM as i32;
        // SAFETY: the area has locks of its own.
        let pointer = unsafe { pg_sys::dsa_allocate_extended(self.area, capacity.max(1), flags) };
        if pointer == 0 {
            return None;
        }
        self.bytes_taken().fetch_add(capacity, Relaxed);
        let mut stored = Stored { pointer, length: 0, capacity };
        // SAFETY: nobody else knows the new value.
        unsafe { self.overwrite(&mut stored, bytes) };
        Some(stored)
    }

    /// # Safety
    /// Nobody else uses the value.
    unsafe fn overwrite(&self, stored: &mut Stored, bytes: &[u8]) {
        assert!(bytes.len() <= stored.capacity);
        // SAFETY: the caller's promise, and the bytes fit.
        unsafe {
            let address = pg_sys::dsa_get_address(self.area, stored.pointer).cast::<u8>();
            address.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        }
        stored.length = bytes.len();
    }

    /// # Safety
    /// Nobody changes the value meanwhile.
    unsafe fn load<T: DeserializeOwned>(&self, stored: Stored) -> Option<T> {
        // SAFETY: the caller's promise, and that many bytes have been written.
        let bytes = unsafe {
            let address = pg_sys::dsa_get_address(self.area, stored.pointer).cast::<u8>();
            std::slice::from_raw_parts(address, stored.length)
        };
        postcard::from_bytes(bytes).ok()
    }

    /// # Safety
    /// Nobody uses the value again.
    unsafe fn free(&self, stored: Stored) {
        self.bytes_taken().fetch_sub(stored.capacity, Relaxed);
        // SAFETY: the caller's promise.
        unsafe { pg_sys::dsa_free(self.area, stored.pointer) }
    }

    /// # Safety
    /// The table is locked exclusively, and has this entry.
    unsafe fn remove(&self, entry: *mut Entry) {
        // SAFETY: the caller's promise.
        unsafe {
            self.free((*entry).label);
            self.free((*entry).record);
            let key = (*entry).key;
            self.search(&key, HASH_REMOVE);
        }
    }
}

/// Runs `work` under an entry's own lock.
///
/// # Safety
/// The table is locked, and has this entry.
unsafe fn with_entry<T>(entry: *mut Entry, mode: LWLockMode::Type, work: impl FnOnce() -> T) -> T {
    // SAFETY: the caller's promise.
    unsafe {
        let lock = &raw mut (*entry).lock;
        pg_sys::LWLockAcquire(lock, mode);
        let _release = Finally(|| pg_sys::LWLockRelease(lock));
        work()
    }
}

/// A record's counters take more bytes as they grow. This much room spares most changes a new allocation.
const RECORD_SPARE: usize = 64;

/// The area has no room for a value.
struct Full;

/// The table, with the types of its values.
pub struct SharedTable<Label, Record> {
    handles: Handles,
    types: PhantomData<(Label, Record)>,
}

impl<Label, Record> SharedTable<Label, Record>
where
    Label: Serialize + DeserializeOwned,
    Record: Serialize + DeserializeOwned,
{
    pub fn new(handles: Handles) -> Self {
        Self { handles, types: PhantomData }
    }

    /// A copy of an entry's record.
    pub fn record(&self, key: &Key) -> Option<Record> {
        let table = &self.handles;
        // SAFETY: both locks are held.
        table.locked(LW_SHARED, || unsafe {
            let entry = table.search(key, HASH_FIND)?;
            with_entry(entry, LW_SHARED, || table.load((*entry).record))
        })
    }

    /// Copies of the entries whose keys `is_wanted` accepts.
    pub fn rows(&self, is_wanted: impl Fn(&Key) -> bool) -> Vec<Row<Label, Record>> {
        let table = &self.handles;
        // SAFETY: both locks are held.
        let rows = table.locked(LW_SHARED, || unsafe {
            let mut rows = Vec::new();
            for entry in table.entries() {
                let key = (*entry).key;
                if is_wanted(&key) {
                    let label = table.load((*entry).label)?;
                    let record = with_entry(entry, LW_SHARED, || table.load((*entry).record))?;
                    rows.push(Row { key, label, record });
                }
            }
            Some(rows)
        });
        rows.unwrap_or_default()
    }

    /// Changes an entry's record. `None` if there is no such entry.
    ///
    /// If the changed record finds no room, `change` is called again, on the record as it is by then.
    pub fn change<T>(
        &self,
        key: &Key,
        worth: Worth<Record>,
        mut change: impl FnMut(&mut Record) -> T,
    ) -> Option<T> {
        let table = &self.handles;
        loop {
            // SAFETY: both locks are held.
            let changed = table.locked(LW_SHARED, || unsafe {
                let entry = table.search(key, HASH_FIND)?;
                with_entry(entry, LW_EXCLUSIVE, || self.change_entry(entry, &mut change))
            })?;
            match changed {
                Ok(result) => return Some(result),
                // SAFETY: the lock is held. Each round removes an entry, at last the one that is to change.
                Err(Full) => table.locked(LW_EXCLUSIVE, || unsafe { self.evict(worth) })?,
            }
        }
    }

    /// # Safety
    /// The table is locked, and the entry exclusively.
    unsafe fn change_entry<T>(
        &self,
        entry: *mut Entry,
        change: &mut impl FnMut(&mut Record) -> T,
    ) -> Option<Result<T, Full>> {
        let table = &self.handles;
        // SAFETY: the caller's promise.
        unsafe {
            let stored = &mut (*entry).record;
            let mut record = table.load(*stored)?;
            let result = change(&mut record);
            let bytes = postcard::to_extend(&record, Vec::with_capacity(stored.capacity)).ok()?;
            if bytes.len() <= stored.capacity {
                table.overwrite(stored, &bytes);
                return Some(Ok(result));
            }
            let Some(larger) = table.store(&bytes, RECORD_SPARE) else { return Some(Err(Full)) };
            table.free(std::mem::replace(stored, larger));
            Some(Ok(result))
        }
    }

    /// Adds an entry, unless the table has one with that key. Makes room for it by dropping others.
    pub fn insert(&self, row: &Row<Label, Record>, worth: Worth<Record>) {
        let table = &self.handles;
        let Ok(label) = postcard::to_allocvec(&row.label) else { return };
        let Ok(record) = postcard::to_allocvec(&row.record) else { return };
        // SAFETY: the lock is held.
        table.locked(LW_EXCLUSIVE, || unsafe {
            if table.search(&row.key, HASH_FIND).is_none() {
                while self.add_entry(&row.key, &label, &record).is_err() {
                    self.evict(worth)?;
                }
            }
            Some(())
        });
    }

    /// # Safety
    /// The table is locked exclusively, and lacks the key.
    unsafe fn add_entry(&self, key: &Key, label: &[u8], record: &[u8]) -> Result<(), Full> {
        let table = &self.handles;
        // SAFETY: the caller's promise. The entry is complete before the lock is released.
        unsafe {
            let count = pg_sys::hash_get_num_entries(table.hash) as usize;
            let bytes = table.bytes_taken().load(Relaxed) + label.len() + record.len();
            if count >= table.most_entries || bytes > table.most_entries * BYTES_PER_ENTRY {
                return Err(Full);
            }

            let label = table.store(label, 0).ok_or(Full)?;
            let Some(record) = table.store(record, RECORD_SPARE) else {
                table.free(label);
                return Err(Full);
            };
            // A shared table has had memory for all its entries from the start, so this raises no error.
            let entry = table.search(key, HASH_ENTER).ok_or(Full)?;
            pg_sys::LWLockInitialize(&raw mut (*entry).lock, (*table.header).lock.tranche.into());
            (*entry).label = label;
            (*entry).record = record;
            Ok(())
        }
    }

    /// Drops the entries of least worth. `None` if there are none.
    ///
    /// # Safety
    /// The table is locked exclusively.
    unsafe fn evict(&self, worth: Worth<Record>) -> Option<()> {
        let table = &self.handles;
        // SAFETY: the caller's promise. Removing an entry does not move the others.
        unsafe {
            let mut ranked = Vec::new();
            for entry in table.entries() {
                ranked.push((worth(&table.load((*entry).record)?), entry));
            }
            if ranked.is_empty() {
                return None;
            }
            ranked.sort_unstable_by(|(one, _), (other, _)| one.total_cmp(other));
            ranked.truncate(ranked.len().div_ceil(EVICTED_ONE_IN));
            for (_, entry) in ranked {
                table.remove(entry);
            }
        }
        Some(())
    }

    pub fn remove(&self, key: &Key) {
        let table = &self.handles;
        // SAFETY: the lock is held.
        table.locked(LW_EXCLUSIVE, || unsafe {
            table.remove(table.search(key, HASH_FIND)?);
            Some(())
        });
    }
}
