//! How PostgreSQL's pointers, lists and bitmap sets become safe values.

use pgrx::pg_sys;
use std::ffi::c_void;
use std::marker::PhantomData;

/// A safe form of a field or list cell of type `Raw`.
pub trait Wrap<Raw> {
    /// # Safety
    /// A pointer must be null or point to a live value of the type that `Self` stands for.
    unsafe fn wrap(raw: Raw) -> Self;
}

macro_rules! plain_fields {
    ($($type:ty),+) => {$(
        impl Wrap<$type> for $type {
            unsafe fn wrap(raw: $type) -> Self {
                raw
            }
        }
    )+};
}

plain_fields!(bool, i16, i32, u32, f64, pg_sys::Oid, pg_sys::NodeTag);

/// Declares a wrapper for a node type, with a method for each field that qjoin reads. Given a tag,
/// wrapping checks it. Paths, plans and expressions have many tags, which their casts check.
macro_rules! node {
    ($(#[$doc:meta])* $name:ident($raw:ident $(, $tag:ident)?) { $($method:ident: $type:ty = $field:ident,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, Hash)]
        pub struct $name(pub(in crate::pg) *mut pg_sys::$raw);

        impl $name {
            #[allow(dead_code)]
            pub fn as_ptr(self) -> *mut pg_sys::$raw {
                self.0
            }
        }

        impl $name {$(
            pub fn $method(self) -> $type {
                // SAFETY: the node is live, and so is all that its fields point to.
                unsafe { $crate::pg::nodes::wrapper::Wrap::wrap((*self.0).$field) }
            }
        )*}

        impl<Raw> $crate::pg::nodes::wrapper::Wrap<*mut Raw> for $name {
            unsafe fn wrap(raw: *mut Raw) -> Self {
                assert!(!raw.is_null(), concat!("PostgreSQL gave a null ", stringify!($raw)));
                $(
                    // SAFETY: the caller's promise that it is live, and every node begins with its tag.
                    let tag = unsafe { *raw.cast::<pg_sys::NodeTag>() };
                    assert!(tag == pg_sys::NodeTag::$tag, concat!("a node is no ", stringify!($raw)));
                )?
                Self(raw.cast())
            }
        }

        impl<Raw> $crate::pg::nodes::wrapper::Wrap<*mut Raw> for Option<$name> {
            unsafe fn wrap(raw: *mut Raw) -> Self {
                // SAFETY: the caller's promise.
                (!raw.is_null()).then(|| unsafe { $crate::pg::nodes::wrapper::Wrap::wrap(raw) })
            }
        }
    };
}

pub(in crate::pg) use node;

/// Allocates a zeroed node in the current memory context, like `makeNode`.
pub fn make_node<T>(tag: pg_sys::NodeTag) -> *mut T {
    // SAFETY: every node begins with its tag, and palloc0 returns enough room or raises an error.
    unsafe {
        let node = pg_sys::palloc0(size_of::<T>());
        *node.cast() = tag;
        node.cast()
    }
}

/// A `List` of pointers, as an iterator. It reads the cells afresh, so the list may grow meanwhile.
/// A `List<()>` may hold anything, and can only be counted.
#[derive(Clone)]
pub struct List<T> {
    raw: *mut pg_sys::List,
    next: usize,
    item: PhantomData<T>,
}

impl<T> Wrap<*mut pg_sys::List> for List<T> {
    unsafe fn wrap(raw: *mut pg_sys::List) -> Self {
        Self { raw, next: 0, item: PhantomData }
    }
}

impl<T> List<T> {
    pub fn as_ptr(&self) -> *mut pg_sys::List {
        self.raw
    }

    pub fn len(&self) -> usize {
        // SAFETY: a list is null when empty, and live otherwise.
        unsafe { self.raw.as_ref() }.map_or(0, |list| list.length as usize)
    }

    pub fn is_empty(&self) -> bool {
        self.raw.is_null()
    }
}

impl<T: Wrap<*mut c_void>> Iterator for List<T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        (self.next < self.len()).then(|| {
            self.next += 1;
            // SAFETY: the cell is within the list's length, and a list with this tag holds pointers.
            unsafe {
                assert!((*self.raw).type_ == pg_sys::NodeTag::T_List, "a list holds no pointers");
                T::wrap((*(*self.raw).elements.add(self.next - 1)).ptr_value)
            }
        })
    }
}

/// # Safety
/// The list is null or holds OIDs, and outlives the result.
pub(in crate::pg) unsafe fn oids(list: *mut pg_sys::List) -> impl Iterator<Item = pg_sys::Oid> {
    // SAFETY: the caller's promise.
    unsafe {
        let length = list.as_ref().map_or(0, |list| list.length as usize);
        (0..length).map(move |at| (*(*list).elements.add(at)).oid_value)
    }
}

/// A new `List` of pointers in the current memory context.
pub(in crate::pg) fn make_list<T>(items: impl IntoIterator<Item = *mut T>) -> *mut pg_sys::List {
    // SAFETY: lappend takes a null or live list, and only stores the pointer.
    items
        .into_iter()
        .fold(std::ptr::null_mut(), |list, item| unsafe { pg_sys::lappend(list, item.cast()) })
}

/// A set of range table indexes.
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
