//! `qjoin.tune`.

use crate::alternatives::subject::Subject;
use crate::found::TextSet;
use crate::functions::arguments::required;
use crate::functions::pins::{keep, no_join, point_out_variables, remember};
use crate::pg::catalog::privileges::bypasses_row_security;
use crate::pg::executor::attempt;
use crate::pg::executor::attempt::{Ended, Purpose};
use crate::pg::executor::trial::make_read_only;
use crate::pg::nodes::plan::Statement;
use crate::pg::parser::Analysed;
use crate::pg::utils::clock::Instant;
use crate::pg::utils::fmgr::Returned;
use crate::pg::utils::text::to_utf8;
use crate::pg::utils::unwind::notice;
use crate::pg::utils::value::{Interval, RawText, TextRows, Value, row};
use crate::pins::store::Store;
use crate::tuning;
use crate::tuning::standings::{Standings, TO_BEAT};
use qjoin_core::{Error, Result};
use std::time::Duration;

const DEFAULT_BUDGET: Duration = Duration::from_secs(60);
/// Far more than a race needs, and far less than would overflow a timer.
const MAX_BUDGET: Duration = Duration::from_secs(7 * 24 * 3600);
/// Every trial runs all sets, so with more, a budget would hold few trials.
const MAX_SETS: usize = 100;

/// Races plans for a statement, pins the winner if that is asked for, and returns a row for each plan.
pub fn tune(
    query: Option<RawText>,
    params: Option<TextRows>,
    budget: Option<Interval>,
    pin: Option<bool>,
) -> Result<Returned> {
    // A role that may not pin learns of that before the race.
    let store = if pin == Some(true) { Some(Store::open()) } else { None };
    let budget = checked_budget(budget)?;
    if !attempt::can_have_limit() {
        return Err(refusal("a parallel query, a COMMIT or another trial is running"));
    }
    let started = Instant::now();

    let RawText(text) = required("query", query)?;
    let params = params.unwrap_or_default();
    let has_arrays = params.values.iter().flatten().any(|value| value.starts_with(b"{"));
    let (statement, sets) = Analysed::as_found(&text, has_arrays, |names, numbers| {
        point_out_variables(names);
        sets_of_values(params, names, numbers)
    })?;
    let &[query] = &statement.queries[..] else {
        return Err(refusal("a rule makes it several statements, or none"));
    };
    let finding = query.finding_rows(&|value| !value.may_call_volatile());
    if finding.node().may_call_volatile() {
        return Err(refusal("it calls a volatile function"));
    }
    let plan = plan_read_only(&statement, budget.saturating_sub(started.elapsed()))?;
    // A connection that is stopped at the wrong moment is lost for the transaction.
    if plan.has_foreign_table() {
        return Err(refusal("it reads a foreign table"));
    }

    let mut subjects = Vec::new();
    for set in &sets {
        subjects.push(Subject {
            written: query,
            query: finding,
            text: statement.text.clone(),
            cursor_options: statement.cursor_options,
            inputs: statement.inputs(set),
            purpose: Purpose::Asked,
            is_counted: true,
        });
    }
    let has_parameters = statement.has_parameters();
    let Some(standings) = tuning::race(&subjects, has_parameters, started, budget) else {
        return Err(no_join(plan, false, "tune"));
    };
    remember(&standings, query.fingerprint(Some(&statement.text)).key);

    let mut verdict = String::from("keep what you have");
    if let Some(winner) = standings.winner {
        verdict = String::from("winner");
        if let Some(store) = store {
            let id = keep(&store, &statement, query, &standings.entrants[winner].plan);
            verdict += &format!(", pinned as {id}");
        }
        if standings.is_generic_slow {
            verdict += "; the generic plan is the slow one";
        }
    }
    if sets.len() == 1 && (has_parameters || query.has_constants()) {
        verdict += "; other values may differ, since only one set was tried";
    }
    if plan.range_table().any(|entry| bypasses_row_security(entry.table())) {
        verdict += "; row security policies were bypassed, so tune it as the application's role";
    }
    Ok(report(&standings, &verdict))
}

fn checked_budget(budget: Option<Interval>) -> Result<Duration> {
    let Some(Interval(seconds)) = budget else { return Ok(DEFAULT_BUDGET) };
    match Duration::try_from_secs_f64(seconds) {
        Ok(budget) if !budget.is_zero() && budget <= MAX_BUDGET => Ok(budget),
        _ => Err(Error::invalid("budget", "must be above zero and at most 7 days")),
    }
}

fn refusal(reason: &str) -> Error {
    Error::Unsupported {
        problem: format!("cannot tune this statement, because {reason}"),
        hint: "qjoin.tune runs a statement many times, so finding its rows must have no other effect.",
    }
}

/// Plans the whole statement once, to see which tables it reads. Its error is raised as it is.
fn plan_read_only(statement: &Analysed, limit: Duration) -> Result<Statement> {
    let planned = attempt::discarding(Some(limit), || {
        make_read_only();
        let (plan, _) = statement.explain()[0];
        plan
    });
    match planned {
        Ok(plan) => Ok(plan),
        Err(Ended::Failed(failure)) => failure.raise(),
        Err(Ended::Stopped) => {
            Err(Error::invalid("budget", "it ran out before the statement was planned"))
        }
    }
}

/// Gives the verdict as a notice, and returns the rows. The winner's row has the verdict, or else that of the
/// plan to beat.
fn report(standings: &Standings, verdict: &str) -> Returned {
    let chosen = standings.winner.unwrap_or(TO_BEAT);
    notice(format!("{}: {verdict}", standings.entrants[chosen].name).as_bytes(), None);

    let mut rows = Vec::new();
    for position in standings.ranked() {
        let entrant = &standings.entrants[position];
        let [planning, run] = entrant.milliseconds().map(Value::milliseconds);
        let plan = if entrant.plan.is_empty() { None } else { Some(entrant.plan.clone()) };
        let verdict = if position == chosen { Some(verdict.to_owned()) } else { None };
        rows.push(row![entrant.name, planning, run, entrant.is_cut_short(), plan, verdict]);
    }
    Returned::rows(rows)
}

/// Splits `params` into sets. A set has a value for each of `names`, or for all `numbers` if the text skips some.
fn sets_of_values(params: TextRows, names: &[Vec<u8>], numbers: usize) -> Result<Vec<TextSet>> {
    let TextRows { values, row_length } = params;
    let parameters = names.len();
    // A flat array is one set, or one value for each set if the statement has one parameter.
    let is_column = parameters == 1 && (numbers == 1 || values.len() != numbers);
    let set_length = match row_length {
        Some(row_length) => row_length,
        None if is_column => values.len().min(1),
        None => values.len(),
    };

    if set_length != parameters && set_length != numbers {
        let mut problem =
            format!("the query has {parameters} parameters, but a set has {set_length} values");
        if parameters > 0 {
            problem += &format!(". Pass one value each for {}", to_utf8(&names.join(&b", "[..])));
        }
        return Err(Error::invalid("params", problem));
    }
    if values.len() > MAX_SETS * set_length {
        let problem = format!("it has more than {MAX_SETS} sets of values");
        return Err(Error::invalid("params", problem));
    }
    if set_length == 0 {
        return Ok(vec![Vec::new()]);
    }
    Ok(values.chunks(set_length).map(<[_]>::to_vec).collect())
}
