//! Walks over expressions.

use crate::pg::nodes::wrapper::Wrap;
use crate::pg::nodes::{Expr, Query};
use crate::pg::version;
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
        // SAFETY: the node is live.
        collect(|context| unsafe { version::walk(self.0, step, context) })
    }

    /// Whether `visit` accepts each direct child: `expression_tree_walker`. It stops at a refusal.
    pub fn all_children(self, mut visit: impl FnMut(Expr) -> bool) -> bool {
        let mut visitor = Visitor { visit: &mut visit, panic: None };
        // SAFETY: the node is live, and the visitor outlives the walk.
        let stopped = unsafe {
            let context = (&raw mut visitor).cast();
            pg_sys::ffi::pg_guard_ffi_boundary(|| version::walk(self.0, step, context))
        };
        visitor.panic.map_or(!stopped, |panic| resume_unwind(panic))
    }
}

impl Expr {
    /// A raw parse tree's nodes, each before its children: `raw_expression_tree_walker`.
    pub fn raw_nodes(self) -> Vec<Expr> {
        let (mut nodes, mut unseen) = (Vec::new(), vec![self]);
        while let Some(node) = unseen.pop() {
            nodes.push(node);
            // SAFETY: the node is live.
            unseen.extend(collect(|context| unsafe { version::walk_raw(node.0, step, context) }));
        }
        nodes
    }
}

impl Query {
    /// Its expressions, and its subqueries in FROM and WITH: `query_tree_walker`.
    pub fn parts(self) -> Vec<Expr> {
        // SAFETY: the query is live.
        collect(|context| unsafe { version::walk_query(self.0, step, context) })
    }
}

/// The nodes that `walk` passes to `step` with its argument.
fn collect(walk: impl FnOnce(*mut c_void) -> bool) -> Vec<Expr> {
    let mut nodes = Vec::new();
    let mut visit = |node| {
        nodes.push(node);
        true
    };
    let mut visitor = Visitor { visit: &mut visit, panic: None };
    // SAFETY: the visitor outlives the walk, whose frames own nothing.
    unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| walk((&raw mut visitor).cast())) };
    nodes
}
