//! `qjoin.tune`, `qjoin.pin` and `qjoin.unpin`.

use super::queries::statement;
use crate::pg::executor::attempt;
use crate::pg::executor::trial;
use crate::pg::nodes::Query;
use crate::pg::parser::statement::Analysed;
use crate::pg::utils::fmgr::Returned;
use crate::pg::utils::guc::with_settings;
use crate::pg::utils::text::to_utf8;
use crate::pg::utils::unwind::notice;
use crate::pg::utils::value::{Interval, RawText, TextRows, Value};
use crate::pins::store::{Store, Times};
use crate::pins::{cache, usage};
use crate::settings;
use crate::tuning::race;
use crate::tuning::standings::Standings;
use crate::tuning::subject::{Subject, UNHINDERED, under_plan};
use qjoin_core::{Error, Result};
use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

const DEFAULT_BUDGET: Duration = Duration::from_secs(60);
const MAX_BUDGET: Duration = Duration::from_secs(7 * 24 * 3600);
const MAX_SETS: usize = 100;

struct Measured {
    key: u128,
    plan: Vec<u8>,
    times: Times,
}

thread_local! {
    /// The plans that finished in this session's last race, so that pinning one keeps its times.
    static MEASURED: RefCell<Vec<Measured>> = const { RefCell::new(Vec::new()) };
}

pub fn pin(query: Option<RawText>, plan: Option<RawText>) -> Result<Returned> {
    let store = Store::open();
    let statement = statement(query)?;
    let RawText(plan) = plan.ok_or_else(|| Error::invalid("plan", "it is NULL"))?;
    let &[query] = &statement.queries[..] else {
        return Err(Error::invalid("query", "a rule makes it several statements, or none"));
    };

    let request = Rc::new(under_plan(&plan).map_err(|problem| Error::invalid("plan", problem))?);
    with_settings(UNHINDERED, || request.during(statement.text(), || statement.explain()));
    if request.layouts.borrow().is_empty() {
        return Err(Error::invalid("query", "it has no join to pin"));
    }
    if let Some(reason) = request.misfit.take() {
        return Err(Error::invalid("plan", to_utf8(&reason)));
    }
    Ok(Returned::Scalar(Value::Integer(keep(&store, &statement, query, &plan))))
}

fn keep(store: &Store, statement: &Analysed, query: Query, plan: &[u8]) -> i64 {
    let key = query.fingerprint(Some(statement.text())).key;
    let times = MEASURED.with_borrow(|all| {
        all.iter().find(|each| each.key == key && each.plan == plan).map(|each| each.times)
    });
    if !settings::enabled() {
        let hint =
            "Pins apply where qjoin.enabled is on. Set it for the application's role or database.";
        notice(b"qjoin.enabled is off in this session", Some(hint));
    }
    store.pin(statement, query, plan, times)
}

pub fn unpin(id: Option<i64>) -> Result<Returned> {
    let store = Store::open();
    let id = id.ok_or_else(|| Error::invalid("id", "it is NULL"))?;
    if !store.remove(id) {
        return Err(Error::invalid("id", format!("there is no pin {id}")));
    }
    Ok(Returned::VOID)
}

/// For the view `qjoin.pins`.
pub fn usage(key: Option<u128>, id: Option<i64>) -> Result<Returned> {
    let counted = key.zip(id).and_then(|(key, id)| usage::read(usage::tag(key, id)));
    Ok(Returned::Record(match counted {
        Some((uses, last_at)) => vec![Value::Integer(uses as i64), Value::Integer(last_at)],
        None => vec![Value::Integer(0), Value::Null],
    }))
}

/// For the trigger that the script of version 0.2.0 has on the pins' table.
pub fn announce_change() -> Result<Returned> {
    if let Some(table) = cache::table() {
        table.announce_change();
    }
    Ok(Returned::VOID)
}

