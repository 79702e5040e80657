//! Runs independent annealing replicas, on threads if the work is long enough to pay for them.
//! Each replica has its own seed and budget, so the results do not depend on the threads.

use super::anneal::anneal;
use super::prefix::Sequence;
use crate::host::Host;
use crate::model::Model;
use crate::options::Options;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

/// In the first round.
const REPLICAS: usize = 16;
const ROUNDS: usize = 3;
/// Less work than this does not repay starting and joining a thread.
const STEPS_WORTH_A_THREAD: usize = 10_000;
const POLL_INTERVAL: Duration = Duration::from_millis(1);
/// The annealer does not recurse.
const STACK_BYTES: usize = 512 << 10;

/// Anneals the first of `starts` in rounds, for `steps` in all, and returns them sorted. Each round
/// gives half as many replicas twice as long, because a start's energy says little about its end.
pub fn tournament(
    model: &Model,
    starts: &[Sequence],
    steps: usize,
    options: &Options,
    host: &dyn Host,
) -> Vec<Sequence> {
    let mut orders: Vec<_> = starts.iter().take(REPLICAS).cloned().collect();
    if steps < model.size() {
        return orders;
    }
    let round_steps = steps / ROUNDS;
    let threads = options.workers.min(REPLICAS).min(steps / STEPS_WORTH_A_THREAD);
    let helpers = Helpers::start(threads.saturating_sub(1), host);
    for round in 0..ROUNDS {
        let replicas = (REPLICAS >> round).min(orders.len());
        let replica = |index: usize, should_stop: &dyn Fn() -> bool| {
            let seed = options.seed ^ crate::set::fingerprint(round * REPLICAS + index);
            anneal(model, &orders[index], round_steps / replicas, seed, should_stop)
        };
        for (index, annealed) in helpers.run(replicas, &replica, host) {
            orders[index] = annealed;
        }
        orders.sort_by(|a, b| a.objective.total_cmp(&b.objective));
        orders.dedup_by(|a, b| a.relations == b.relations);
    }
    orders
}

/// Computes one replica, unless the closure tells it to stop.
type Replica<'a> = dyn Fn(usize, &dyn Fn() -> bool) -> Sequence + Sync + 'a;

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// A thread pool whose threads have all ended once it is dropped.
#[derive(Default)]
struct Helpers {
    pool: Option<rayon::ThreadPool>,
    threads: Vec<JoinHandle<()>>,
}

impl Helpers {
    /// Has no pool if `count` is 0 or the system refuses a thread.
    fn start(count: usize, host: &dyn Host) -> Self {
        let mut helpers = Self::default();
        if count > 0 {
            host.around_spawn(&mut || {
                let builder =
                    rayon::ThreadPoolBuilder::new().num_threads(count).spawn_handler(|worker| {
                        let thread = std::thread::Builder::new()
                            .name("qjoin".into())
                            .stack_size(STACK_BYTES);
                        helpers.threads.push(thread.spawn(|| worker.run())?);
                        Ok(())
                    });
                helpers.pool = builder.build().ok();
            });
        }
        helpers
    }

    /// Shares the replicas between the helpers and this thread, which alone polls the host.
    fn run(&self, count: usize, replica: &Replica, host: &dyn Host) -> Vec<(usize, Sequence)> {
        let unclaimed = AtomicUsize::new(0);
        let work = |sender: mpsc::Sender<_>, should_stop: &dyn Fn() -> bool| {
            let claims = std::iter::repeat_with(|| unclaimed.fetch_add(1, Relaxed));
            for index in claims.take_while(|&index| index < count) {
                // The receiver outlives every sender.
                let _ = sender.send((index, replica(index, should_stop)));
            }
        };
        let (sender, receiver) = mpsc::channel();
        let work_and_collect = |sender| {
            work(sender, &|| {
                host.poll();
                false
            });
            let mut results = Vec::new();
            loop {
                match receiver.recv_timeout(POLL_INTERVAL) {
                    Ok(result) => results.push(result),
                    Err(RecvTimeoutError::Timeout) => host.poll(),
                    Err(RecvTimeoutError::Disconnected) => return results,
                }
            }
        };
        let Some(pool) = &self.pool else { return work_and_collect(sender) };
        let stop = AtomicBool::new(false);
        pool.in_place_scope(|scope| {
            // The scope waits for its jobs even when `poll` unwinds, so tell them to stop first.
            let _stop_on_exit = SetOnDrop(&stop);
            for sender in std::iter::repeat_n(sender.clone(), pool.current_num_threads()) {
                scope.spawn(|_| work(sender, &|| stop.load(Relaxed)));
            }
            work_and_collect(sender)
        })
    }
}

impl Drop for Helpers {
    fn drop(&mut self) {
        self.pool = None;
        for thread in self.threads.drain(..) {
            // The scope has already passed on any panic of a job.
            let _ = thread.join();
        }
    }
}
