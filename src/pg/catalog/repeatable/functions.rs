//! Which functions qjoin may call without being asked.

use super::obstacle::Obstacle;
use super::scan::tree_in;
use crate::pg::catalog::lookups::is_built_in;
use crate::pg::nodes::parse::{Expr, Query, RawStmt, View};
use crate::pg::nodes::wrapper::{List, Wrap, only};
use crate::pg::utils::text::c_string;
use pgrx::FromDatum;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{
    self, CmdType, Datum, FormData_pg_proc, HeapTuple, NodeTag, Oid, SysCacheIdentifier,
};
use std::ffi::{c_int, c_void};
use std::ops::RangeInclusive;
use std::ptr::null_mut;

/// The OIDs of the languages that every database has.
const INTERNAL_LANGUAGE: u32 = 12;
const C_LANGUAGE: u32 = 13;
const SQL_LANGUAGE: u32 = 14;

/// The numbers of the columns of `pg_aggregate` that name its support functions.
const SUPPORT_COLUMNS: RangeInclusive<i16> = 4..=11;

/// Built-in functions that are not PARALLEL SAFE only because they read the session's own state.
/// Others without that label, such as `table_to_xml`, run queries of their own.
const READ_THE_SESSION: [u32; 6] = [
    pg_sys::F_CURRENT_SCHEMA,
    pg_sys::F_CURRENT_SCHEMAS,
    pg_sys::F_INET_CLIENT_ADDR,
    pg_sys::F_PG_BACKEND_PID,
    pg_sys::F_PG_MY_TEMP_SCHEMA,
    pg_sys::F_PG_TRIGGER_DEPTH,
];

unsafe extern "C-unwind" {
    fn prepare_sql_fn_parse_info(
        row: HeapTuple,
        call: *mut pg_sys::Node,
        collation: Oid,
    ) -> *mut c_void;
    fn sql_fn_parser_setup(state: *mut pg_sys::ParseState, info: *mut c_void);
}

/// A copy of a function's row in `pg_proc`, in the current memory context.
pub struct Function {
    pub oid: Oid,
    row: HeapTuple,
}

impl Function {
    /// `Err` if the function has been dropped meanwhile.
    pub fn find(oid: Oid) -> Result<Self, Obstacle> {
        let row = copy_of_row(SysCacheIdentifier::PROCOID, oid);
        if row.is_null() {
            return Err(Obstacle::of_function(oid, "no longer exists"));
        }
        Ok(Self { oid, row })
    }

    fn fields(&self) -> &FormData_pg_proc {
        // SAFETY: the row is a live copy from `pg_proc`.
        unsafe { &*pg_sys::GETSTRUCT(self.row).cast() }
    }

    fn column(&self, number: u32) -> Option<Datum> {
        column_of(SysCacheIdentifier::PROCOID, self.row, number as i16)
    }

    pub fn argument_count(&self) -> usize {
        self.fields().pronargs as usize
    }

    pub fn is_compiled(&self) -> bool {
        matches!(self.fields().prolang.to_u32(), INTERNAL_LANGUAGE | C_LANGUAGE)
    }

    /// Whether a user has written it in SQL. Such a function counts by its body.
    pub fn is_users_sql(&self) -> bool {
        self.fields().prolang.to_u32() == SQL_LANGUAGE && !is_built_in(self.oid)
    }

    /// Whether it is written in a language such as PL/pgSQL.
    pub fn is_procedural(&self) -> bool {
        !self.is_compiled() && self.fields().prolang.to_u32() != SQL_LANGUAGE
    }

    /// The obstacle that it is when no rule allows its language.
    pub fn as_users_code(&self) -> Obstacle {
        Obstacle::of_function(self.oid, "is neither built in, nor written in C, nor inlined")
    }

    /// Allows a function that is built in or written in C, if its labels say that a call has no effect.
    /// PARALLEL SAFE is PostgreSQL's label for code that may be run any number of times, and be stopped.
    pub fn check_as_compiled(&self) -> Result<(), Obstacle> {
        if self.fields().provolatile as u8 == pg_sys::PROVOLATILE_VOLATILE {
            return Err(Obstacle::of_function(self.oid, "is volatile"));
        }
        if !self.is_compiled() && !is_built_in(self.oid) {
            return Err(self.as_users_code());
        }
        let is_parallel_safe = self.fields().proparallel as u8 == pg_sys::PROPARALLEL_SAFE;
        if !is_parallel_safe && !READ_THE_SESSION.contains(&self.oid.to_u32()) {
            return Err(Obstacle::of_function(self.oid, "is not PARALLEL SAFE"));
        }
        Ok(())
    }

