//! Plans SQL text the way EXPLAIN does, without running it.

use super::nodes::{Expr, Query};
use super::plan::Statement;
use super::text::c_string;
use super::wrapper::{List, Wrap};
use pgrx::pg_sys::{self, CmdType};
use qjoin_core::{Error, Result};
use std::ffi::CString;
use std::ptr::null_mut;
use std::time::{Duration, Instant};

/// One statement, analysed and rewritten. Rules can make it several queries, or none.
pub struct Analysed {
    text: CString,
    queries: Vec<Query>,
}

impl Analysed {
    pub fn new(text: &[u8]) -> Result<Self> {
        let text = c_string(text);
        // SAFETY: the text is live, and the two calls return lists of RawStmt and of Query.
        unsafe {
            let parsed: Vec<Expr> = List::wrap(pg_sys::pg_parse_query(text.as_ptr())).collect();
            let [statement] = parsed[..] else {
                return Err(Error::invalid(
                    "query",
                    format!("expected one statement, found {}", parsed.len()),
                ));
            };
            let query = pg_sys::parse_analyze_fixedparams(
                statement.0.cast(),
                text.as_ptr(),
                std::ptr::null(),
                0,
                null_mut(),
            );
            if (*query).commandType == CmdType::CMD_UTILITY {
                return Err(Error::invalid(
                    "query",
                    "expected SELECT, INSERT, UPDATE, DELETE or MERGE",
                ));
            }
            let rewritten = List::<Query>::wrap(pg_sys::QueryRewrite(query));
            let queries =
                rewritten.filter(|query| (*query.0).commandType != CmdType::CMD_UTILITY).collect();
            Ok(Self { text, queries })
        }
    }

    /// Returns the estimated cost and the planning time, after the checks of privileges that
    /// EXPLAIN makes. `before_each` runs just before each query is planned.
    pub fn plan(&self, before_each: impl Fn()) -> (f64, Duration) {
        let (mut cost, mut time) = (0.0, Duration::ZERO);
        for query in &self.queries {
            // SAFETY: the planner gets a copy to scribble on. A function call always has a snapshot,
            // and the executor runs nothing in this mode.
            unsafe {
                let copy = pg_sys::copyObjectImpl(query.0.cast()).cast();
                before_each();
                let started = Instant::now();
                let plan = pg_sys::pg_plan_query(
                    copy,
                    self.text.as_ptr(),
                    pg_sys::CURSOR_OPT_PARALLEL_OK as i32,
                    null_mut(),
                );
                time += started.elapsed();
                cost += Statement(plan).top().total_cost();
                let (snapshot, nowhere) = (pg_sys::GetActiveSnapshot(), pg_sys::None_Receiver);
                let execution = pg_sys::CreateQueryDesc(
                    plan,
                    self.text.as_ptr(),
                    snapshot,
                    null_mut(),
                    nowhere,
                    null_mut(),
                    null_mut(),
                    0,
                );
                pg_sys::ExecutorStart(execution, pg_sys::EXEC_FLAG_EXPLAIN_ONLY as i32);
                pg_sys::ExecutorEnd(execution);
                pg_sys::FreeQueryDesc(execution);
            }
        }
        (cost, time)
    }
}
