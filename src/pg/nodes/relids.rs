//! Sets of range table indexes: PostgreSQL's `Relids`.
//!
//! The tests read a `Bitmapset`'s words directly. They run in the innermost loops of a search, where
//! pgrx's guard around each call of a `bms_` function would cost more than the test itself.

use crate::pg::nodes::wrapper::Wrap;
use pgrx::pg_sys;

const BITS_PER_WORD: usize = 64;

/// No method changes a set. One that makes a set allocates it in the current memory context.
#[derive(Clone, Copy)]
pub struct Relids(pub(in crate::pg) *mut pg_sys::Bitmapset);

impl Wrap<*mut pg_sys::Bitmapset> for Relids {
    unsafe fn wrap(raw: *mut pg_sys::Bitmapset) -> Self {
        Self(raw)
    }
}

impl Relids {
    pub const EMPTY: Self = Self(std::ptr::null_mut());

    fn words(&self) -> &[u64] {
        if self.0.is_null() {
            return &[];
        }
        // SAFETY: a set that is not null is live, and ends in `nwords` words.
        unsafe {
            let set = &*self.0;
            set.words.as_slice(set.nwords as usize)
        }
    }

    /// A word past the set's end is 0.
    fn word(self, index: usize) -> u64 {
        self.words().get(index).copied().unwrap_or(0)
    }

    /// The members, in ascending order.
    pub fn iter(self) -> impl Iterator<Item = usize> {
        let words = (0..self.words().len()).map(move |index| self.word(index));
        qjoin_core::set::iter(words)
    }

    /// Before version 16, an empty set need not be null.
    pub fn is_empty(self) -> bool {
        self.words().iter().all(|&word| word == 0)
    }

    pub fn contains(self, relid: usize) -> bool {
        let word = self.word(relid / BITS_PER_WORD);
        let bit = 1 << (relid % BITS_PER_WORD);
        word & bit != 0
    }

    pub fn is_subset_of(self, other: Self) -> bool {
        for (index, word) in self.words().iter().enumerate() {
            if word & !other.word(index) != 0 {
                return false;
            }
        }
        true
    }

    pub fn overlaps(self, other: Self) -> bool {
        for (word, other_word) in self.words().iter().zip(other.words()) {
            if word & other_word != 0 {
                return true;
            }
        }
        false
    }

    pub fn union(self, other: Self) -> Self {
        // SAFETY: both sets are null or live, and neither is changed.
        Self(unsafe { pg_sys::bms_union(self.0, other.0) })
    }
}

impl FromIterator<usize> for Relids {
    fn from_iter<I: IntoIterator<Item = usize>>(relids: I) -> Self {
        let mut set = std::ptr::null_mut();
        for relid in relids {
            // SAFETY: the set is null or this function's own.
            set = unsafe { pg_sys::bms_add_member(set, relid as i32) };
        }
        Self(set)
    }
}

/// The union of the sets.
impl FromIterator<Relids> for Relids {
    fn from_iter<I: IntoIterator<Item = Relids>>(sets: I) -> Self {
        sets.into_iter().fold(Self::EMPTY, Self::union)
    }
}

impl PartialEq for Relids {
    fn eq(&self, other: &Self) -> bool {
        self.is_subset_of(*other) && other.is_subset_of(*self)
    }
}