    /// The functions that do the work of a user's aggregate. Its own labels say nothing about those.
    pub fn support_functions(&self) -> Vec<Oid> {
        if is_built_in(self.oid) || self.fields().prokind as u8 != pg_sys::PROKIND_AGGREGATE {
            return Vec::new();
        }
        let cache = SysCacheIdentifier::AGGFNOID;
        let row = copy_of_row(cache, self.oid);
        let mut functions = Vec::new();
        for number in SUPPORT_COLUMNS {
            let function = column_of(cache, row, number).map_or(0, |datum| datum.value() as u32);
            if function != 0 {
                functions.push(Oid::from(function));
            }
        }
        functions
    }

    /// The expressions that stand in for the arguments which a call leaves out.
    pub fn default_arguments(&self) -> Option<Expr> {
        self.stored_tree(pg_sys::Anum_pg_proc_proargdefaults)
    }

    fn text_column(&self, number: u32) -> Option<Vec<u8>> {
        // SAFETY: the callers name columns that are laid out like bytea.
        unsafe { Vec::<u8>::from_datum(self.column(number)?, false) }
    }

    fn stored_tree(&self, number: u32) -> Option<Expr> {
        // SAFETY: the callers name columns of type `pg_node_tree`.
        unsafe { tree_in(self.column(number)?) }
    }

    /// The one expression that an SQL function consists of, if it has the form that the planner inlines.
    /// `call` gives the types of polymorphic arguments.
    ///
    /// Nothing is folded here. But parsing can raise an error, and reading a literal can run a domain's
    /// check, so this must be called inside an attempt.
    pub fn single_expression(&self, call: Option<Expr>) -> Option<Expr> {
        let has_settings = self.column(pg_sys::Anum_pg_proc_proconfig).is_some();
        if self.fields().prosecdef || self.fields().proretset || has_settings {
            return None;
        }
        let body = match self.stored_tree(pg_sys::Anum_pg_proc_prosqlbody) {
            Some(stored) => only_query_in(stored)?,
            None => self.parse_source(call)?,
        };
        let reads_nothing = body.command() == CmdType::CMD_SELECT
            && body.range_table().is_empty()
            && body.ctes().is_empty()
            && !body.has_sublinks();
        if reads_nothing { Some(body.node()) } else { None }
    }

    /// Analyses a body that is stored as text, as `inline_function` does.
    fn parse_source(&self, call: Option<Expr>) -> Option<Query> {
        let source = c_string(&self.text_column(pg_sys::Anum_pg_proc_prosrc)?);
        let call = call.map_or(null_mut(), Expr::as_ptr);
        // SAFETY: the row and the text are live, and the parser keeps no pointer to the text.
        unsafe {
            let statement = only(List::<RawStmt>::wrap(pg_sys::pg_parse_query(source.as_ptr())))?;
            if may_read_a_table(statement.stmt()) {
                return None;
            }
            let info = pg_guard_ffi_boundary(|| {
                prepare_sql_fn_parse_info(self.row, call, pg_sys::InvalidOid)
            });
            let state = pg_sys::make_parsestate(null_mut());
            (*state).p_sourcetext = source.as_ptr();
            sql_fn_parser_setup(state, info);
            let query = pg_sys::transformTopLevelStmt(state, statement.as_ptr());
            pg_sys::free_parsestate(state);
            Some(Query::wrap(query))
        }
    }
}

/// Tells from a raw statement whether analysing it could lock a table.
fn may_read_a_table(statement: Expr) -> bool {
    statement.tag() != NodeTag::T_SelectStmt
        || statement.tree(Expr::raw_children).any(|node| node.tag() == NodeTag::T_RangeVar)
}

/// A body that is stored as a tree is a query, or lists of them for BEGIN ATOMIC.
fn only_query_in(body: Expr) -> Option<Query> {
    match body.view() {
        View::Query(query) => Some(query),
        _ => only_query_in(only(body.children().into_iter())?),
    }
}

/// A copy of the row with this key in a catalog's cache, or null.
pub(super) fn copy_of_row(cache: SysCacheIdentifier::Type, key: Oid) -> HeapTuple {
    let unused = Datum::from(0);
    // SAFETY: the callers name caches whose only key is an OID.
    unsafe { pg_sys::SearchSysCacheCopy(cache as c_int, key.into(), unused, unused, unused) }
}

/// `None` if the column is NULL, or there is no row.
pub(super) fn column_of(
    cache: SysCacheIdentifier::Type,
    row: HeapTuple,
    number: i16,
) -> Option<Datum> {
    if row.is_null() {
        return None;
    }
    let mut is_null = false;
    // SAFETY: the callers pass a live row of this cache's catalog, and one of its columns.
    let value = unsafe { pg_sys::SysCacheGetAttr(cache as c_int, row, number, &mut is_null) };
    if is_null { None } else { Some(value) }
}
