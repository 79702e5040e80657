//! The search for a faster plan.

use crate::simulation::{SHARE, Statement, USUAL, ms};
use qjoin_core::record::events::Ending;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use std::time::Duration;

/// Twelve plans of 100 ms, but for one.
fn plans_with(plan: usize, time: f64) -> Vec<f64> {
    let mut times = vec![100.0; 12];
    times[plan] = time;
    times
}

#[test]
fn a_large_gain_is_found_within_thirty_runs() {
    for plan in 1..12 {
        let mut statement = Statement::new();
        statement.repeat(30, &plans_with(plan, 5.0));
        assert_eq!(statement.in_use(), plan);
    }
}

#[test]
fn a_threefold_gain_of_the_likeliest_winner_is_found_within_thirty_runs() {
    let mut statement = Statement::new();
    statement.repeat(30, &plans_with(1, 33.0));
    assert_eq!(statement.in_use(), 1);
}

#[test]
fn a_gain_of_a_little_over_twofold_is_found_later() {
    let mut statement = Statement::new();
    statement.repeat(200, &plans_with(1, 45.0));
    assert_eq!(statement.in_use(), 1);
}

#[test]
fn without_evidence_there_is_no_trial() {
    let mut statement = Statement::new();
    statement.has_evidence = false;
    statement.repeat(1000, &plans_with(1, 5.0));
    assert_eq!(statement.clock, Duration::ZERO);

    statement.has_evidence = true;
    statement.repeat(300, &plans_with(1, 5.0));
    assert_eq!(statement.in_use(), 1);
}

#[test]
fn trials_die_down_but_never_end() {
    let mut statement = Statement::new();
    statement.repeat(5000, &plans_with(1, 100.0));
    let before = statement.clock;
    statement.repeat(5000, &plans_with(1, 100.0));
    let share = (statement.clock - before).div_duration_f64(ms(100.0) * 5000);
    assert!(share > 0.0 && share < 0.002, "{share}");
}

#[test]
fn a_statement_that_slows_down_is_tuned_afresh() {
    let mut statement = Statement::new();
    statement.repeat(5000, &[10.0; 12]);
    statement.repeat(40, &plans_with(3, 5.0));
    assert_eq!(statement.in_use(), 3);
}

#[test]
fn one_stall_decides_nothing() {
    for stalled in 0..40 {
        let mut statement = Statement::new();
        for run in 0..40 {
            let time = if run == stalled { 5000.0 } else { 100.0 };
            statement.run_until(&[100.0; 12], ms(time), Ending::Finished);
        }
        assert_eq!(statement.changes, []);
    }
}

#[test]
fn a_plan_that_wins_on_every_other_set_of_values_is_not_taken() {
    let mut statement = Statement::new();
    for run in 0..60 {
        statement.run(&plans_with(1, if run % 2 == 0 { 5.0 } else { 900.0 }));
        assert_eq!(statement.in_use(), USUAL);
    }
    assert!(statement.clock > ms(100.0));
}

#[test]
fn the_limits_hold_whatever_the_plans_take() {
    let mut changed = 0;
    for seed in 0..200 {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let means: Vec<f64> = (0..8).map(|_| 10f64.powf(rng.random_range(0.5..3.0))).collect();
        let mut statement = Statement::new();
        let mut allowed = Duration::ZERO;
        for _ in 0..200 {
            let times: Vec<f64> =
                means.iter().map(|mean| mean * rng.random_range(0.5..2.0)).collect();
            let is_checked = statement.in_use() != USUAL;
            let before = statement.clock;
            let time = statement.run(&times);
            let spent = statement.clock - before;
            if is_checked {
                allowed += spent + time.mul_f64(SHARE);
                continue;
            }
            allowed += time.mul_f64(SHARE);
            assert!(
                spent <= time.mul_f64(1.25) + ms(1.01),
                "seed {seed}: {spent:?} after {time:?}"
            );
            assert!(statement.clock <= allowed + ms(0.01), "seed {seed}");
        }
        changed += usize::from(!statement.changes.is_empty());
    }
    assert!(changed > 50, "{changed}");
}
