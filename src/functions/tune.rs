//! `qjoin.tune`.

use crate::alternatives::subject::Subject;
use crate::found::TextSet;
use crate::functions::arguments::required;
use crate::functions::pins::{keep, no_join, point_out_variables, remember};
use crate::pg::catalog::privileges::bypasses_row_security;
use crate::pg::executor::attempt;
use crate::pg::executor::attempt::{Ended, Purpose};
use crate::pg::executor::trial::make_read_only;
use crate::pg::parser::Analysed;
use crate::pg::utils::clock::Instant;
use crate::pg::utils::fmgr::Returned;
use crate::pg::utils::text::to_utf8;
use crate::pg::utils::unwind::notice;
use crate::pg::utils::value::{Interval, RawText, TextRows, Value, row};
use crate::pins::store::Store;
use crate::tuning::race;
use qjoin_core::{Error, Result};
use std::time::Duration;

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
    if !attempt::can_have_limit() {
        return Err(refuse("a parallel query, a COMMIT or another trial is running"));
    }
    let deadline = Instant::now() + budget;
    let RawText(text) = required("query", query)?;
    let params = params.unwrap_or_default();
    let has_arrays = params.values.iter().flatten().any(|value| value.starts_with(b"{"));
    let (statement, sets) = Analysed::as_found(&text, has_arrays, |names, numbers| {
        point_out_variables(names);
        sets_of_values(params, names, numbers)
    })?;
    let &[query] = &statement.queries[..] else {
        return Err(refuse("a rule makes it several statements, or none"));
    };
    let finding = query.finding_rows(&|value| !value.is_volatile());
    if finding.is_volatile() {
        return Err(refuse("it calls a volatile function"));
    }
    let left = deadline.time_left();
    let plan = attempt::discarding(Some(left), || {
        make_read_only();
        statement.explain()[0].0
    });
    let plan = plan.map_err(|ended| match ended {
        Ended::Failed(failure) => failure.raise(),
        Ended::Stopped => Error::invalid("budget", "it ran out before the statement was planned"),
    })?;
    // A connection that is stopped at the wrong moment is lost for the transaction.
    if plan.has_foreign_table() {
        return Err(refuse("it reads a foreign table"));
    }
    let has_parameters = statement.has_parameters();
    let has_one_set = sets.len() == 1 && (has_parameters || query.has_constants());
    let subject = |texts: &TextSet| Subject {
        written: query,
        query: finding,
        text: statement.text.clone(),
        cursor_options: statement.cursor_options,
        inputs: statement.inputs(texts),
        purpose: Purpose::Asked,
        is_counted: true,
    };
    let standings =
        race::run(&Vec::from_iter(sets.iter().map(subject)), has_parameters, deadline, budget);
    let standings = standings.ok_or_else(|| no_join(plan, false, "tune"))?;
    remember(&standings, query.fingerprint(Some(&statement.text)).key);
    let chosen = standings.winner.unwrap_or(0);
    let mut verdict = standings.winner.map_or("keep what you have", |_| "winner").to_owned();
    if let Some(store) = store.filter(|_| standings.winner.is_some()) {
        let id = keep(&store, &statement, query, &standings.entrants[chosen].plan);
        verdict += &format!(", pinned as {id}");
    }
    if standings.is_generic_slow && standings.winner.is_some() {
        verdict += "; the generic plan is the slow one";
    }
    if has_one_set {
        verdict += "; other values may differ, since only one set was tried";
    }
    if plan.range_table().any(|entry| bypasses_row_security(entry.table())) {
        verdict += "; row security policies were bypassed, so tune it as the application's role";
    }
    notice(format!("{}: {verdict}", standings.entrants[chosen].name).as_bytes(), None);

    let row = |at: usize| {
        let entrant = &standings.entrants[at];
        let [planning, run] = entrant.milliseconds().map(Value::milliseconds);
        let plan = Some(entrant.plan.clone()).filter(|plan| !plan.is_empty());
        let verdict = (at == chosen).then(|| verdict.clone());
        row![entrant.name, planning, run, entrant.is_cut_short(), plan, verdict]
    };
    Ok(Returned::rows(Vec::from_iter(standings.ranked().into_iter().map(row))))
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
        let problem = format!("it has more than {MAX_SETS} sets of values");
        return Err(Error::invalid("params", problem));
    }
    match given {
        0 => Ok(vec![Vec::new()]),
        _ => Ok(values.chunks(given).map(<[_]>::to_vec).collect()),
    }
}
