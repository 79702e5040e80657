//! The rows of `qjoin.statements`, `qjoin.rescues` and `qjoin.stats`, and the functions that reset them.

use crate::auto_tune::{HINDRANCES, LEAST_PACE};
use crate::functions::pins::seems_pinnable;
use crate::pg::catalog::privileges::may_see_statements_of;
use crate::pg::utils::fmgr::Returned;
use crate::pg::utils::value::{Value, row};
use crate::pins::cache;
use crate::statements::counters::{Counter, Counters};
use crate::statements::record::Record;
use crate::{statements, stats};
use qjoin_core::Result;
use std::time::Duration;

const HIDDEN: &[u8] = b"<insufficient privilege>";

fn note(record: &Record, counters: Counters) -> Option<Vec<u8>> {
    let hindrance = HINDRANCES.get((counters.get(Counter::Hindrance) as usize).wrapping_sub(1));
    let is_quick = record.plan_in_use().is_none()
        && (Duration::from_nanos(1)..LEAST_PACE).contains(&counters.time(Counter::Pace));
    let reason = (hindrance.map(|(reason, _)| reason.as_bytes()))
        .or(record.obstacle.as_deref())
        .or(is_quick.then_some(b"it runs in under a millisecond"));
    let is_bound = record.tuner.gain.over_stock().is_some_and(|ratio| ratio.is_bound);
    let notes = [
        is_bound.then(|| b"stock's plan was stopped, so the gain is understated".to_vec()),
        record.rescues.is_some().then(|| b"what rescues have saved is not counted".to_vec()),
        reason.map(|reason| [b"no trials, because ", reason].concat()),
    ];
    notes.into_iter().flatten().reduce(|all, next| [all, next].join(&b"; "[..]))
}

pub fn statements() -> Result<Returned> {
    Ok(Returned::rows(statements::list().map(|(record, slot)| {
        let counters = Counters(&slot);
        let [total, trials] =
            [Counter::Time, Counter::TrialTime].map(|own| counters.time(own).as_secs_f64());
        let (gain, pin) = (&record.tuner.gain, counters.get(Counter::Pin) as i64);
        let (source, plan) = match record.plan_in_use() {
            _ if pin != 0 => ("pinned", cache::plan_of(pin)),
            Some(remembered) => ("remembered", Some(remembered.plan.clone())),
            None => ("search", record.usual_plan.clone()),
        };
        let is_shown = may_see_statements_of(counters.role());
        row![
            Some(record.query_id).filter(|&id| is_shown && id != 0),
            if is_shown { record.query.clone() } else { Some(HIDDEN.to_vec()) },
            counters.get(Counter::Calls) as i64,
            Value::milliseconds(total * 1e3),
            Value::milliseconds(trials * 1e3),
            source,
            plan.filter(|_| is_shown),
            gain.over_stock().map(|ratio| ratio.value()),
            gain.saved(counters.totals()).map(|saved| Value::milliseconds((saved - trials) * 1e3)),
            note(&record, counters).filter(|_| is_shown),
            i64::from(counters.role().to_u32()),
        ]
    })))
}

pub fn reset_statements() -> Result<Returned> {
    statements::remove(|_| true);
    Ok(Returned::VOID)
}

pub fn rescues() -> Result<Returned> {
    Ok(Returned::rows(statements::list().filter_map(|(Record { query, rescues, .. }, slot)| {
        let (last, role) = (rescues?, Counters(&slot).role());
        let fits =
            |plan: &Vec<u8>| query.as_ref().is_some_and(|text| seems_pinnable(text, plan, role));
        let (plan, query) = match may_see_statements_of(role) {
            true => (last.plan.filter(fits), query),
            false => (None, Some(HIDDEN.to_vec())),
        };
        let [abandoned_ms, run_ms] = [last.abandoned_ms, last.run_ms].map(Value::milliseconds);
        Some(row![query, last.count, last.at, abandoned_ms, run_ms, plan])
    })))
}

pub fn reset_rescues() -> Result<Returned> {
    statements::remove(|own| {
        own.last_race.is_some() || own.rescues.is_some() || own.remembered.is_some()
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
