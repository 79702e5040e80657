//! The rows of `qjoin.statements`, `qjoin.rescues` and `qjoin.stats`, and the functions that reset them.

use crate::auto_tune::{HINDRANCES, LEAST_PACE};
use crate::pg::catalog::privileges::may_see_statements_of;
use crate::pg::utils::fmgr::Returned;
use crate::pg::utils::value::{Value, row};
use crate::pins::cache;
use crate::pins::labels::STOCK;
use crate::statements::counters::{Counter, Counters};
use crate::statements::record::Record;
use crate::{statements, stats};
use qjoin_core::Result;

const HIDDEN: &[u8] = b"<insufficient privilege>";

/// The plan that a statement's next run gets, as far as the store knows.
pub(super) struct PlanInUse {
    source: &'static str,
    pub plan: Option<Vec<u8>>,
}

pub(super) fn plan_in_use(record: &Record, counters: Counters) -> PlanInUse {
    let pin = counters.get(Counter::Pin) as i64;
    if pin != 0 {
        PlanInUse { source: "pinned", plan: cache::plan_of(pin) }
    } else if record.error.is_some() {
        PlanInUse { source: "remembered", plan: Some(STOCK.to_vec()) }
    } else if let Some(remembered) = record.plan_in_use() {
        PlanInUse { source: "remembered", plan: Some(remembered.plan.clone()) }
    } else {
        PlanInUse { source: "search", plan: record.usual_plan.clone() }
    }
}

/// Why a statement gets no trials, if it gets none.
fn reason_against_trials(record: &Record, counters: Counters) -> Option<Vec<u8>> {
    let place = counters.get(Counter::Hindrance) as usize;
    if let Some((reason, _)) = place.checked_sub(1).and_then(|at| HINDRANCES.get(at)) {
        return Some(reason.as_bytes().to_vec());
    }
    if record.obstacle.is_some() {
        return record.obstacle.clone();
    }
    let pace = counters.time(Counter::Pace);
    let is_quick = record.plan_in_use().is_none() && !pace.is_zero() && pace < LEAST_PACE;
    is_quick.then(|| b"it runs in under a millisecond".to_vec())
}

fn note(record: &Record, counters: Counters) -> Option<Vec<u8>> {
    let mut notes: Vec<Vec<u8>> = Vec::new();
    if let Some(error) = record.error {
        notes.push(format!("it has failed with SQLSTATE {error} under qjoin's plan").into());
    }
    if record.tuner.gain.over_stock().is_some_and(|ratio| ratio.is_bound) {
        notes.push("stock's plan was stopped, so the gain is understated".into());
    }
    if record.rescues.is_some() {
        notes.push("what rescues have saved is not counted".into());
    }
    if let Some(reason) = reason_against_trials(record, counters) {
        notes.push([b"no trials, because ", &reason[..]].concat());
    }
    if notes.is_empty() { None } else { Some(notes.join(&b"; "[..])) }
}

/// The columns of `qjoin.statements()` but for the last, which is the id.
fn statement_row(record: &Record, counters: Counters) -> Vec<Value> {
    let total_seconds = counters.time(Counter::Time).as_secs_f64();
    let trial_seconds = counters.time(Counter::TrialTime).as_secs_f64();
    let gain = &record.tuner.gain;
    let saved_ms = gain.saved(counters.totals()).map(|saved| (saved - trial_seconds) * 1e3);
    let in_use = plan_in_use(record, counters);
    let is_shown = may_see_statements_of(counters.role());
    let if_shown = |text: Option<Vec<u8>>| if is_shown { text } else { None };
    row![
        (is_shown && record.query_id != 0).then_some(record.query_id),
        if is_shown { record.query.clone() } else { Some(HIDDEN.to_vec()) },
        counters.get(Counter::Calls) as i64,
        Value::milliseconds(total_seconds * 1e3),
        Value::milliseconds(trial_seconds * 1e3),
        in_use.source,
        if_shown(in_use.plan),
        gain.over_stock().map(|ratio| ratio.value()),
        saved_ms.map(Value::milliseconds),
        if_shown(note(record, counters)),
        i64::from(counters.role().to_u32()),
    ]
}

pub fn statements() -> Result<Returned> {
    Ok(Returned::rows(statements::list().map(|(record, slot)| {
        let mut row = statement_row(&record, Counters(&slot));
        row.push(Counters(&slot).id().into());
        row
    })))
}

/// For a database that still has the script of version 0.4.0.
pub fn statements_without_ids() -> Result<Returned> {
    Ok(Returned::rows(
        statements::list().map(|(record, slot)| statement_row(&record, Counters(&slot))),
    ))
}

pub fn reset_statements() -> Result<Returned> {
    statements::remove(|_| true);
    Ok(Returned::VOID)
}

pub fn rescues() -> Result<Returned> {
    Ok(Returned::rows(statements::list().filter_map(|(record, slot)| {
        let last = record.rescues?;
        let is_shown = may_see_statements_of(Counters(&slot).role());
        Some(row![
            if is_shown { record.query } else { Some(HIDDEN.to_vec()) },
            last.count,
            last.at,
            Value::milliseconds(last.abandoned_ms),
            Value::milliseconds(last.run_ms),
            if is_shown { last.plan } else { None },
        ])
    })))
}

pub fn reset_rescues() -> Result<Returned> {
    statements::remove(|record| {
        record.last_race.is_some() || record.rescues.is_some() || record.remembered.is_some()
    });
    Ok(Returned::VOID)
}

pub fn stats() -> Result<Returned> {
    let rows = stats::totals()
        .map(|((kind, name), [count, ns])| row![kind, name, count as i64, ns as f64 / 1e6]);
    Ok(Returned::rows(rows))
}

pub fn reset_stats() -> Result<Returned> {
    stats::reset();
    Ok(Returned::VOID)
}
