//! Says whether qjoin may plan or run a statement a second time without being asked.
//!
//! A second time must run none of a user's code, and must be free to stop anywhere. So a statement
//! qualifies only if all its parts are on a list:
//!
//! - the nodes and range table entries of [`kinds`];
//! - functions that are built in or written in C, are PARALLEL SAFE and are not volatile, which goes for
//!   the functions of operators, aggregates and types too;
//! - SQL functions of the forms that the planner inlines, by their bodies;
//! - operator classes that are written in C, which [`operator_classes`] asks of the whole database.
//!
//! The planner also folds expressions that are not in the statement, such as a table's constraints.
//! `attempt::guard` holds those to the same list, as they are about to run.

pub mod bodies;
pub mod functions;
mod kinds;
pub mod obstacle;
mod operator_classes;
mod scan;
mod staleness;
mod types;
mod volatility;
mod writes;

use crate::pg::catalog::lookups::{get_opcode, is_built_in};
use crate::pg::executor::attempt::{self, Ended, Purpose};
use crate::pg::nodes::parse::{Expr, FuncExpr, Query, RangeEntry, View};
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::wrapper::{List, Wrap, copy_node};
use crate::pg::utils::host::check_for_interrupts;
use crate::pg::utils::scoped::overriding;
use bodies::Bodies;
use functions::{Function, copy_of_row};
use obstacle::Obstacle;
use pgrx::PgSqlErrorCode::ERRCODE_LOCK_NOT_AVAILABLE;
use pgrx::pg_sys::{self, InvalidOid, NodeTag, Oid, SysCacheIdentifier};
use rustc_hash::FxHashSet;
use std::ffi::c_void;

/// A function can call itself, so there must be an end to reading bodies.
const MOST_BODIES: usize = 200;

/// A `lock_timeout` of 0 would mean none.
const SHORTEST_TIMEOUT_MS: i32 = 1;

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

    /// The same answer, and what it has read beside the query.
    pub fn inspect(self) -> (Option<Obstacle>, Bodies) {
        let (obstacle, inspection) = Inspection::of(self);
        (obstacle, inspection.bodies)
    }

    /// The types in it that are not built in, with all that their values hold.
    pub fn users_types(self) -> FxHashSet<Oid> {
        types::within_nodes(self.node().tree(Expr::parts))
    }
}

impl Statement {
    /// What the query does not show: the children of its tables, other extensions' scans, and operator classes.
    pub fn obstacle_to_repeating(self) -> Option<Obstacle> {
        if self.nodes().any(|node| node.tag() == NodeTag::T_CustomScan) {
            return Some(Obstacle::new("it has another extension's scan"));
        }
        let of_entries = self.range_table().find_map(|entry| kinds::check_entry(entry).err());
        of_entries.or_else(operator_classes::obstacle)
    }
}

/// One walk over a statement, and over the bodies, defaults and constraints that it leads to.
#[derive(Default)]
struct Inspection {
    unseen: Vec<Expr>,
    /// The calls in FROM that count by the queries which the planner puts in their place.
    inlined_calls: Vec<Expr>,
    bodies_read: usize,
    bodies: Bodies,
    /// The SQL functions whose bodies have been read.
    opened_functions: Vec<Oid>,
    allowed_functions: FxHashSet<Oid>,
    allowed_types: FxHashSet<Oid>,
}

impl Inspection {
    /// Inspects a query, and returns its first obstacle too. A write whose values have an obstacle may still be
    /// planned again, so the walk then goes on to the other bodies.
    fn of(query: Query) -> (Option<Obstacle>, Self) {
        let mut inspection = Self { unseen: vec![query.node()], ..Self::default() };
        let obstacle = inspection.run().err();
        if query.command() != pg_sys::CmdType::CMD_SELECT || query.has_modifying_cte() {
            while inspection.run().is_err() {}
        }
        (obstacle, inspection)
    }

    fn run(&mut self) -> Result<(), Obstacle> {
        while let Some(node) = self.unseen.pop() {
            check_for_interrupts();
            let checked = self.check_node(node);
            self.unseen.extend(node.parts());
            checked?;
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
        if matches!(node.view(), View::Param(_))
            && [pg_sys::RECORDOID, pg_sys::RECORDARRAYOID].contains(&node.type_id())
        {
            return Err(Obstacle::new("it has a variable of type record"));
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
            // Only a join with a name can be read as a whole row, whose type tells nothing of its columns.
            if entry.kind() == pg_sys::RTEKind::RTE_JOIN && entry.alias().is_some() {
                self.unseen.extend(entry.joined_columns().flatten());
            }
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
            self.queue_body(function.default_arguments());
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
        self.opened_functions.push(function.oid);
        if self.bodies_read > MOST_BODIES {
            return Err(function.as_users_code());
        }
        let Some(body) = without_users_code(read)?.flatten() else {
            return Err(function.as_users_code());
        };
        self.queue_body(Some(body));
        self.queue_body(function.default_arguments());
        Ok(())
    }

    /// Queues what the planner puts into the query from a function's definition.
    fn queue_body(&mut self, body: Option<Expr>) {
        if let Some(body) = body {
            self.bodies.add(body);
            self.unseen.push(body);
        }
    }

    fn check_type(&mut self, type_id: Oid) -> Result<(), Obstacle> {
        for type_id in types::new_within(type_id, &mut self.allowed_types) {
            let Some(parts) = without_users_code(|| types::parts_of(type_id))? else {
                return Err(Obstacle::of_type(type_id, "has code of its own"));
            };
            parts.functions.into_iter().try_for_each(|function| self.check_compiled(function))?;
            self.unseen.extend(parts.checks);
        }
        Ok(())
    }
}

/// Reads from the catalogs what may fail, or may try to run a user's code. `Ok(None)` if it does either, and
/// `Err` if it cannot be tried just now.
///
/// It may be about a part of the query that the planner has dropped unseen. So it gives up on a lock that
/// another session has, and keeps none.
fn without_users_code<T>(read: impl FnOnce() -> T) -> Result<Option<T>, Obstacle> {
    if !attempt::is_possible() {
        return Err(Obstacle::unchecked());
    }
    let outcome = attempt::run(Purpose::Rival, None, true, || {
        // SAFETY: the timeout is a variable of the main thread. The current owner is the attempt's, so the
        // statement keeps every lock that it has taken itself.
        unsafe {
            let _timeout = overriding(&raw mut pg_sys::LockTimeout, SHORTEST_TIMEOUT_MS);
            let result = read();
            pg_sys::LockReleaseCurrentOwner(std::ptr::null_mut(), 0);
            result
        }
    });
    match outcome {
        Ok(result) => Ok(Some(result)),
        Err(Ended::Failed(failure)) if failure.code() != Some(ERRCODE_LOCK_NOT_AVAILABLE) => {
            Ok(None)
        }
        Err(_) => Err(Obstacle::unchecked()),
    }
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
