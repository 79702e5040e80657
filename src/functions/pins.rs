//! `qjoin.pin` and `qjoin.unpin`.

use crate::fingerprint::Fingerprint;
use crate::functions::arguments::required;
use crate::pg::catalog::pin_table::Times;
use crate::pg::catalog::privileges::{act_as_until_rollback, may_act_as};
use crate::pg::executor::attempt;
use crate::pg::executor::attempt::{Ended, Purpose};
use crate::pg::nodes::parse::Query;
use crate::pg::nodes::plan::Statement;
use crate::pg::parser::Analysed;
use crate::pg::utils::fmgr::Returned;
use crate::pg::utils::host::lock;
use crate::pg::utils::text::to_utf8;
use crate::pg::utils::unwind::notice;
use crate::pg::utils::value::{RawText, row};
use crate::pins::cache::{Origin, Pin};
use crate::pins::store::Store;
use crate::pins::{cache, usage};
use crate::planner::request::Request;
use crate::settings;
use crate::tuning::UNHINDERED;
use crate::tuning::standings::{Entrant, Standings};
use pgrx::pg_sys::{NodeTag, Oid};
use qjoin_core::{Error, Result};
use std::sync::Mutex;
use std::time::Duration;

/// The most time for checking one plan that a view shows.
const CHECK_LIMIT: Duration = Duration::from_secs(1);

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

/// For the view `qjoin.statements`, which then checks only the plans that are asked for.
pub fn can_pin(
    query: Option<RawText>,
    plan: Option<RawText>,
    role: Option<i64>,
) -> Result<Returned> {
    let role = role.and_then(|role| u32::try_from(role).ok());
    let fits = || Some(seems_pinnable(&query?.0, &plan?.0, role?.into()));
    Ok(Returned::value(fits() == Some(true)))
}

/// A statement's text may mean nothing on its own, or in this session. Planning it runs the functions
/// of the role that has sent it, so that is done with that role's rights, or else not at all.
pub(super) fn seems_pinnable(text: &[u8], plan: &[u8], role: Oid) -> bool {
    let check = || {
        act_as_until_rollback(role);
        let found = Analysed::as_found(text, false, |_, _| Ok(Vec::new()));
        found.is_ok_and(|(statement, _)| query_that_fits(&statement, plan).is_ok())
    };
    // A check that is stopped, as by another session's lock, says nothing against the plan.
    let run = || attempt::run(Purpose::Trial, Some(CHECK_LIMIT), false, check);
    !may_act_as(role)
        || !attempt::can_have_limit()
        || matches!(run(), Ok(true) | Err(Ended::Stopped))
}

fn query_that_fits(statement: &Analysed, plan: &[u8]) -> Result<Query> {
    let &[query] = &statement.queries[..] else {
        return Err(Error::invalid("query", "a rule makes it several statements, or none"));
    };
    let pin = Pin::parse(plan, Origin::Trial).map_err(|problem| Error::invalid("plan", problem))?;
    let request = Request { pin: Some(pin), ..Request::default() };
    let (planned, answer) =
        request.during(&statement.text, UNHINDERED, || statement.explain()[0].0);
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
    if !settings::enabled() {
        let hint =
            "Pins apply where qjoin.enabled is on. Set it for the application's role or database.";
        notice(b"qjoin.enabled is off in this session", Some(hint));
    }
    store.pin(&statement.text, query, plan, times.unwrap_or_default())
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

/// For the trigger that the script of version 0.2.0 has on the pins' table.
pub fn announce_change() -> Result<Returned> {
    if let Some(table) = cache::table() {
        table.announce_change();
    }
    Ok(Returned::VOID)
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
