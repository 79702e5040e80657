//! `qjoin.pin`, `qjoin.pin_statement` and `qjoin.unpin`, and what `qjoin.tune` shares with them.

use crate::fingerprint::Fingerprint;
use crate::functions::arguments::required;
use crate::functions::statements::visible_row;
use crate::pg::catalog::pin_table::Times;
use crate::pg::nodes::parse::Query;
use crate::pg::nodes::plan::Statement;
use crate::pg::parser::Analysed;
use crate::pg::utils::fmgr::Returned;
use crate::pg::utils::guc::with_settings;
use crate::pg::utils::host::lock;
use crate::pg::utils::text::to_utf8;
use crate::pg::utils::unwind::notice;
use crate::pg::utils::value::{RawText, Value, row};
use crate::pins::cache::{Origin, Pin};
use crate::pins::store::Store;
use crate::pins::usage;
use crate::planner::request::Request;
use crate::settings;
use crate::statements::Row;
use crate::tuning::UNHINDERED;
use crate::tuning::standings::Standings;
use pgrx::pg_sys::NodeTag;
use qjoin_core::{Error, Result};
use std::sync::Mutex;

/// A plan that has finished in a race of `qjoin.tune`.
struct Measured {
    /// The statement's key.
    key: u128,
    plan: Vec<u8>,
    times: Times,
}

/// The plans that finished in this session's last race, so that pinning one keeps its times.
static MEASURED: Mutex<Vec<Measured>> = Mutex::new(Vec::new());

/// `qjoin.pin`: checks that the plan fits the query, stores it, and returns the pin's id.
pub fn pin(query: Option<RawText>, plan: Option<RawText>) -> Result<Returned> {
    let store = Store::open();
    let RawText(text) = required("query", query)?;
    // A pin serves all values of the parameters, so none are given.
    let (statement, _) = Analysed::as_found(&text, false, |parameters, _| {
        point_out_variables(parameters);
        Ok(Vec::new())
    })?;
    let RawText(plan) = required("plan", plan)?;
    let query = query_that_fits(&statement, &plan)?;
    let id = keep(&store, &statement, query, &plan);
    Ok(Returned::value(id))
}

/// Pins the plan of a row of `qjoin.statements` under the key that the store has for it. The row's text is
/// only copied, so none of the code in it runs.
pub fn pin_statement(id: Option<i64>) -> Result<Returned> {
    let store = Store::open();
    let Row { key, label, record } = visible_row(id, "pin")?;
    let Some(plan) = record.plan() else {
        return Err(Error::invalid("id", "qjoin.statements shows no plan for that row"));
    };
    point_out_if_disabled();
    let fingerprint = u128::from_le_bytes(key.fingerprint);
    let text = label.query.unwrap_or_default();
    Ok(Returned::value(store.pin_by_key(fingerprint, text, label.search_path, plan.to_vec())))
}

/// The statement's one query, if it can be planned as `plan` says. The only sure way to know is to plan it so.
fn query_that_fits(statement: &Analysed, plan: &[u8]) -> Result<Query> {
    let &[query] = statement.queries.as_slice() else {
        return Err(Error::invalid("query", "a rule makes it several statements, or none"));
    };
    let pin = Pin::parse(plan, Origin::Trial).map_err(|problem| Error::invalid("plan", problem))?;
    let request = Request { pins: vec![pin], ..Request::default() };
    let (plans, answer) =
        with_settings(UNHINDERED, || request.during(|option| statement.explain_with(option)));

    let (planned, _) = plans[0];
    let is_replaced = answer.is_replaced(planned);
    let has_no_choice = answer.layouts.is_empty() && answer.text_of(planned).is_empty();
    if is_replaced || has_no_choice {
        return Err(no_join(planned, is_replaced, "pin"));
    }
    if let Some(reason) = answer.misfit {
        return Err(Error::invalid("plan", to_utf8(&reason)));
    }
    Ok(query)
}

