//! Walks over expressions.

use crate::pg::nodes::wrapper::Wrap;
use crate::pg::nodes::{Expr, Query};
use pgrx::pg_sys;
use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

struct Visitor<'a> {
    visit: &'a mut dyn FnMut(Expr) -> bool,
    /// A panic waits here until PostgreSQL's walker has returned.
    panic: Option<Box<dyn std::any::Any + Send>>,
}

unsafe extern "C-unwind" fn step(node: *mut pg_sys::Node, visitor: *mut c_void) -> bool {
    // SAFETY: `all_children` passes its visitor, and the walker a null or live node.
    let (visitor, node) = unsafe { (&mut *visitor.cast::<Visitor>(), Option::<Expr>::wrap(node)) };
    let Some(node) = node else { return false };
    match catch_unwind(AssertUnwindSafe(|| (visitor.visit)(node))) {
        Ok(goes_on) => !goes_on,
        Err(panic) => {
            visitor.panic = Some(panic);
            true
        }
    }
}

impl Expr {
    /// Its direct children. A query has none.
    pub fn children(self) -> Vec<Expr> {
        let mut children = Vec::new();
        self.all_children(|child| {
            children.push(child);
            true
        });
        children
    }

    /// Whether `visit` accepts each direct child: `expression_tree_walker`. It stops at a refusal.
    pub fn all_children(self, mut visit: impl FnMut(Expr) -> bool) -> bool {
        let mut visitor = Visitor { visit: &mut visit, panic: None };
        // SAFETY: the node is live, and the visitor outlives the walk.
        let stopped = unsafe {
            let context = (&raw mut visitor).cast();
            pg_sys::ffi::pg_guard_ffi_boundary(|| crate::pg::version::walk(self.0, step, context))
        };
        visitor.panic.map_or(!stopped, |panic| resume_unwind(panic))
    }
}

impl Query {
    /// Its expressions, and its subqueries in FROM and WITH: `query_tree_walker`.
    pub fn parts(self) -> Vec<Expr> {
        let mut parts = Vec::new();
        let mut visit = |part| {
            parts.push(part);
            true
        };
        let mut visitor = Visitor { visit: &mut visit, panic: None };
        // SAFETY: the query is live, and the visitor outlives the walk.
        unsafe {
            let context = (&raw mut visitor).cast();
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                crate::pg::version::walk_query(self.0, step, context)
            });
        }
        parts
    }
}
