//! How PostgreSQL's pointers and lists become safe values.
//!
//! A wrapper is a copyable pointer to a node, with a method for each field that qjoin reads. The
//! macros [`nodes!`] and [`fields!`] declare them. They are macros so that no field can be read
//! without the checks of [`Wrap`]: that a pointer is not null, that a node has the expected tag, and
//! that a number fits its type.

use pgrx::pg_sys::{self, ListCell, NodeTag, Oid};
use std::ffi::{CStr, c_char, c_void};
use std::marker::PhantomData;

/// A safe form of a field or list cell of type `Raw`.
pub trait Wrap<Raw> {
    /// # Safety
    /// A pointer must be null or point to a live value of the type that `Self` stands for.
    unsafe fn wrap(raw: Raw) -> Self;
}

/// The type of a field that is no pointer.
trait Plain {}

impl Plain for bool {}
impl Plain for c_char {}
impl Plain for i16 {}
impl Plain for i32 {}
impl Plain for u32 {}
impl Plain for f64 {}
impl Plain for Oid {}
impl Plain for NodeTag {}

/// A plain field may be read as any type that holds its value, such as an `Index` as `usize`.
impl<Raw: Plain, T: TryFrom<Raw>> Wrap<Raw> for T {
    unsafe fn wrap(raw: Raw) -> Self {
        T::try_from(raw).ok().expect("a field is out of range")
    }
}

/// A C string is read as a copy of its bytes. Null gives an empty one.
impl<Raw> Wrap<*mut Raw> for Vec<u8> {
    unsafe fn wrap(raw: *mut Raw) -> Self {
        if raw.is_null() {
            return Vec::new();
        }
        // SAFETY: the caller's promise, and the pointer is not null.
        let text = unsafe { CStr::from_ptr(raw.cast()) };
        text.to_bytes().to_vec()
    }
}

