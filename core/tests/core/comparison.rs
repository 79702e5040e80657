//! The gain that a record measures on two sides' runs.

use crate::simulation::ms;
use qjoin_core::record::Record;
use qjoin_core::record::comparison::{RunKind, Side, Wait};
use qjoin_core::record::events::{Closing, Event};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use std::time::Duration;

fn add(record: &mut Record, side: Side, chance: f64, kind: RunKind, time: f64) {
    let wait = Some(Wait {
        side,
        chance,
        is_new_draw: kind != RunKind::Cached,
        kind,
        time: ms(time),
        is_cancelled: false,
    });
    let period = record.period;
    record.report(
        Event::Closed(Closing { further_time: Duration::ZERO, rows_read: 0, period, wait }),
        0,
    );
}

/// A run that takes `time` with stock's plan, and `ratio` times that with qjoin's.
fn run(record: &mut Record, rng: &mut impl Rng, share: f64, time: f64, ratio: f64) {
    if rng.random_bool(share) {
        add(record, Side::Stock, share, RunKind::Custom, time);
    } else {
        add(record, Side::Qjoin, 1.0 - share, RunKind::Custom, time * ratio);
    }
}

#[test]
fn a_steady_statements_ratio_is_close_after_80_runs() {
    for (seed, true_ratio) in (0..400).zip([0.01, 0.3, 1.0, 20.0].into_iter().cycle()) {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut record = Record::default();
        for _ in 0..80 {
            let time = rng.random_range(7.0..13.0);
            run(&mut record, &mut rng, 0.5, time, true_ratio);
        }
        let ratio = record.comparison.ratio().unwrap();
        assert!((0.8..1.25).contains(&(ratio.value / true_ratio)) && ratio.high < 1.3 * ratio.low);
    }
}

#[test]
fn with_skewed_values_the_range_holds_the_truth_about_19_times_in_20() {
    // Each turns a fraction from 0 to 1 into a time.
    type Skew = fn(f64) -> f64;
    let skews: [(&str, Skew); 5] = [
        ("even", |at| 1.0 + at),
        ("three decades", |at| 1000f64.powf(at)),
        ("Zipf", |at| 1000.0 / (at * 200.0).ceil().max(1.0)),
        ("one in ten is large", |at| if at < 0.1 { 50.0 } else { 1.0 }),
        ("one in twenty is large", |at| if at < 0.05 { 100.0 } else { 1.0 }),
    ];
    for (name, time_of) in skews {
        let mut held = 0;
        for seed in 0..1000 {
            let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
            let mut record = Record::default();
            for _ in 0..80 {
                let time = time_of(rng.random()) * rng.random_range(0.9..1.1);
                run(&mut record, &mut rng, 0.5, time, 0.4);
            }
            let ratio = record.comparison.ratio().unwrap();
            held += usize::from((ratio.low..=ratio.high).contains(&0.4));
        }
        assert!(held >= 930, "{name}: {held} of 1000");
    }
}

#[test]
fn a_change_of_the_share_does_not_turn_growth_into_a_loss() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut record = Record::default();
    for (share, time) in [(0.5, 1.0), (0.05, 10.0)] {
        for _ in 0..4000 {
            run(&mut record, &mut rng, share, time, 1.0);
        }
    }
    assert!((0.9..1.1).contains(&record.comparison.ratio().unwrap().value));
}

#[test]
fn a_cached_plan_is_not_compared_with_custom_ones() {
    let mut record = Record::default();
    for _ in 0..10 {
        add(&mut record, Side::Stock, 0.5, RunKind::Custom, 5.0);
        add(&mut record, Side::Qjoin, 0.5, RunKind::Custom, 5.0);
    }
    for _ in 0..100 {
        add(&mut record, Side::Qjoin, 0.5, RunKind::Cached, 0.1);
    }
    assert!(record.comparison.ratio().is_none() && record.comparison.saved_seconds().is_none());
}

#[test]
fn a_change_of_plan_keeps_what_was_saved_and_starts_the_ratio_afresh() {
    let mut record = Record::default();
    for _ in 0..10 {
        add(&mut record, Side::Stock, 0.5, RunKind::Custom, 300.0);
        add(&mut record, Side::Qjoin, 0.5, RunKind::Custom, 100.0);
    }
    record.report(Event::Failed(*b"22012"), 0);
    assert!(record.comparison.ratio().is_none());
    crate::assert_close(record.comparison.saved_seconds().unwrap(), 2.0);

    // The run that has brought the change about is reported after it.
    let (side, kind, time) = (Side::Qjoin, RunKind::Custom, ms(5300.0));
    let wait = Some(Wait { side, chance: 0.5, is_new_draw: true, kind, time, is_cancelled: false });
    let closing = Closing { further_time: Duration::ZERO, rows_read: 0, period: 0, wait };
    record.report(Event::Closed(closing), 0);
    crate::assert_close(record.comparison.saved_seconds().unwrap(), -3.0);
}

#[test]
fn the_runs_of_one_cached_plan_count_as_one_for_the_range() {
    let mut held = 0;
    for seed in 0..500 {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut record = Record::default();
        for _ in 0..40 {
            let side = if rng.random() { Side::Stock } else { Side::Qjoin };
            let time = 100f64.powf(rng.random());
            add(&mut record, side, 0.5, RunKind::Generic, time);
            for _ in 0..30 {
                add(&mut record, side, 0.5, RunKind::Cached, time);
            }
        }
        let ratio = record.comparison.ratio().unwrap();
        held += usize::from((ratio.low..=ratio.high).contains(&1.0));
    }
    assert!(held >= 465, "{held} of 500");
}