pub fn tune(
    query: Option<RawText>,
    params: Option<TextRows>,
    budget: Option<Interval>,
    pin: Option<bool>,
) -> Result<Returned> {
    let store = (pin == Some(true)).then(Store::open);
    let budget = match budget.map(|Interval(seconds)| Duration::try_from_secs_f64(seconds)) {
        None => DEFAULT_BUDGET,
        Some(Ok(budget)) if !budget.is_zero() && budget <= MAX_BUDGET => budget,
        Some(_) => return Err(Error::invalid("budget", "must be above zero and at most 7 days")),
    };
    let refuse = |reason: &str| Error::Unsupported {
        problem: format!("cannot tune this statement, because {reason}"),
        hint: "qjoin.tune runs a statement many times, so it takes only a SELECT that changes nothing.",
    };
    if !attempt::is_possible() || attempt::is_running() {
        return Err(refuse("a parallel query or another trial is running"));
    }
    let deadline = Instant::now() + budget;
    let statement = statement(query)?;
    let query = statement.reading_query().map_err(refuse)?;
    let objection = || statement.objection(statement.explain()[0].plan);
    let left = deadline.saturating_duration_since(Instant::now());
    match trial::within(left, objection).unwrap_or_else(|failure| failure.raise()) {
        None => {
            return Err(Error::invalid("budget", "it ran out before the statement was planned"));
        }
        Some(Some(reason)) => return Err(refuse(reason)),
        Some(None) => {}
    }
    let sets = sets_of_values(params, statement.parameter_count())?;
    let sets = sets.iter().map(|texts| statement.values(texts)).collect();

    let standings = race::run(&Subject { statement: &statement, query, sets }, deadline, budget);
    let standings = standings.ok_or_else(|| Error::invalid("query", "it has no join to tune"))?;
    remember(&standings, query.fingerprint(Some(statement.text())).key);
    let verdict = match (standings.winner, &store) {
        (Some(winner), Some(store)) => {
            format!(
                "winner, pinned as {}",
                keep(store, &statement, query, &standings.entrants[winner].plan)
            )
        }
        (Some(_), None) => "winner".into(),
        (None, _) => "keep what you have".into(),
    };
    let chosen = standings.winner.unwrap_or(0);
    notice(format!("{}: {verdict}", standings.entrants[chosen].name).as_bytes(), None);

    let row = |at: usize| {
        let entrant = &standings.entrants[at];
        let [planning, run] = entrant.milliseconds().map(Value::milliseconds);
        let verdict = if at == chosen { Value::Text(verdict.clone()) } else { Value::Null };
        let name = Value::Text(entrant.name.clone());
        let plan =
            if entrant.plan.is_empty() { Value::Null } else { Value::Text(to_utf8(&entrant.plan)) };
        [name, planning, run, Value::Bool(entrant.is_cut_short()), plan, verdict]
    };
    Ok(Returned::rows(standings.ranked().into_iter().map(row).collect()))
}

/// A flat array is one set, or one value for each set if the statement has one parameter.
fn sets_of_values(params: Option<TextRows>, count: usize) -> Result<Vec<Vec<Option<Vec<u8>>>>> {
    let TextRows { values, row_length } = params.unwrap_or_default();
    let given = row_length.unwrap_or(if count == 1 { values.len().min(1) } else { values.len() });
    if given != count {
        let problem = format!("the query has {count} parameters, but a set has {given} values");
        return Err(Error::invalid("params", problem));
    }
    if values.len() > MAX_SETS * count {
        return Err(Error::invalid(
            "params",
            format!("it has more than {MAX_SETS} sets of values"),
        ));
    }
    Ok(if count == 0 {
        vec![Vec::new()]
    } else {
        values.chunks(count).map(<[_]>::to_vec).collect()
    })
}

fn remember(standings: &Standings, key: u128) {
    let current = &standings.entrants[0];
    let before = (!current.is_cut_short()).then(|| current.milliseconds().iter().sum());
    let finished = standings.entrants.iter().filter(|entrant| !entrant.is_cut_short());
    MEASURED.set(
        finished
            .map(|entrant| {
                let [planning, run] = entrant.milliseconds();
                Measured { key, plan: entrant.plan.clone(), times: Times { planning, run, before } }
            })
            .collect(),
    );
}
