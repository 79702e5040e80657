//! The rows of `qjoin.statements` and `qjoin.rescues`, and the functions that forget them.

use crate::functions::arguments::required;
use crate::pg::catalog::privileges::may_see_statements_of;
use crate::pg::utils::fmgr::Returned;
use crate::pg::utils::unwind::raise;
use crate::pg::utils::value::{Value, row};
use crate::statements::{self, Row};
use pgrx::PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE;
use qjoin_core::record::history::Reason;
use qjoin_core::record::search::LEAST_PACE;
use qjoin_core::record::{Record, State};
use qjoin_core::{Error, Result};
use std::time::Duration;

const HIDDEN: &[u8] = b"<insufficient privilege>";
/// How many columns `qjoin.statements()` has under the script of version 0.4.0.
const COLUMNS_OF_0_4_0: usize = 11;

fn milliseconds(time: Duration) -> Value {
    Value::milliseconds(time.as_secs_f64() * 1e3)
}

/// Where the plan comes from that the statement's runs start with.
fn source(record: &Record) -> &'static str {
    match record.state {
        State::Remembered(_) | State::Failed(_) => "remembered",
        _ if record.planned.pin.is_some() => "pinned",
        State::Usual | State::Contested(..) => "search",
    }
}

/// What `stock_ratio` and `saved_ms` leave out.
fn note_on_gain(record: &Record) -> Option<String> {
    let comparison = &record.comparison;
    if !comparison.has_begun() {
        return Some("no ratio without a qjoin.stock_share between 0 and 1".into());
    }
    if comparison.ratio().is_none() {
        return Some("no ratio until both sides have had enough runs".into());
    }
    match comparison.cancelled_runs {
        0 => None,
        count => Some(format!("{count} cancelled runs count only until their cancel")),
    }
}

/// Why qjoin looks for no other plan.
fn note_on_trials(record: &Record) -> Option<Vec<u8>> {
    let pace = record.recent.pace;
    let reason = match (&record.state, &record.recent.refusal) {
        (State::Failed(code), _) => return Some(Reason::Failed(*code).to_string().into()),
        (State::Contested(_, reason), _) => reason.to_string().into(),
        (_, Some(refusal)) => refusal.clone(),
        _ if record.search.is_content() => b"nothing speaks against its plan".to_vec(),
        _ if !pace.is_zero() && pace < LEAST_PACE => b"it runs in under a millisecond".to_vec(),
        _ => return None,
    };
    Some([b"no trials, because ", &reason[..]].concat())
}

fn note(record: &Record) -> Option<Vec<u8>> {
    let mut notes: Vec<Vec<u8>> = Vec::new();
    notes.extend(note_on_trials(record));
    notes.extend(note_on_gain(record).map(String::into_bytes));
    if notes.is_empty() { None } else { Some(notes.join(&b"; "[..])) }
}

fn statement_row(Row { key, label, record }: Row) -> Vec<Value> {
    let is_shown = may_see_statements_of(key.role.into());
    let if_shown = |text: Option<Vec<u8>>| if is_shown { text } else { None };
    let ratio = record.comparison.ratio();
    let last_change = record.last_change.as_ref();
    row![
        (is_shown && label.query_id != 0).then_some(label.query_id),
        if is_shown { label.query } else { Some(HIDDEN.to_vec()) },
        record.totals.calls as i64,
        milliseconds(record.totals.time),
        milliseconds(record.totals.trial_time),
        source(&record),
        if_shown(record.plan().map(<[u8]>::to_vec)),
        ratio.map(|ratio| ratio.value),
        record.comparison.saved_seconds().map(|saved| Value::milliseconds(saved * 1e3)),
        if_shown(note(&record)),
        i64::from(key.role),
        is_shown.then(|| statements::id_of(&key)),
        record.totals.stock_calls as i64,
        ratio.map(|ratio| ratio.low),
        ratio.map(|ratio| ratio.high),
        last_change.map(|change| change.at),
        if_shown(last_change.and_then(|change| change.previous_plan.clone())),
    ]
}

/// A statement enters the store as its first run starts, and has nothing to show until that has ended.
fn shown_rows() -> impl Iterator<Item = Row> {
    let has_news = |record: &Record| record.totals.calls > 0 || record.last_change.is_some();
    statements::list().into_iter().filter(move |row| has_news(&row.record))
}

pub fn statements() -> Result<Returned> {
    Ok(Returned::rows(shown_rows().map(statement_row)))
}

/// For a database that still has the script of version 0.4.0.
pub fn statements_of_0_4_0() -> Result<Returned> {
    Ok(Returned::rows(shown_rows().map(|row| {
        let mut columns = statement_row(row);
        columns.truncate(COLUMNS_OF_0_4_0);
        columns
    })))
}

/// The row of `qjoin.statements` with this id, if the current role may see it. `action` completes
/// "permission denied to".
pub(super) fn visible_row(id: Option<i64>, action: &str) -> Result<Row> {
    let id = required("id", id)?;
    let Some(row) = statements::find(id) else {
        return Err(Error::invalid("id", format!("qjoin.statements has no row {id}")));
    };
    if !may_see_statements_of(row.key.role.into()) {
        let message = format!("permission denied to {action} another role's statement");
        let hint = "It takes the privileges of that role, or of pg_read_all_stats.";
        raise(ERRCODE_INSUFFICIENT_PRIVILEGE, message.as_bytes(), Some(hint));
    }
    Ok(row)
}

pub fn forget(id: Option<i64>) -> Result<Returned> {
    statements::forget(&visible_row(id, "forget")?);
    Ok(Returned::VOID)
}

pub fn reset_statements() -> Result<Returned> {
    statements::list().iter().for_each(statements::forget);
    Ok(Returned::VOID)
}

fn rescue_row(Row { key, label, record }: Row) -> Option<Vec<Value>> {
    let last = record.rescues?;
    let is_shown = may_see_statements_of(key.role.into());
    Some(row![
        if is_shown { label.query } else { Some(HIDDEN.to_vec()) },
        last.count as i64,
        last.at,
        milliseconds(last.abandoned),
        milliseconds(last.time),
        if is_shown { last.plan } else { None },
    ])
}

pub fn rescues() -> Result<Returned> {
    Ok(Returned::rows(statements::list().into_iter().filter_map(rescue_row)))
}

pub fn reset_rescues() -> Result<Returned> {
    for row in statements::list() {
        let has_plan = matches!(row.record.state, State::Remembered(_) | State::Contested(..));
        if has_plan || row.record.has_had_a_race() {
            statements::forget(&row);
        }
    }
    Ok(Returned::VOID)
}
