//! `qjoin.tune`.

use super::pins::{keep, no_join, point_out_variables, remember};
use crate::alternatives::subject::Subject;
use crate::found::TextSet;
use crate::pg::catalog::privileges::bypasses_row_security;
use crate::pg::executor::attempt::{self, Ended, Purpose};
use crate::pg::executor::trial;
use crate::pg::parser::Analysed;
use crate::pg::{Interval, RawText, Returned, TextRows, Value, notice, to_utf8};
use crate::pins::store::Store;
use crate::tuning::race;
use qjoin_core::{Error, Result};
use std::time::{Duration, Instant};

const DEFAULT_BUDGET: Duration = Duration::from_secs(60);
const MAX_BUDGET: Duration = Duration::from_secs(7 * 24 * 3600);
const MAX_SETS: usize = 100;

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
        hint: "qjoin.tune runs a statement many times, so finding its rows must have no other effect.",
    };
    if !attempt::is_possible() || attempt::running().is_some() {
        return Err(refuse("a parallel query, a COMMIT or another trial is running"));
    }
    let deadline = Instant::now() + budget;
    let RawText(text) = query.ok_or_else(|| Error::invalid("query", "it is NULL"))?;
    let params = params.unwrap_or_default();
    let has_arrays = params.values.iter().flatten().any(|value| value.starts_with(b"{"));
    let (statement, sets) = Analysed::as_found(&text, has_arrays, |names, numbers| {
        point_out_variables(names);
        sets_of_values(params, names, numbers)
    })?;
    let &[query] = &statement.queries[..] else {
        return Err(refuse("a rule makes it several statements, or none"));
    };
    if query.has_merge_in_cte() {
        return Err(refuse("it has a MERGE in a WITH clause"));
    }
    let reading = query.with_reading_ctes();
    if reading.as_run_in_trials().is_volatile() {
        return Err(refuse("it calls a volatile function"));
    }
    let plan =
        attempt::discarding(Some(deadline.saturating_duration_since(Instant::now())), || {
            trial::make_read_only();
            statement.explain()[0].plan
        });
    let plan = plan.map_err(|ended| match ended {
        Ended::Failed(failure) => failure.raise(),
        Ended::Stopped => Error::invalid("budget", "it ran out before the statement was planned"),
    })?;
    // A connection that is stopped at the wrong moment is lost for the transaction.
    if plan.has_foreign_table() {
        return Err(refuse("it reads a foreign table"));
    }
    let has_parameters = statement.parameter_count() > 0;
    let has_one_set = sets.len() == 1 && (has_parameters || query.has_constants());
    let sets: Vec<_> = sets.iter().map(|texts| statement.inputs(texts)).collect();

    let subject = Subject {
        query: reading,
        text: statement.text().into(),
        cursor_options: statement.cursor_options,
        purpose: Purpose::Asked,
        is_counted: true,
    };
    let standings = race::run(&subject, &sets, has_parameters, deadline, budget);
    let standings = standings.ok_or_else(|| no_join(plan, false, "tune"))?;
    remember(&standings, query.fingerprint(Some(statement.text())).key);
    let mut verdict = match (standings.winner, &store) {
        (Some(winner), Some(store)) => {
            format!(
                "winner, pinned as {}",
                keep(store, &statement, query, &standings.entrants[winner].plan)
            )
        }
        (Some(_), None) => "winner".into(),
        (None, _) => "keep what you have".into(),
    };
    if standings.is_generic_slow && standings.winner.is_some() {
        verdict += "; the generic plan is the slow one";
    }
    if has_one_set {
        verdict += "; other values may differ, since only one set was tried";
    }
    if plan.range_table().any(|entry| bypasses_row_security(entry.table())) {
        verdict += "; row security policies were bypassed, so tune it as the application's role";
    }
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

/// A flat array is one set, or one value for each set if the statement has one parameter. A set has a
/// value for each of `names`, or for all `numbers` if the text skips some.
fn sets_of_values(params: TextRows, names: &[Vec<u8>], numbers: usize) -> Result<Vec<TextSet>> {
    let (TextRows { values, row_length }, count) = (params, names.len());
    let is_column = count == 1 && (numbers == 1 || values.len() != numbers);
    let given = row_length.unwrap_or(if is_column { values.len().min(1) } else { values.len() });
    if given != count && given != numbers {
        let names = to_utf8(&names.join(&b", "[..]));
        let advice =
            if count > 0 { format!(". Pass one value each for {names}") } else { String::new() };
        let problem =
            format!("the query has {count} parameters, but a set has {given} values{advice}");
        return Err(Error::invalid("params", problem));
    }
    if values.len() > MAX_SETS * given {
        return Err(Error::invalid(
            "params",
            format!("it has more than {MAX_SETS} sets of values"),
        ));
    }
    Ok(if given == 0 {
        vec![Vec::new()]
    } else {
        values.chunks(given).map(<[_]>::to_vec).collect()
    })
}
