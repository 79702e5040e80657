//! Plans SQL text the way EXPLAIN does, without running it.

use crate::pg::executor::execution::Inputs;
use crate::pg::nodes::parse::{Expr, Query, RawStmt, View};
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::wrapper::{List, Wrap, only};
use crate::pg::utils::scoped::overriding;
use crate::pg::utils::text::c_string;
use pgrx::pg_sys::{self, CmdType, Oid};
use qjoin_core::{Error, Result};
use std::ffi::{CStr, CString, c_void};
use std::ptr::null_mut;
use std::time::Duration;

/// One statement, analysed and rewritten. Rules can make it several queries, or none.
pub struct Analysed {
    /// The text that the queries' locations refer to.
    pub text: CString,
    pub queries: Vec<Query>,
    /// The types of `$1`, `$2` and so on.
    parameters: Vec<Oid>,
    /// A cursor is planned for its first rows, and without workers.
    pub cursor_options: i32,
}

impl Analysed {
    /// Parses one statement. The types of its parameters are inferred, as PREPARE infers them.
    pub fn new(text: &[u8]) -> Result<Self> {
        // Editors put a byte-order mark at the start of a file.
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
        let text = c_string(text);
        let (query, parameters) = with_positions_in(&text, || analyse(&text))?;
        Self::rewritten(text, query, parameters)
    }

    /// Applies views, rules and row security to a query that has been analysed.
    pub fn rewritten(text: CString, query: Query, parameters: Vec<Oid>) -> Result<Self> {
        if query.command() == CmdType::CMD_UTILITY {
            return Err(not_plannable());
        }
        // SAFETY: the rewriter returns a list of queries.
        let rewritten = unsafe { List::<Query>::wrap(pg_sys::QueryRewrite(query.as_ptr())) };
        // A rule may add a NOTIFY, which has no plan.
        let queries = rewritten.filter(|query| query.command() != CmdType::CMD_UTILITY).collect();
        let cursor_options = pg_sys::CURSOR_OPT_PARALLEL_OK as i32;
        Ok(Self { text, queries, parameters, cursor_options })
    }

    /// Makes each query's generic plan, and the checks of privileges that EXPLAIN makes. Returns the plans
    /// with their planning times.
    pub fn explain(&self) -> Vec<(Statement, Duration)> {
        self.explain_with(0)
    }

    /// The same, with further options for the planner.
    pub fn explain_with(&self, options: i32) -> Vec<(Statement, Duration)> {
        let options = self.cursor_options | options;
        let mut plans = Vec::new();
        for query in &self.queries {
            let (plan, time) =
                with_positions_in(&self.text, || query.plan_again(&self.text, options, None, true));
            self.check_privileges(plan);
            plans.push((plan, time));
        }
        plans
    }

    /// Starts and ends the executor on a new plan. It is the executor that checks privileges, and without that
    /// a plan would show estimates for tables that the caller may not read.
    fn check_privileges(&self, plan: Statement) {
        // The executor prunes partitions as it starts, and needs some values for that. NULLs will do.
        let inputs = self.inputs(&[]);
        let execution = inputs.execution(plan, &self.text, 0).as_ptr();
        // SAFETY: the plan is new, and the executor runs nothing in this mode.
        unsafe {
            pg_sys::ExecutorStart(execution, pg_sys::EXEC_FLAG_EXPLAIN_ONLY as i32);
            pg_sys::ExecutorEnd(execution);
            pg_sys::FreeQueryDesc(execution);
        }
    }

    pub fn has_parameters(&self) -> bool {
        !self.parameters.is_empty()
    }

    /// Reads each text as its parameter's type. A parameter without one is NULL.
    pub fn inputs(&self, texts: &[Option<Vec<u8>>]) -> Inputs {
        // SAFETY: the list has room for as many parameters as it was asked for. The snapshot stays active
        // until the call from PostgreSQL returns.
        unsafe {
            assert!(pg_sys::ActiveSnapshotSet(), "a statement needs a snapshot");
            let values = pg_sys::makeParamList(self.parameters.len() as i32);
            for (at, &type_id) in self.parameters.iter().enumerate() {
                let mut parameter = pg_sys::ParamExternData {
                    value: pg_sys::Datum::null(),
                    isnull: true,
                    pflags: pg_sys::PARAM_FLAG_CONST as u16,
                    ptype: type_id,
                };
                // A parameter that the text skips has no type.
                if type_id != pg_sys::InvalidOid
                    && let Some(Some(text)) = texts.get(at)
                {
                    parameter.value = read_value(type_id, text);
                    parameter.isnull = false;
                }
                (*values).params.as_mut_ptr().add(at).write(parameter);
            }
            let snapshot = pg_sys::GetActiveSnapshot();
            Inputs { values, snapshot, rows: 0 }
        }
    }
}

