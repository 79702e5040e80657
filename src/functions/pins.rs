//! `qjoin.pin` and `qjoin.unpin`.

use crate::fingerprint::Fingerprint;
use crate::functions::arguments::required;
use crate::functions::views;
use crate::pg::catalog::pin_table::Times;
use crate::pg::catalog::privileges::may_see_statements_of;
use crate::pg::nodes::parse::Query;
use crate::pg::nodes::plan::Statement;
use crate::pg::parser::Analysed;
use crate::pg::utils::fmgr::Returned;
use crate::pg::utils::guc::with_settings;
use crate::pg::utils::host::lock;
use crate::pg::utils::text::to_utf8;
use crate::pg::utils::unwind::{notice, raise};
use crate::pg::utils::value::{RawText, row};
use crate::pins::cache::{Origin, Pin};
use crate::pins::store::Store;
use crate::pins::usage;
use crate::planner::request::Request;
use crate::statements::counters::Counters;
use crate::tuning::UNHINDERED;
use crate::tuning::standings::{Entrant, Standings};
use crate::{settings, statements};
use pgrx::PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE;
use pgrx::pg_sys::NodeTag;
use qjoin_core::{Error, Result};
use std::sync::Mutex;

/// A statement's key, and a plan for it.
type Raced = (u128, Vec<u8>);

/// The plans that finished in this session's last race, so that pinning one keeps its times.
static MEASURED: Mutex<Vec<(Raced, Times)>> = Mutex::new(Vec::new());

pub fn pin(query: Option<RawText>, plan: Option<RawText>) -> Result<Returned> {
    let store = Store::open();
    let RawText(text) = required("query", query)?;
    let (statement, _) = Analysed::as_found(&text, false, |names, _| {
        point_out_variables(names);
        Ok(Vec::new())
    })?;
    let RawText(plan) = required("plan", plan)?;
    let query = query_that_fits(&statement, &plan)?;
    Ok(Returned::value(keep(&store, &statement, query, &plan)))
}

/// Pins the plan of a row of `qjoin.statements` under the key that the store has for it. The row's text is
/// only copied, so none of the code in it runs.
pub fn pin_statement(id: Option<i64>) -> Result<Returned> {
    let store = Store::open();
    let id = required("id", id)?;
    let Some((record, slot)) = statements::list().find(|(_, slot)| Counters(slot).id() == id)
    else {
        return Err(Error::invalid("id", format!("qjoin.statements has no row {id}")));
    };
    let counters = Counters(&slot);
    if !may_see_statements_of(counters.role()) {
        let hint = "It takes pg_read_all_stats, since the pin would show that role's text.";
        raise(
            ERRCODE_INSUFFICIENT_PRIVILEGE,
            b"permission denied to pin another role's statement",
            Some(hint),
        );
    }
    let Some(plan) = views::plan_in_use(&record, counters).plan else {
        return Err(Error::invalid("id", format!("qjoin.statements shows no plan for row {id}")));
    };
    point_out_if_disabled();
    let text = record.query.unwrap_or_default();
    Ok(Returned::value(store.pin_by_key(counters.fingerprint(), text, record.search_path, plan)))
}

fn query_that_fits(statement: &Analysed, plan: &[u8]) -> Result<Query> {
    let &[query] = &statement.queries[..] else {
        return Err(Error::invalid("query", "a rule makes it several statements, or none"));
    };
    let pin = Pin::parse(plan, Origin::Trial).map_err(|problem| Error::invalid("plan", problem))?;
    let request = Request { pins: vec![pin], ..Request::default() };
    let (plans, answer) =
        with_settings(UNHINDERED, || request.during(|option| statement.explain_with(option)));
    let (planned, _) = plans[0];
    let is_replaced = answer.is_replaced(planned);
    if is_replaced || answer.layouts.is_empty() {
        return Err(no_join(planned, is_replaced, "pin"));
    }
    answer.misfit.map_or(Ok(query), |reason| Err(Error::invalid("plan", to_utf8(&reason))))
}

/// A misspelt column looks the same.
pub(super) fn point_out_variables(parameters: &[Vec<u8>]) {
    let variables = parameters.iter().filter(|name| !name.starts_with(b"$"));
    let names = variables.cloned().collect::<Vec<_>>().join(&b", "[..]);
    if !names.is_empty() {
        let start = b"these names are no columns, and are taken for variables: ";
        notice(&[start, &names[..]].concat(), None);
    }
}

/// Says why a plan has no join that qjoin could order.
pub(super) fn no_join(plan: Statement, is_replaced: bool, purpose: &str) -> Error {
    let has = |tag| plan.nodes().any(|node| node.tag() == tag);
    let problem = if settings::SUSPEND.get() {
        "qjoin.suspend is on, so qjoin sees none of its joins".into()
    } else if is_replaced || has(NodeTag::T_CustomScan) {
        "another extension has replaced its plan, as Citus does on a coordinator, so a pin cannot reach a join in it".into()
    } else if has(NodeTag::T_FunctionScan) {
        format!(
            "it has no join to {purpose}. PostgreSQL plans a function that it does not inline apart, so {purpose} the statement inside it"
        )
    } else {
        format!("it has no join to {purpose}")
    };
    Error::invalid("query", problem)
}

pub(super) fn keep(store: &Store, statement: &Analysed, query: Query, plan: &[u8]) -> i64 {
    let Fingerprint { key, is_for_readers, .. } = query.fingerprint(Some(&statement.text));
    if is_for_readers {
        let hint = "A statement that joins it to further tables needs a pin of its own.";
        notice(b"this pin also serves other statements that read the view or function", Some(hint));
    }
    let raced = (key, plan.to_vec());
    let times = lock(&MEASURED).iter().find(|own| own.0 == raced).map(|own| own.1);
    point_out_if_disabled();
    store.pin(&statement.text, query, plan, times.unwrap_or_default())
}

fn point_out_if_disabled() {
    if !settings::enabled() {
        let hint =
            "Pins apply where qjoin.enabled is on. Set it for the application's role or database.";
        notice(b"qjoin.enabled is off in this session", Some(hint));
    }
}

pub fn unpin(id: Option<i64>) -> Result<Returned> {
    let store = Store::open();
    let id = required("id", id)?;
    if !store.remove(id) {
        return Err(Error::invalid("id", format!("there is no pin {id}")));
    }
    Ok(Returned::VOID)
}

/// For the view `qjoin.pins`.
pub fn usage(key: Option<u128>, id: Option<i64>) -> Result<Returned> {
    let counted = key.zip(id).and_then(|(key, id)| usage::read(usage::tag(key, id)));
    Ok(Returned::Record(row![counted.map_or(0, |own| own.0 as i64), counted.map(|own| own.1)]))
}

pub(super) fn remember(standings: &Standings, key: u128) {
    let current = &standings.entrants[0];
    let before = (!current.is_cut_short()).then(|| current.milliseconds().iter().sum());
    let finished = standings.entrants.iter().filter(|entrant| !entrant.is_cut_short());
    let measured = |entrant: &Entrant| {
        let [planning, run] = entrant.milliseconds();
        ((key, entrant.plan.clone()), [Some(planning), Some(run), before])
    };
    *lock(&MEASURED) = finished.map(measured).collect();
}
