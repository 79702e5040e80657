//! Says whether qjoin may plan or run a statement a second time without being asked.
//!
//! A second time must run none of a user's code, and must be free to stop anywhere. So a statement
//! qualifies only if all its parts are on a list:
//!
//! - the nodes and range table entries of [`kinds`];
//! - functions that are built in or written in C, are PARALLEL SAFE and are not volatile, which goes for
//!   the functions of operators, aggregates and types too;
//! - SQL functions of the forms that the planner inlines, by their bodies.
//!
//! The planner also folds expressions that are not in the statement, such as a table's constraints.
//! `attempt::guard` holds those to the same list, as they are about to run.

pub mod functions;
mod kinds;
pub mod obstacle;
mod types;

use crate::pg::catalog::lookups::{get_opcode, is_built_in};
use crate::pg::executor::attempt::{self, Purpose};
use crate::pg::nodes::parse::{Expr, FuncExpr, Query, RangeEntry, View};
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::wrapper::{List, Wrap, copy_node};
use crate::pg::utils::host::check_for_interrupts;
use functions::{Function, copy_of_row};
use obstacle::Obstacle;
use pgrx::pg_sys::{self, InvalidOid, NodeTag, Oid, SysCacheIdentifier};
use rustc_hash::FxHashSet;
use std::ffi::c_void;

/// A function can call itself, so there must be an end to reading bodies.
const MOST_BODIES: usize = 200;

impl Expr {
    /// Why this part of a query may not be planned or run a second time. `None` if it may.
    pub fn obstacle_to_repeating(self) -> Option<Obstacle> {
        let mut inspection = Inspection { unseen: vec![self], ..Inspection::default() };
        inspection.run().err()
    }
}

impl Query {
    /// Why this query may not be planned or run a second time. `None` if it may.
    /// The query has been rewritten, but not planned.
    pub fn obstacle_to_repeating(self) -> Option<Obstacle> {
        self.node().obstacle_to_repeating()
    }
}

impl Statement {
    /// What only the plan of a query shows: the children of its tables, and other extensions' scans.
    pub fn obstacle_to_repeating(self) -> Option<Obstacle> {
        if self.nodes().any(|node| node.tag() == NodeTag::T_CustomScan) {
            return Some(Obstacle::new("it has another extension's scan"));
        }
        self.range_table().find_map(|entry| kinds::check_entry(entry).err())
    }
}

/// One walk over a statement, and over the bodies, defaults and constraints that it leads to.
#[derive(Default)]
struct Inspection {
    unseen: Vec<Expr>,
    /// The calls in FROM that count by the queries which the planner puts in their place.
    inlined_calls: Vec<Expr>,
    bodies_read: usize,
    allowed_functions: FxHashSet<Oid>,
    allowed_types: FxHashSet<Oid>,
}

impl Inspection {
    fn run(&mut self) -> Result<(), Obstacle> {
        while let Some(node) = self.unseen.pop() {
            check_for_interrupts();
            self.check_node(node)?;
            self.unseen.extend(node.parts());
        }
        Ok(())
    }

    fn check_node(&mut self, node: Expr) -> Result<(), Obstacle> {
        if kinds::is_structure(node.tag()) {
            return self.check_structure(node);
        }
        if node.tag() == NodeTag::T_NextValueExpr {
            return Err(Obstacle::of_function(pg_sys::F_NEXTVAL.into(), "is volatile"));
        }
        if !kinds::is_plain_expression(node.tag()) {
            return Err(Obstacle::new("it has a kind of expression that qjoin does not repeat"));
        }
        if !self.inlined_calls.contains(&node) {
            for function in called_by(node) {
                self.check_call(node, function)?;
            }
        }
        self.check_type(node.type_id())
    }

    /// Checks what a node names without an expression for it.
    fn check_structure(&mut self, node: Expr) -> Result<(), Obstacle> {
        match node.view() {
            View::Query(query) => self.check_query(query)?,
            View::SortKey(key) if key.sortop() != InvalidOid => {
                self.check_compiled(get_opcode(key.sortop()))?;
            }
            _ => {}
        }
        for column_type in declared_column_types(node) {
            self.check_type(column_type)?;
        }
        Ok(())
    }

    fn check_query(&mut self, query: Query) -> Result<(), Obstacle> {
        for entry in query.range_table() {
            kinds::check_entry(entry)?;
            self.open_function_in_from(entry)?;
        }
        // PostgreSQL's walker passes over these. A GROUP BY has another operator only if ORDER BY has it.
        self.unseen.extend(query.order().map(|key| key.node()));
        for window in query.windows() {
            self.unseen.extend(window.order().map(|key| key.node()));
        }
        Ok(())
    }