/// Tells the user which names were taken for PL/pgSQL variables, since a misspelt column looks the same.
pub(super) fn point_out_variables(parameters: &[Vec<u8>]) {
    let mut variables = Vec::new();
    for name in parameters {
        if !name.starts_with(b"$") {
            variables.push(name.as_slice());
        }
    }
    let names = variables.join(b", ".as_slice());
    if names.is_empty() {
        return;
    }
    let mut message = b"these names are no columns, and are taken for variables: ".to_vec();
    message.extend(names);
    notice(&message, None);
}

/// Says why a plan has no join that qjoin could order. `purpose` is the verb for what the user has asked for.
pub(super) fn no_join(plan: Statement, is_replaced: bool, purpose: &str) -> Error {
    let has_node = |tag| plan.nodes().any(|node| node.tag() == tag);
    let problem = if settings::SUSPEND.get() {
        "qjoin.suspend is on, so qjoin sees none of its joins".into()
    } else if is_replaced || has_node(NodeTag::T_CustomScan) {
        "another extension has replaced its plan, as Citus does on a coordinator, so a pin cannot reach a join in it".into()
    } else if has_node(NodeTag::T_FunctionScan) {
        format!(
            "it has no join to {purpose}. PostgreSQL plans a function that it does not inline apart, so {purpose} the statement inside it"
        )
    } else {
        format!("it has no join to {purpose}")
    };
    Error::invalid("query", problem)
}

/// Stores a plan that is known to fit the query, and returns the pin's id.
pub(super) fn keep(store: &Store, statement: &Analysed, query: Query, plan: &[u8]) -> i64 {
    let Fingerprint { key, is_for_readers, .. } = query.fingerprint(Some(&statement.text));
    if is_for_readers {
        let hint = "A statement that joins it to further tables needs a pin of its own.";
        notice(b"this pin also serves other statements that read the view or function", Some(hint));
    }
    let times = measured_times(key, plan);
    point_out_if_disabled();
    store.pin(&statement.text, query, plan, times)
}

/// The plan's times in this session's last race. They are NULL if it did not finish in that.
fn measured_times(key: u128, plan: &[u8]) -> Times {
    for measured in lock(&MEASURED).iter() {
        if measured.key == key && measured.plan == plan {
            return measured.times;
        }
    }
    Times::default()
}

fn point_out_if_disabled() {
    if !settings::enabled() {
        let hint =
            "Pins apply where qjoin.enabled is on. Set it for the application's role or database.";
        notice(b"qjoin.enabled is off in this session", Some(hint));
    }
}

/// `qjoin.unpin`.
pub fn unpin(id: Option<i64>) -> Result<Returned> {
    let store = Store::open();
    let id = required("id", id)?;
    if !store.remove(id) {
        return Err(Error::invalid("id", format!("there is no pin {id}")));
    }
    Ok(Returned::VOID)
}

/// How often a pin has been used, and when last, for the view `qjoin.pins`.
pub fn usage(key: Option<u128>, id: Option<i64>) -> Result<Returned> {
    if let Some(key) = key
        && let Some(id) = id
        && let Some(usage) = usage::read(usage::tag(key, id))
    {
        return Ok(Returned::Record(row![usage.uses as i64, usage.last_at]));
    }
    Ok(Returned::Record(row![0_i64, Value::Null]))
}

/// Keeps the times of a race for the statement with this key, in place of those of the race before. A run
/// that was cut short gives only a lower bound, which is not kept.
pub(super) fn remember(standings: &Standings, key: u128) {
    let current = &standings.entrants[0];
    let mut unpinned_ms = None;
    if !current.is_cut_short() {
        let [planning_ms, run_ms] = current.milliseconds();
        unpinned_ms = Some(planning_ms + run_ms);
    }

    let mut finished = Vec::new();
    for entrant in &standings.entrants {
        if entrant.is_cut_short() {
            continue;
        }
        let [planning_ms, run_ms] = entrant.milliseconds();
        let times = [Some(planning_ms), Some(run_ms), unpinned_ms];
        finished.push(Measured { key, plan: entrant.plan.clone(), times });
    }
    *lock(&MEASURED) = finished;
}
