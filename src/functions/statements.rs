//! `qjoin.statements` and `qjoin.statements_reset`.

use crate::auto_tune::{HINDRANCES, LEAST_PACE};
use crate::pg::catalog::privileges::may_see_statements_of;
use crate::pg::{Returned, Value};
use crate::pins::cache;
use crate::statements;
use crate::statements::counters::{Counter, Counters};
use crate::statements::record::Record;
use qjoin_core::Result;
use std::time::Duration;

fn milliseconds(time: Duration) -> Value {
    Value::milliseconds(time.as_secs_f64() * 1e3)
}

fn text(text: Option<Vec<u8>>) -> Value {
    text.map_or(Value::Null, Value::RawText)
}

fn note(record: &Record, counters: Counters) -> Option<Vec<u8>> {
    let hindrance = counters.get(Counter::Hindrance).checked_sub(1);
    let hindrance =
        hindrance.and_then(|at| HINDRANCES.get(at as usize)).map(|(reason, _)| reason.as_bytes());
    let is_quick = record.plan_in_use().is_none()
        && (Duration::from_nanos(1)..LEAST_PACE).contains(&counters.time(Counter::Pace));
    let reason = hindrance
        .or(record.obstacle.as_deref())
        .or(is_quick.then_some(b"it runs in under a millisecond"));
    let is_bound = record.tuner.gain.over_stock().is_some_and(|ratio| ratio.is_bound);
    let notes = [
        is_bound.then(|| b"stock's plan was stopped, so the gain is understated".to_vec()),
        record.rescues.is_some().then(|| b"what rescues have saved is not counted".to_vec()),
        reason.map(|reason| [b"no trials, because ", reason].concat()),
    ];
    Some(notes.into_iter().flatten().collect::<Vec<_>>().join(&b"; "[..]))
        .filter(|note| !note.is_empty())
}

pub fn rows() -> Result<Returned> {
    let listed = statements::list(|record, counters| {
        let (total, trials) = (counters.time(Counter::Time), counters.time(Counter::TrialTime));
        let (gain, pin) = (&record.tuner.gain, counters.get(Counter::Pin) as i64);
        let (source, plan) = match record.plan_in_use() {
            _ if pin != 0 => ("pinned", None),
            Some(remembered) => ("remembered", Some(remembered.plan.clone())),
            None => ("search", record.usual_plan.clone()),
        };
        let row = [
            Some(record.query_id).filter(|&id| id != 0).map_or(Value::Null, Value::Integer),
            text(record.query.clone()),
            Value::Integer(counters.get(Counter::Calls) as i64),
            milliseconds(total),
            milliseconds(trials),
            Value::Text(source.into()),
            text(plan),
            gain.over_stock().map_or(Value::Null, |ratio| Value::Float(ratio.value())),
            gain.saved(counters.totals()).map_or(Value::Null, |saved| {
                Value::milliseconds((saved - trials.as_secs_f64()) * 1e3)
            }),
            text(note(&record, counters)),
            Value::Integer(counters.role().to_u32().into()),
        ];
        Some((counters.role(), pin, row))
    });
    // The catalogs cannot be read under the store's lock.
    let finish = |(role, pin, mut row): (_, i64, [Value; 11])| {
        let [query_id, query, .., plan, _, _, note, _] = &mut row;
        if !may_see_statements_of(role) {
            (*query_id, *plan, *note) = (Value::Null, Value::Null, Value::Null);
            *query = Value::Text("<insufficient privilege>".into());
        } else if pin != 0 {
            *plan = text(cache::plan_of(pin));
        }
        row
    };
    Ok(Returned::rows(listed.into_iter().map(finish).collect()))
}

pub fn reset() -> Result<Returned> {
    statements::remove(|_| true);
    Ok(Returned::VOID)
}
