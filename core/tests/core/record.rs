//! How long a remembered plan stays, and what a record notes of its changes.

use crate::simulation::{Statement, USUAL, ms, remembered};
use qjoin_core::record::State;
use qjoin_core::record::events::{Ending, Event, RescueReport, RescueWinner};
use qjoin_core::record::history::{GivenPlan, Reason};
use qjoin_core::record::remembered::TableSize;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

/// What the usual plan and another take on the values for which that other one is good.
const SUITED: [f64; 2] = [100.0, 2.0];

fn tuned() -> Statement {
    let mut statement = Statement::new();
    statement.repeat(30, &SUITED);
    assert_eq!(statement.changes, [Reason::WonTrials]);
    statement
}

#[test]
fn whatever_the_order_of_values_remembered_plans_cost_at_most_one_slow_run() {
    let mut with_slow_run = 0;
    for seed in 0..500 {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut time = || 10f64.powf(rng.random_range(0.0..3.0));
        let tenants: Vec<Vec<f64>> = (0..4).map(|_| (0..5).map(|_| time()).collect()).collect();
        let mut statement = Statement::new();
        let mut slow_runs = 0;
        for _ in 0..30 {
            let times = &tenants[rng.random_range(0..tenants.len())];
            for _ in 0..rng.random_range(1..40) {
                slow_runs += usize::from(statement.run(times) > ms(times[USUAL] * 5.0));
            }
        }
        assert!(slow_runs <= 1, "seed {seed}: {slow_runs} slow runs");
        with_slow_run += slow_runs;
    }
    assert!(with_slow_run > 100, "{with_slow_run}");
}

#[test]
fn a_run_as_quick_as_the_proof_ends_a_plan_if_the_usual_one_is_far_quicker() {
    let mut statement = tuned();
    statement.run(&[0.2, 2.0]);
    assert_eq!(statement.changes, [Reason::WonTrials, Reason::UsualPlanWon]);
    statement.repeat(1000, &SUITED);
    assert_eq!(statement.in_use(), USUAL);
}

#[test]
fn a_small_loss_is_undone_within_33_runs_however_little_time_it_is() {
    let mut statement = Statement::new();
    statement.repeat(30, &[10.0, 0.3]);
    assert_eq!(statement.in_use(), 1);
    statement.repeat(33, &[0.2, 0.3]);
    assert_eq!(statement.in_use(), USUAL);
}

#[test]
fn a_plan_stays_if_it_wins_on_a_run_that_has_stalled_or_has_larger_values() {
    let mut statement = tuned();
    statement.run_until(&SUITED, ms(5000.0), Ending::Finished);
    statement.run(&[90_000.0, 20_000.0]);
    statement.repeat(100, &SUITED);
    assert_eq!(statement.changes, [Reason::WonTrials]);
}

#[test]
fn checks_add_at_most_a_quarter_to_a_plan_that_holds() {
    let mut statement = tuned();
    statement.has_evidence = false;
    statement.repeat(2000, &SUITED);
    let before = statement.clock;
    statement.repeat(1000, &SUITED);
    assert!(statement.clock - before <= ms(2.0 * 1000.0 * 0.25));
}

#[test]
fn a_cancel_drops_a_plan_which_comes_back_only_if_the_run_was_no_longer_than_its_proof() {
    for (cancelled_after, plan_at_last) in [(1.0, 1), (300.0, USUAL)] {
        let mut statement = tuned();
        statement.run_until(&SUITED, ms(cancelled_after), Ending::Cancelled);
        assert_eq!(statement.changes, [Reason::WonTrials, Reason::Cancelled]);
        statement.repeat(30, &SUITED);
        assert_eq!(statement.in_use(), plan_at_last);
    }
}

#[test]
fn a_run_that_cannot_be_checked_ends_a_plan() {
    let mut statement = tuned();
    statement.run_until(&SUITED, ms(2.0), Ending::LeftEarly);
    assert_eq!(statement.changes, [Reason::WonTrials, Reason::LeftEarly]);
}

#[test]
fn tables_of_other_sizes_drop_a_plan_but_lift_no_contest() {
    let mut statement = tuned();
    statement.report(Event::TablesChanged);
    statement.repeat(30, &SUITED);
    statement.run(&[1.0, 500.0]);
    statement.report(Event::TablesChanged);
    statement.repeat(30, &SUITED);
    use Reason::{TablesChanged, UsualPlanWon, WonTrials};
    assert_eq!(statement.changes, [WonTrials, TablesChanged, WonTrials, UsualPlanWon]);
}

#[test]
fn sizes_are_alike_within_a_factor_of_four() {
    let mut scale = remembered(1, ms(1.0), ms(9.0)).scale;
    scale.tables = vec![TableSize { table: 1, pages: 0 }, TableSize { table: 2, pages: 1000 }];
    let is_alike = |table, pages| scale.has_tables_like(&[TableSize { table, pages }]);
    assert!(is_alike(1, 3) && is_alike(2, 3000) && is_alike(3, 1_000_000));
    assert!(!is_alike(1, 20) && !is_alike(2, 5000) && !is_alike(2, 100));
}

#[test]
fn a_plan_goes_once_planning_it_in_vain_has_cost_what_it_saves() {
    let mut statement = tuned();
    for _ in 0..3 {
        for _ in 0..90 {
            statement.report(Event::PlannedInVain(ms(1.0)));
        }
        statement.run(&SUITED);
    }
    assert_eq!(statement.in_use(), 1);
    statement.report(Event::PlannedInVain(ms(100.0)));
    assert_eq!(statement.changes, [Reason::WonTrials, Reason::PlannedInVain]);
}

fn rescue(plan: usize, abandoned: f64, had_remembered_plan: bool) -> Event {
    let winner = RescueWinner::Other(Box::new(remembered(plan, ms(2.0), ms(abandoned))));
    Event::Rescued(RescueReport {
        abandoned: ms(abandoned),
        time: ms(2.0),
        had_remembered_plan,
        winner,
    })
}

#[test]
fn a_rescues_winner_is_remembered_until_it_needs_a_rescue_itself() {
    let mut statement = Statement::new();
    statement.report(rescue(1, 20.0, false));
    assert_eq!(statement.in_use(), 1);
    statement.report(rescue(2, 20.0, true));
    statement.report(rescue(1, 20.0, false));
    assert_eq!(statement.changes, [Reason::WonRescue, Reason::NeededRescue]);
    assert!(matches!(&statement.record.state, State::Contested(plan, _) if plan.plan == [1]));
}

#[test]
fn a_failure_is_noted_once_and_nothing_is_learnt_after_it() {
    let mut statement = tuned();
    statement.report(Event::Failed(*b"22P02"));
    statement.report(Event::Failed(*b"22012"));
    statement.report(rescue(1, 20.0, false));
    statement.repeat(100, &SUITED);
    assert_eq!(statement.changes, [Reason::WonTrials, Reason::Failed(*b"22P02")]);
    assert_eq!(statement.record.plan(), Some(&b"stock"[..]));
}

#[test]
fn a_pin_and_its_removal_are_changes() {
    let given = |pin, text: &str| Event::Planned(GivenPlan { pin, shape: 0, text: text.into() });
    let mut statement = Statement::new();
    for (pin, text) in [(None, "a, b"), (Some(1), "b, a"), (Some(1), "b, a"), (None, "a, b")] {
        statement.report(given(pin, text));
    }
    assert_eq!(statement.changes, [Reason::Pinned, Reason::Unpinned]);
    assert_eq!(statement.record.last_change.unwrap().previous_plan, Some(b"b, a".to_vec()));
}