/// Gives a wrapper a method for each field that qjoin reads. The wrapper must have `as_ptr`.
///
/// ```text
/// fields!(Rel {
///     rows: f64,                   // rel.rows() reads the field `rows`
///     target: Target = reltarget,  // rel.target() reads the field `reltarget`
/// });
/// ```
macro_rules! fields {
    ($wrapper:ident {
        $($(#[$doc:meta])* $method:ident: $type:ty $(= $field:ident)?),* $(,)?
    }) => {
        impl $wrapper {$(
            $(#[$doc])*
            pub fn $method(self) -> $type {
                use $crate::pg::nodes::wrapper::{self, Wrap};
                let node = self.as_ptr();
                // SAFETY: the node is live, and so is all that its fields point to.
                unsafe { Wrap::wrap(wrapper::fields!(@read node, $($field)? $method)) }
            }
        )*}
    };

    // Reads the first name that it is given: the field's if there is one, or else the method's.
    (@read $node:ident, $field:ident $($unused:ident)?) => { (*$node).$field };
}

/// Declares wrappers.
///
/// ```text
/// nodes! {
///     Cte = CommonTableExpr(T_CommonTableExpr) { name: Vec<u8> = ctename }
/// }
/// ```
///
/// This makes `Cte` a pointer to a `CommonTableExpr`, with fields as in [`fields!`]. The struct's
/// name may be left out if it is the wrapper's. If a tag is given, wrapping a pointer checks it,
/// and `node()` gives the same node as an `Expr`. A field of type `Cte` must not be null, whereas one
/// of type `Option<Cte>` may be.
///
/// If the list begins with `View of Expr;`, it also declares the enum `View`, which has a variant
/// for each of the wrappers. `match expr.view()` then takes the place of `switch (nodeTag(expr))`
/// and its casts.
macro_rules! nodes {
    // A list of wrappers with an enum over them.
    (
        $view:ident of $base:ident;
        $($(#[$doc:meta])* $wrapper:ident $(= $struct:ident)?($tag:ident) $fields:tt)+
    ) => {
        nodes! { $($(#[$doc])* $wrapper $(= $struct)?($tag) $fields)+ }

        #[allow(dead_code)]
        pub enum $view {
            $($wrapper($wrapper),)+
            Other,
        }

        impl $base {
            /// The wrapper that this node's tag stands for.
            pub fn view(self) -> $view {
                match self.tag() {
                    $(pgrx::pg_sys::NodeTag::$tag => $view::$wrapper($wrapper(self.0.cast())),)+
                    _ => $view::Other,
                }
            }
        }
    };

    // Takes the first name that it is given: the struct's if there is one, or else the wrapper's.
    (@struct $struct:ident $($unused:ident)?) => { pgrx::pg_sys::$struct };

    // A plain list of wrappers.
    ($(
        $(#[$doc:meta])* $wrapper:ident $(= $struct:ident)? $(($tag:ident))? { $($fields:tt)* }
    )+) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, Hash)]
        pub struct $wrapper(pub(in crate::pg) *mut nodes!(@struct $($struct)? $wrapper));

        $crate::pg::nodes::wrapper::fields!($wrapper { $($fields)* });

        #[allow(dead_code)]
        impl $wrapper {
            pub fn as_ptr(self) -> *mut nodes!(@struct $($struct)? $wrapper) {
                self.0
            }

            $(
                pub fn node(self) -> $crate::pg::nodes::parse::Expr {
                    let node = $crate::pg::nodes::parse::Expr(self.0.cast());
                    debug_assert!(node.tag() == pgrx::pg_sys::NodeTag::$tag);
                    node
                }
            )?
        }

        impl<Raw> $crate::pg::nodes::wrapper::Wrap<*mut Raw> for $wrapper {
            unsafe fn wrap(raw: *mut Raw) -> Self {
                assert!(!raw.is_null(), concat!("PostgreSQL gave a null ", stringify!($wrapper)));
                $(
                    let node = $crate::pg::nodes::parse::Expr(raw.cast());
                    let has_tag = node.tag() == pgrx::pg_sys::NodeTag::$tag;
                    assert!(has_tag, concat!("a node is no ", stringify!($wrapper)));
                )?
                Self(raw.cast())
            }
        }

        impl<Raw> $crate::pg::nodes::wrapper::Wrap<*mut Raw> for Option<$wrapper> {
            unsafe fn wrap(raw: *mut Raw) -> Self {
                if raw.is_null() {
                    return None;
                }
                // SAFETY: the caller's promise.
                Some(unsafe { $crate::pg::nodes::wrapper::Wrap::wrap(raw) })
            }
        }
    )+};
}

pub(in crate::pg) use {fields, nodes};

/// Allocates a zeroed node in the current memory context, like `makeNode`.
///
/// # Safety
/// `T` is the struct that the tag stands for.
pub unsafe fn make_node<T>(tag: NodeTag) -> *mut T {
    // SAFETY: every node begins with its tag, and palloc0 returns enough room or raises an error.
    unsafe {
        let node = pg_sys::palloc0(size_of::<T>());
        *node.cast::<NodeTag>() = tag;
        node.cast()
    }
}

/// `copyObject`: a deep copy in the current memory context.
///
/// # Safety
/// The node is null or live.
pub unsafe fn copy_node<T>(node: *mut T) -> *mut T {
    // SAFETY: the caller's promise.
    let copy = unsafe { pg_sys::copyObjectImpl(node.cast()) };
    copy.cast()
}

/// A `List`, as an iterator. Like `foreach`, it reads the cells afresh at each step, so the list may
/// grow meanwhile. A `List<()>` may hold anything, and can only be counted.
#[derive(Clone)]
pub struct List<T> {
    raw: *mut pg_sys::List,
    /// The position of the cell that `next` will read.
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

    /// The length of the whole list, however much of it has been read.
    pub fn len(&self) -> usize {
        if self.raw.is_null() {
            return 0;
        }
        // SAFETY: a list that is not NIL is live.
        unsafe { (*self.raw).length as usize }
    }

    pub fn is_empty(&self) -> bool {
        self.raw.is_null()
    }
}

/// What a list can hold.
pub trait Item {
    /// The tag of a list of such items.
    const LIST: NodeTag;

    /// # Safety
    /// The cell is from a list with that tag, and a pointer is as for `Wrap::wrap`.
    unsafe fn read(cell: ListCell) -> Self;
}

/// `lfirst`.
impl<T: Wrap<*mut c_void>> Item for T {
    const LIST: NodeTag = NodeTag::T_List;

    unsafe fn read(cell: ListCell) -> Self {
        // SAFETY: the caller's promise.
        unsafe { T::wrap(cell.ptr_value) }
    }
}

/// `lfirst_oid`.
impl Item for Oid {
    const LIST: NodeTag = NodeTag::T_OidList;

    unsafe fn read(cell: ListCell) -> Self {
        // SAFETY: the caller's promise.
        unsafe { cell.oid_value }
    }
}

/// `lfirst_int`.
impl Item for i32 {
    const LIST: NodeTag = NodeTag::T_IntList;

    unsafe fn read(cell: ListCell) -> Self {
        // SAFETY: the caller's promise.
        unsafe { cell.int_value }
    }
}

impl<T: Item> Iterator for List<T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.nth(0)
    }

    /// Goes straight to the cell, like `list_nth`.
    fn nth(&mut self, skipped: usize) -> Option<T> {
        let position = self.next.saturating_add(skipped);
        self.next = position.saturating_add(1);
        if position >= self.len() {
            return None;
        }
        // SAFETY: the list is live, the cell is within its length, and its kind is checked.
        unsafe {
            assert!((*self.raw).type_ == T::LIST, "a list holds cells of another kind");
            let cell = *(*self.raw).elements.add(position);
            Some(T::read(cell))
        }
    }
}

/// The item of an iterator that has exactly one.
pub fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    let first = items.next()?;
    if items.next().is_some() {
        return None;
    }
    Some(first)
}

/// A new `List` of pointers in the current memory context.
pub(in crate::pg) fn make_list<T>(items: impl IntoIterator<Item = *mut T>) -> *mut pg_sys::List {
    let mut list = std::ptr::null_mut();
    for item in items {
        // SAFETY: the list is NIL or this function's own, and `lappend` only stores the pointer.
        list = unsafe { pg_sys::lappend(list, item.cast()) };
    }
    list
}