    /// Lets an SQL function in FROM count by its body, if the planner inlines it.
    fn open_function_in_from(&mut self, entry: RangeEntry) -> Result<(), Obstacle> {
        let Some(call) = entry.only_call().filter(|call| call.node().returns_set()) else {
            return Ok(());
        };
        let function = Function::find(call.funcid())?;
        if function.is_users_sql() {
            self.read_body(&function, || {
                with_all_arguments(entry, call).inlined().map(Query::node)
            })?;
            self.inlined_calls.push(call.node());
        }
        Ok(())
    }

    fn check_call(&mut self, call: Expr, oid: Oid) -> Result<(), Obstacle> {
        if self.allowed_functions.contains(&oid) {
            return Ok(());
        }
        let function = Function::find(oid)?;
        let can_be_inlined = matches!(call.tag(), NodeTag::T_FuncExpr | NodeTag::T_OpExpr);
        if can_be_inlined && function.is_users_sql() {
            // A polymorphic body can differ from call to call, so each is read.
            return self.read_body(&function, || function.single_expression(Some(call)));
        }
        self.check_compiled(oid)
    }

    /// For a function that is called as it is.
    fn check_compiled(&mut self, oid: Oid) -> Result<(), Obstacle> {
        if !self.allowed_functions.insert(oid) {
            return Ok(());
        }
        let function = Function::find(oid)?;
        function.check_as_compiled()?;
        if !is_built_in(oid) {
            self.unseen.extend(function.default_arguments());
        }
        function
            .support_functions()
            .into_iter()
            .try_for_each(|support| self.check_compiled(support))
    }

    /// Queues the body that `read` gives, and the function's defaults.
    fn read_body(
        &mut self,
        function: &Function,
        read: impl FnOnce() -> Option<Expr>,
    ) -> Result<(), Obstacle> {
        self.bodies_read += 1;
        let body =
            if self.bodies_read <= MOST_BODIES { without_users_code(read).flatten() } else { None };
        self.unseen.push(body.ok_or_else(|| function.as_users_code())?);
        self.unseen.extend(function.default_arguments());
        Ok(())
    }

    fn check_type(&mut self, type_id: Oid) -> Result<(), Obstacle> {
        let mut unseen = vec![type_id];
        while let Some(type_id) = unseen.pop() {
            if is_built_in(type_id) || !self.allowed_types.insert(type_id) {
                continue;
            }
            let Some(parts) = without_users_code(|| types::parts_of(type_id)) else {
                return Err(Obstacle::of_type(type_id, "has code of its own"));
            };
            parts.functions.into_iter().try_for_each(|function| self.check_compiled(function))?;
            self.unseen.extend(parts.checks);
            unseen.extend(parts.types);
        }
        Ok(())
    }
}

/// Reads from the catalogs what may fail, or may try to run a user's code. `None` if it does either.
fn without_users_code<T>(read: impl FnOnce() -> T) -> Option<T> {
    if !attempt::is_possible() {
        return None;
    }
    attempt::run(Purpose::Rival, None, true, read).ok()
}

/// The functions that a node itself calls.
fn called_by(node: Expr) -> Vec<Oid> {
    unsafe extern "C-unwind" fn note(function: Oid, found: *mut c_void) -> bool {
        // SAFETY: the context is the vector below.
        unsafe { (*found.cast::<Vec<Oid>>()).push(function) };
        false
    }
    let mut found: Vec<Oid> = Vec::new();
    // SAFETY: the node is live.
    unsafe { pg_sys::check_functions_in_node(node.as_ptr(), Some(note), (&raw mut found).cast()) };
    found
}

/// The types in a column definition list. A function makes those values even if nothing reads them.
fn declared_column_types(node: Expr) -> List<Oid> {
    let raw = node.as_ptr();
    // SAFETY: each cast follows the tag, and both fields are lists of OIDs.
    unsafe {
        List::wrap(match node.tag() {
            NodeTag::T_RangeTblFunction => (*raw.cast::<pg_sys::RangeTblFunction>()).funccoltypes,
            NodeTag::T_TableFunc => (*raw.cast::<pg_sys::TableFunc>()).coltypes,
            _ => std::ptr::null_mut(),
        })
    }
}

/// A copy of an entry that is just `call`, with named arguments in order and defaults filled in. The
/// planner gets that done by folding constants, which would run the functions in them.
fn with_all_arguments(entry: RangeEntry, call: FuncExpr) -> RangeEntry {
    let row = copy_of_row(SysCacheIdentifier::PROCOID, call.funcid());
    // SAFETY: only the copy is changed, and the row is the function's own.
    unsafe {
        let copy = RangeEntry::wrap(copy_node(entry.as_ptr()));
        if let Some(call) = copy.only_call().filter(|_| !row.is_null()) {
            let call = &mut *call.as_ptr();
            call.args =
                pg_sys::expand_function_arguments(call.args, false, call.funcresulttype, row);
        }
        copy
    }
}
