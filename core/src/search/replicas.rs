//! A tournament between independent runs of the annealer, called *replicas*.
//!
//! Each replica has its own seed and budget, so the results do not depend on the threads.

use super::anneal::anneal;
use super::prefix::Sequence;
use super::threads::Helpers;
use crate::host::Host;
use crate::model::Model;
use crate::options::Options;
use crate::set;

/// The replicas in the first round. A start's energy says little about where annealing takes it, so
/// with few, the start that would end best is often left out. With many, each gets too few steps to
/// show its promise.
const REPLICAS: usize = 16;

/// This leaves four replicas for the last round. The rounds share the steps equally, so more rounds
/// would each be shorter, and with fewer, more steps would go to starts that have already lost.
const ROUNDS: usize = 3;

/// Less work than this does not repay starting and joining a thread. It never changes the result.
const STEPS_WORTH_A_THREAD: usize = 10_000;

/// Anneals the first of `starts` in rounds, for `steps` in all, and returns them best first. Each
/// round gives the better half of the replicas twice as long.
pub fn tournament(
    model: &Model,
    starts: &[Sequence],
    steps: usize,
    options: &Options,
    host: &dyn Host,
) -> Vec<Sequence> {
    let mut orders: Vec<Sequence> = starts.iter().take(REPLICAS).cloned().collect();
    // That would not be enough to price one order.
    if steps < model.size() {
        return orders;
    }

    let threads = options.workers.min(REPLICAS).min(steps / STEPS_WORTH_A_THREAD);
    // This thread is one of them.
    let helpers = Helpers::start(threads.saturating_sub(1), host);

    let round_steps = steps / ROUNDS;
    for round in 0..ROUNDS {
        let replicas = (REPLICAS >> round).min(orders.len());
        let run_replica = |index: usize, should_stop: &dyn Fn() -> bool| {
            let seed = options.seed ^ set::fingerprint(round * REPLICAS + index);
            anneal(model, &orders[index], round_steps / replicas, seed, should_stop)
        };
        for finished in helpers.run(replicas, &run_replica, host) {
            orders[finished.index] = finished.order;
        }
        orders.sort_by(Sequence::by_objective);
        orders.dedup_by(|a, b| a.relations == b.relations);
    }
    orders
}
