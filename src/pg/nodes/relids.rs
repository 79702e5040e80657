//! Sets of range table indexes.

use crate::pg::nodes::wrapper::Wrap;
use pgrx::pg_sys;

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
        // SAFETY: a set is null when empty, and otherwise ends in `nwords` words.
        unsafe { self.0.as_ref().map_or(&[], |set| set.words.as_slice(set.nwords as usize)) }
    }

    fn word(self, index: usize) -> u64 {
        self.words().get(index).copied().unwrap_or(0)
    }

    pub fn iter(self) -> impl Iterator<Item = usize> {
        qjoin_core::set::iter((0..self.words().len()).map(move |index| self.word(index)))
    }

    pub fn is_empty(self) -> bool {
        self.words().iter().all(|&word| word == 0)
    }

    pub fn contains(self, index: usize) -> bool {
        self.word(index / 64) >> (index % 64) & 1 == 1
    }

    pub fn is_subset_of(self, other: Self) -> bool {
        self.words().iter().enumerate().all(|(index, word)| word & !other.word(index) == 0)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.words().iter().zip(other.words()).any(|(own, other)| own & other != 0)
    }

    pub fn union(self, other: Self) -> Self {
        // SAFETY: both sets are null or live, and neither is changed.
        Self(unsafe { pg_sys::bms_union(self.0, other.0) })
    }
}

impl FromIterator<usize> for Relids {
    fn from_iter<I: IntoIterator<Item = usize>>(relids: I) -> Self {
        // SAFETY: the set is null or this function's own.
        let add = |set, relid: usize| unsafe { pg_sys::bms_add_member(set, relid as i32) };
        Self(relids.into_iter().fold(std::ptr::null_mut(), add))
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