/// The text's one query, and the types that the parser has inferred for its parameters.
fn analyse(text: &CStr) -> Result<(Query, Vec<Oid>)> {
    let statement = only_statement(parse_query(text))?;
    // This refuses what the parser should not be given.
    last_parameter(statement.stmt())?;

    let mut types = null_mut();
    let mut count = 0;
    // SAFETY: the text is live, and the parser fills `count` slots.
    unsafe {
        let query = pg_sys::parse_analyze_varparams(
            statement.as_ptr(),
            text.as_ptr(),
            &mut types,
            &mut count,
            null_mut(),
        );
        let parameters = (0..count as usize).map(|at| *types.add(at)).collect();
        Ok((Query(query), parameters))
    }
}

/// Calls a type's input function, which raises an error if the text is no value of the type.
pub fn read_value(type_id: Oid, text: &[u8]) -> pg_sys::Datum {
    let mut input_function = pg_sys::InvalidOid;
    let mut io_parameter = pg_sys::InvalidOid;
    // SAFETY: an input function takes a string, and may keep pointers into it.
    unsafe {
        pg_sys::getTypeInputInfo(type_id, &mut input_function, &mut io_parameter);
        let text = pg_sys::pstrdup(c_string(text).as_ptr());
        pg_sys::OidInputFunctionCall(input_function, text, io_parameter, -1)
    }
}

/// The text's statements, not yet analysed. It raises the text's syntax error, if it has one.
pub fn parse_query(text: &CStr) -> List<RawStmt> {
    // SAFETY: the text is live, and the tree keeps no pointer to it.
    unsafe { List::wrap(pg_sys::pg_parse_query(text.as_ptr())) }
}

/// Refuses a text of several statements, or of none.
pub fn only_statement(parsed: List<RawStmt>) -> Result<RawStmt> {
    let count = parsed.len();
    only(parsed)
        .ok_or_else(|| Error::invalid("query", format!("expected one statement, found {count}")))
}

/// Whether a statement that has not been analysed is a SELECT, INSERT, UPDATE, DELETE or MERGE.
pub fn is_plannable(statement: Expr) -> bool {
    use pg_sys::NodeTag::{T_DeleteStmt, T_InsertStmt, T_MergeStmt, T_SelectStmt, T_UpdateStmt};
    matches!(
        statement.tag(),
        T_SelectStmt | T_InsertStmt | T_UpdateStmt | T_DeleteStmt | T_MergeStmt
    )
}

/// The highest number of a parameter in such a statement, or 0. The parser would make room for all lower
/// numbers too, so one that no client could send is refused first.
pub fn last_parameter(statement: Expr) -> Result<usize> {
    if !is_plannable(statement) {
        return Err(not_plannable());
    }
    let mut last = 0;
    for node in statement.tree(Expr::raw_children) {
        if let View::ParamRef(parameter) = node.view() {
            last = last.max(parameter.number().max(0) as usize);
        }
    }
    if last > usize::from(u16::MAX) {
        return Err(Error::invalid("query", "it has more than 65535 parameters"));
    }
    Ok(last)
}

pub fn not_plannable() -> Error {
    Error::invalid("query", "expected SELECT, INSERT, UPDATE, DELETE or MERGE")
}

/// Reports an error's position as one within `text`, as PL/pgSQL's EXECUTE does. A client would
/// otherwise look for it in the statement that called qjoin.
pub fn with_positions_in<T>(text: &CStr, work: impl FnOnce() -> T) -> T {
    #[pgrx::pg_guard]
    unsafe extern "C-unwind" fn move_position(text: *mut c_void) {
        // SAFETY: callbacks run while a message is being built, and the text is live.
        unsafe {
            let position = pg_sys::geterrposition();
            if position > 0 {
                pg_sys::errposition(0);
                pg_sys::internalerrposition(position);
                pg_sys::internalerrquery(text.cast());
            }
        }
    }
    // SAFETY: the callback leaves the stack before its frame ends.
    unsafe {
        let mut callback = pg_sys::ErrorContextCallback {
            previous: pg_sys::error_context_stack,
            callback: Some(move_position),
            arg: text.as_ptr().cast_mut().cast(),
        };
        let _pushed = overriding(&raw mut pg_sys::error_context_stack, &raw mut callback);
        work()
    }
}
