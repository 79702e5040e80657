//! Plans SQL text the way EXPLAIN does, without running it.

use super::executor::execution::Inputs;
use super::nodes::{List, Query, RawStmt, Statement, Wrap, only};
use super::utils::c_string;
use pgrx::pg_sys::{self, CmdType, Oid, ParamListInfo};
use qjoin_core::{Error, Result};
use std::ffi::{CStr, CString, c_void};
use std::ptr::null_mut;
use std::time::{Duration, Instant};

/// One statement, analysed and rewritten. Rules can make it several queries, or none.
pub struct Analysed {
    text: CString,
    pub queries: Vec<Query>,
    /// The types of `$1`, `$2` and so on.
    pub(in crate::pg) parameters: Vec<Oid>,
    /// A cursor is planned for its first rows, and without workers.
    pub cursor_options: i32,
}

pub struct TimedPlan {
    pub plan: Statement,
    pub time: Duration,
}

impl Analysed {
    pub fn new(text: &[u8]) -> Result<Self> {
        // Editors put a byte-order mark at the start of a file.
        let text = c_string(text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text));
        let (mut types, mut count, source) = (null_mut(), 0, text.as_ptr());
        // SAFETY: the text is live, and the parser fills `count` slots.
        let (query, parameters) = with_positions_in(&text, || unsafe {
            let raw = only_statement(parse_query(&text))?.0;
            let query =
                pg_sys::parse_analyze_varparams(raw, source, &mut types, &mut count, null_mut());
            Ok((Query(query), (0..count as usize).map(|at| *types.add(at)).collect()))
        })?;
        Self::rewritten(text, query, parameters)
    }

    pub fn rewritten(text: CString, query: Query, parameters: Vec<Oid>) -> Result<Self> {
        let is_plannable = |query: &Query| query.command() != CmdType::CMD_UTILITY;
        if !is_plannable(&query) {
            return Err(not_plannable());
        }
        // SAFETY: the rewriter returns a list of queries.
        let queries =
            unsafe { List::wrap(pg_sys::QueryRewrite(query.0)) }.filter(is_plannable).collect();
        Ok(Self {
            text,
            queries,
            parameters,
            cursor_options: pg_sys::CURSOR_OPT_PARALLEL_OK as i32,
        })
    }

    /// The very string that the planner's hook gets.
    pub fn text(&self) -> &CStr {
        &self.text
    }

    /// Makes each query's generic plan, and the checks of privileges that EXPLAIN makes.
    pub fn explain(&self) -> Vec<TimedPlan> {
        let explain = |&query: &Query| {
            let planned = self.plan(query);
            // SAFETY: the plan is new, and the executor runs nothing in this mode.
            unsafe {
                let execution = pg_sys::CreateQueryDesc(
                    planned.plan.0,
                    self.text.as_ptr(),
                    pg_sys::GetActiveSnapshot(),
                    null_mut(),
                    pg_sys::None_Receiver,
                    self.null_parameters(),
                    null_mut(),
                    0,
                );
                pg_sys::ExecutorStart(execution, pg_sys::EXEC_FLAG_EXPLAIN_ONLY as i32);
                pg_sys::ExecutorEnd(execution);
                pg_sys::FreeQueryDesc(execution);
            }
            planned
        };
        self.queries.iter().map(explain).collect()
    }

    fn plan(&self, query: Query) -> TimedPlan {
        // SAFETY: the planner gets a copy to scribble on, and a function call always has a snapshot.
        with_positions_in(&self.text, || unsafe {
            let copy = pg_sys::copyObjectImpl(query.0.cast()).cast();
            let started = Instant::now();
            let plan =
                pg_sys::pg_plan_query(copy, self.text.as_ptr(), self.cursor_options, null_mut());
            TimedPlan { plan: Statement(plan), time: started.elapsed() }
        })
    }

    pub fn parameter_count(&self) -> usize {
        self.parameters.len()
    }

    /// Reads each text as its parameter's type.
    pub fn inputs(&self, texts: &[Option<Vec<u8>>]) -> Inputs {
        let values = self.null_parameters();
        for (at, (text, &kind)) in texts.iter().zip(&self.parameters).enumerate() {
            if let Some(text) = text.as_ref().filter(|_| kind != pg_sys::InvalidOid) {
                // SAFETY: the list has this parameter.
                let parameter = unsafe { &mut *(*values).params.as_mut_ptr().add(at) };
                (parameter.value, parameter.isnull) = (read_value(kind, text), false);
            }
        }
        Inputs { values, environment: null_mut(), rows: 0 }
    }

    /// The executor prunes partitions as it starts, and needs some value for that.
    fn null_parameters(&self) -> ParamListInfo {
        // SAFETY: the list has room for as many parameters as it was asked for.
        unsafe {
            let list = pg_sys::makeParamList(self.parameters.len() as i32);
            for (at, &ptype) in self.parameters.iter().enumerate() {
                let pflags = pg_sys::PARAM_FLAG_CONST as u16;
                let null = pg_sys::ParamExternData { value: 0.into(), isnull: true, pflags, ptype };
                (*list).params.as_mut_ptr().add(at).write(null);
            }
            list
        }
    }
}

/// Raises an error if the text is no value of the type.
pub fn read_value(type_id: Oid, text: &[u8]) -> pg_sys::Datum {
    let (mut function, mut argument) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
    // SAFETY: an input function takes a string, and may keep pointers into it.
    unsafe {
        pg_sys::getTypeInputInfo(type_id, &mut function, &mut argument);
        pg_sys::OidInputFunctionCall(
            function,
            pg_sys::pstrdup(c_string(text).as_ptr()),
            argument,
            -1,
        )
    }
}

/// Raises the text's syntax error, if it has one.
pub fn parse_query(text: &CStr) -> List<RawStmt> {
    // SAFETY: the text is live, and the tree keeps no pointer to it.
    unsafe { List::wrap(pg_sys::pg_parse_query(text.as_ptr())) }
}

pub fn only_statement(parsed: List<RawStmt>) -> Result<RawStmt> {
    let count = parsed.len();
    only(parsed)
        .ok_or_else(|| Error::invalid("query", format!("expected one statement, found {count}")))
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
    struct Pushed(pg_sys::ErrorContextCallback);
    impl Drop for Pushed {
        fn drop(&mut self) {
            // SAFETY: the callback below this one is still live.
            unsafe { pg_sys::error_context_stack = self.0.previous }
        }
    }
    // SAFETY: the callback stays in place, and leaves the stack before its frame ends.
    unsafe {
        let mut pushed = Pushed(pg_sys::ErrorContextCallback {
            previous: pg_sys::error_context_stack,
            callback: Some(move_position),
            arg: text.as_ptr().cast_mut().cast(),
        });
        pg_sys::error_context_stack = &raw mut pushed.0;
        work()
    }
}
