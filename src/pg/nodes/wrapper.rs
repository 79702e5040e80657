//! How PostgreSQL's pointers and lists become safe values.

use pgrx::pg_sys::{self, ListCell, NodeTag, Oid};
use std::ffi::{CStr, c_char, c_void};
use std::marker::PhantomData;

/// A safe form of a field or list cell of type `Raw`.
pub trait Wrap<Raw> {
    /// # Safety
    /// A pointer must be null or point to a live value of the type that `Self` stands for.
    unsafe fn wrap(raw: Raw) -> Self;
}

/// A field that is no pointer.
trait Plain {}

macro_rules! plain {
    ($($type:ty),+) => { $(impl Plain for $type {})+ };
}

plain!(bool, c_char, i16, i32, u32, f64, Oid, NodeTag);

impl<Raw: Plain, T: TryFrom<Raw>> Wrap<Raw> for T {
    unsafe fn wrap(raw: Raw) -> Self {
        T::try_from(raw).ok().expect("a field is out of range")
    }
}

/// A copy of a string. Null gives an empty one.
impl<Raw> Wrap<*mut Raw> for Vec<u8> {
    unsafe fn wrap(raw: *mut Raw) -> Self {
        // SAFETY: the caller's promise.
        let text = (!raw.is_null()).then(|| unsafe { CStr::from_ptr(raw.cast()) });
        text.unwrap_or_default().to_bytes().to_vec()
    }
}

/// Gives a wrapper a method for each field that qjoin reads. `name: Type = field` renames one.
macro_rules! fields {
    ($name:ident { $($method:ident: $type:ty $(= $field:ident)?),* $(,)? }) => {
        impl $name {$(
            pub fn $method(self) -> $type {
                let node = self.as_ptr();
                // SAFETY: the node is live, and so is all that its fields point to.
                unsafe { $crate::pg::nodes::wrapper::Wrap::wrap($crate::pg::nodes::wrapper::fields!(*node, $($field)? $method)) }
            }
        )*}
    };
    ($node:expr, $field:ident $($renamed:ident)?) => { $node.$field };
}

