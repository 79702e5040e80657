//! Which of a statement's functions qjoin may repeat, stop and discard without being asked.
//!
//! They must not be volatile, and must be built in or PARALLEL SAFE, which is PostgreSQL's label for
//! code that may be run that way. An SQL function that can be inlined counts by its body.

use crate::pg::catalog::lookups::{format_procedure, func_parallel, func_volatile, is_built_in};
use crate::pg::executor::attempt;
use crate::pg::nodes::parse::{Expr, Query, RangeEntry, View};
use crate::pg::nodes::wrapper::{List, Wrap, copy_node, make_list};
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};
use serde::{Deserialize, Serialize};
use std::ffi::{c_int, c_void};
use std::ptr::null_mut;

const SQL_LANGUAGE: usize = 14;
/// The attribute numbers of `pg_proc.prolang`, and of `pg_aggregate`'s support functions.
const LANGUAGE_COLUMN: i16 = 5;
const SUPPORT_COLUMNS: std::ops::RangeInclusive<i16> = 4..=11;
/// A function can call itself.
const MOST_INLINED: usize = 200;

/// A function that breaks the rule.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Unsafe {
    Volatile(u32),
    NotParallelSafe(u32),
}

impl Unsafe {
    fn of(function: Oid) -> Option<Self> {
        let number = function.to_u32();
        if func_volatile(function) as u8 == pg_sys::PROVOLATILE_VOLATILE {
            return Some(Self::Volatile(number));
        }
        let is_safe =
            is_built_in(function) || func_parallel(function) as u8 == pg_sys::PROPARALLEL_SAFE;
        (!is_safe).then_some(Self::NotParallelSafe(number))
    }

    /// In the server's encoding.
    pub fn reason(self) -> Vec<u8> {
        let (function, problem): (_, &[u8]) = match self {
            Self::Volatile(function) => (function, b", which is volatile"),
            Self::NotParallelSafe(function) => (function, b", which is not PARALLEL SAFE"),
        };
        [b"it calls ", &format_procedure(function.into())[..], problem].concat()
    }
}

impl Query {
    pub fn unsafe_function(self) -> Option<Unsafe> {
        let (mut unseen, mut inlined) = (vec![self.node()], 0);
        // The calls in FROM that have been replaced by their bodies.
        let mut replaced = Vec::new();
        while let Some(node) = unseen.pop() {
            if let View::Query(query) = node.view() {
                for (call, body) in query.range_table().filter_map(inlined_in_from) {
                    inlined += 1;
                    if inlined < MOST_INLINED {
                        replaced.push(call);
                        unseen.push(body);
                    }
                }
            }
            unseen.extend(node.parts());
            for function in called_by(node).into_iter().filter(|_| !replaced.contains(&node)) {
                let Some(found) = Unsafe::of(function) else { continue };
                inlined += 1;
                match inlined_body(node, function).filter(|_| inlined < MOST_INLINED) {
                    Some(body) => unseen.push(body),
                    None => return Some(found),
                }
            }
        }
        None
    }
}

/// The functions that a node itself calls. An aggregate's label says nothing of its support functions'
/// volatility, so those are listed too.
fn called_by(node: Expr) -> Vec<Oid> {
    unsafe extern "C-unwind" fn note(function: Oid, all: *mut c_void) -> bool {
        // SAFETY: the context is the vector below.
        unsafe { (*all.cast::<Vec<Oid>>()).push(function) };
        false
    }
    let mut all: Vec<Oid> = Vec::new();
    // SAFETY: the node is live.
    unsafe { pg_sys::check_functions_in_node(node.0, Some(note), (&raw mut all).cast()) };
    match (node.tag(), &all[..]) {
        (T_NextValueExpr, _) => all.push(pg_sys::F_NEXTVAL.into()),
        (T_Aggref | T_WindowFunc, &[aggregate]) if !is_built_in(aggregate) => {
            let support = columns(SysCacheIdentifier::AGGFNOID, aggregate, SUPPORT_COLUMNS);
            let support =
                support.into_iter().filter(|&oid| oid != 0).map(|oid| Oid::from(oid as u32));
            all.extend(support.filter(|&own| matches!(Unsafe::of(own), Some(Unsafe::Volatile(_)))));
        }
        _ => {}
    }
    all
}

/// Columns of a catalog's row that hold OIDs. There are none if the row is missing.
fn columns(
    cache: SysCacheIdentifier::Type,
    key: Oid,
    numbers: impl IntoIterator<Item = i16>,
) -> Vec<usize> {
    // SAFETY: the row is held while it is read.
    unsafe {
        let row = pg_sys::SearchSysCache1(cache as c_int, key.into());
        if row.is_null() {
            return Vec::new();
        }
        let column = |at| pg_sys::SysCacheGetAttr(cache as c_int, row, at, &mut false).value();
        let values = numbers.into_iter().map(column).collect();
        pg_sys::ReleaseSysCache(row);
        values
    }
}

/// Inlining parses a body and folds its constants, which can fail where the planner never gets to it.
fn inline(function: Oid, work: impl FnOnce() -> Option<Expr>) -> Option<Expr> {
    let is_sql =
        columns(SysCacheIdentifier::PROCOID, function, [LANGUAGE_COLUMN]) == [SQL_LANGUAGE];
    (is_sql && attempt::is_possible()).then(|| attempt::discarding(None, work).ok()?)?
}

/// The body of the SQL function that `call` calls, with columns for its arguments.
fn inlined_body(call: Expr, function: Oid) -> Option<Expr> {
    // SAFETY: each cast follows the tag, and only the copy is changed.
    unsafe {
        let copy = call.copy();
        let arguments = match call.tag() {
            T_FuncExpr => &mut (*copy.0.cast::<pg_sys::FuncExpr>()).args,
            T_OpExpr => &mut (*copy.0.cast::<pg_sys::OpExpr>()).args,
            _ => return None,
        };
        // With constants for all arguments, the function would be run instead of inlined.
        let stand_in = |own: Expr| {
            if own.tag() == T_NamedArgExpr {
                return own.0;
            }
            let (kind, modifier) = (own.type_id(), own.type_modifier());
            pg_sys::makeVar(1, 1, kind, modifier, own.collation(), 0).cast()
        };
        *arguments = make_list(List::<Expr>::wrap(*arguments).map(stand_in));
        let body =
            inline(function, || Wrap::wrap(pg_sys::eval_const_expressions(null_mut(), copy.0)))?;
        Some(body).filter(|&body| !called_by(body).contains(&function))
    }
}

/// The call in an entry of FROM, and the query that the planner puts in its place.
fn inlined_in_from(entry: RangeEntry) -> Option<(Expr, Expr)> {
    let call = entry.only_call().filter(|call| !is_built_in(call.funcid()))?;
    // SAFETY: only the copy is changed.
    let body = inline(call.funcid(), || unsafe {
        let copy = copy_node(entry.0);
        // This fills in the arguments that have defaults, as the planner does first.
        (*copy).functions =
            pg_sys::eval_const_expressions(null_mut(), (*copy).functions.cast()).cast();
        RangeEntry(copy).inlined().map(Query::node)
    })?;
    Some((call.node(), body))
}