/// Declares wrappers, each as `Name = PostgreSQL's name(tag) { fields }`. Given a tag, wrapping checks it.
/// With `View of Base;` first, `base.view()` gives the wrapper that a node's tag stands for.
macro_rules! nodes {
    ($view:ident of $base:ident; $($(#[$doc:meta])* $name:ident $(= $raw:ident)?($tag:ident) $fields:tt)+) => {
        nodes! { $($(#[$doc])* $name $(= $raw)?($tag) $fields)+ }

        #[allow(dead_code)]
        pub enum $view { $($name($name),)+ Other }

        impl $base {
            pub fn view(self) -> $view {
                match self.tag() {
                    $(pgrx::pg_sys::NodeTag::$tag => $view::$name($name(self.0.cast())),)+
                    _ => $view::Other,
                }
            }
        }
    };
    (@raw $raw:ident $($renamed:ident)?) => { pgrx::pg_sys::$raw };
    ($($(#[$doc:meta])* $name:ident $(= $raw:ident)? $(($tag:ident))? { $($fields:tt)* })+) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, Hash)]
        pub struct $name(pub(in crate::pg) *mut nodes!(@raw $($raw)? $name));

        $crate::pg::nodes::wrapper::fields!($name { $($fields)* });

        #[allow(dead_code)]
        impl $name {
            pub fn as_ptr(self) -> *mut nodes!(@raw $($raw)? $name) {
                self.0
            }

            $(pub fn node(self) -> $crate::pg::nodes::parse::Expr {
                debug_assert!($crate::pg::nodes::parse::Expr(self.0.cast()).tag() == pgrx::pg_sys::NodeTag::$tag);
                $crate::pg::nodes::parse::Expr(self.0.cast())
            })?
        }

        impl<Raw> $crate::pg::nodes::wrapper::Wrap<*mut Raw> for $name {
            unsafe fn wrap(raw: *mut Raw) -> Self {
                assert!(!raw.is_null(), concat!("PostgreSQL gave a null ", stringify!($name)));
                $(let tag = $crate::pg::nodes::parse::Expr(raw.cast()).tag();
                assert!(tag == pgrx::pg_sys::NodeTag::$tag, concat!("a node is no ", stringify!($name)));)?
                Self(raw.cast())
            }
        }

        impl<Raw> $crate::pg::nodes::wrapper::Wrap<*mut Raw> for Option<$name> {
            unsafe fn wrap(raw: *mut Raw) -> Self {
                // SAFETY: the caller's promise.
                (!raw.is_null()).then(|| unsafe { $crate::pg::nodes::wrapper::Wrap::wrap(raw) })
            }
        }
    )+};
}

/// Gives a wrapper methods that pass its node to a function which takes any node, and changes none.
macro_rules! readers {
    ($name:ident { $($(#[$doc:meta])* $method:ident: $type:ty = $function:ident),+ $(,)? }) => {
        impl $name {$(
            $(#[$doc])*
            pub fn $method(self) -> $type {
                // SAFETY: the node is live, and the function raises an error for a tag that it does not expect.
                unsafe { $crate::pg::nodes::wrapper::Wrap::wrap(pgrx::pg_sys::$function(self.0.cast())) }
            }
        )+}
    };
}

pub(in crate::pg) use {fields, nodes, readers};

/// Allocates a zeroed node in the current memory context, like `makeNode`.
///
/// # Safety
/// `T` is the struct that the tag stands for.
pub unsafe fn make_node<T>(tag: NodeTag) -> *mut T {
    // SAFETY: every node begins with its tag, and palloc0 returns enough room or raises an error.
    unsafe {
        let node = pg_sys::palloc0(size_of::<T>());
        *node.cast() = tag;
        node.cast()
    }
}

/// `copyObject`.
///
/// # Safety
/// The node is null or live.
pub unsafe fn copy_node<T>(node: *mut T) -> *mut T {
    // SAFETY: the caller's promise.
    unsafe { pg_sys::copyObjectImpl(node.cast()) }.cast()
}

/// A `List`, as an iterator. It reads the cells afresh, so the list may grow meanwhile.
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

/// What a list can hold.
pub trait Item {
    const LIST: NodeTag;

    /// # Safety
    /// The cell is from a list with that tag, and a pointer is as for `Wrap::wrap`.
    unsafe fn read(cell: ListCell) -> Self;
}

macro_rules! items {
    ($($item:ty $(where $any:ident)?: $list:ident, $field:ident;)+) => {$(
        impl$(<$any: Wrap<*mut c_void>>)? Item for $item {
            const LIST: NodeTag = NodeTag::$list;

            unsafe fn read(cell: ListCell) -> Self {
                // SAFETY: the caller's promise.
                unsafe { Wrap::wrap(cell.$field) }
            }
        }
    )+};
}

items! {
    T where T: T_List, ptr_value;
    Oid: T_OidList, oid_value;
    i32: T_IntList, int_value;
}

impl<T: Item> Iterator for List<T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.nth(0)
    }

    fn nth(&mut self, skipped: usize) -> Option<T> {
        self.next = self.next.saturating_add(skipped).saturating_add(1);
        // SAFETY: the list is live, and the cell is within its length.
        (self.next <= self.len()).then(|| unsafe {
            assert!((*self.raw).type_ == T::LIST, "a list holds cells of another kind");
            T::read(*(*self.raw).elements.add(self.next - 1))
        })
    }
}

/// The item of an iterator that has exactly one.
pub fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}

/// A new `List` of pointers in the current memory context.
pub(in crate::pg) fn make_list<T>(items: impl IntoIterator<Item = *mut T>) -> *mut pg_sys::List {
    // SAFETY: lappend takes a null or live list, and only stores the pointer.
    let append = |list, item: *mut T| unsafe { pg_sys::lappend(list, item.cast()) };
    items.into_iter().fold(std::ptr::null_mut(), append)
}
