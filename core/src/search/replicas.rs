//! Runs independent annealing replicas, on threads if the work is long enough to pay for them.
//! Each replica has its own seed and budget, so the results do not depend on the threads.

use super::anneal::anneal;
use super::prefix::Sequence;
use crate::Host;
use crate::model::Model;
use crate::options::Options;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

/// Starting and joining a thread costs about as much as 2,000 steps.
const STEPS_WORTH_A_THREAD: usize = 10_000;
const POLL_INTERVAL: Duration = Duration::from_millis(1);
/// The annealer does not recurse.
const STACK_BYTES: usize = 512 << 10;

/// Anneals each start for `steps`, and returns the results in the same order.
pub fn anneal_all(
    model: &Model,
    starts: &[Sequence],
    steps: usize,
    options: &Options,
    host: &dyn Host,
) -> Vec<Sequence> {
    let unclaimed = AtomicUsize::new(0);
    let (sender, receiver) = mpsc::channel();
    let work = |sender: mpsc::Sender<_>, should_stop: &dyn Fn() -> bool| {
        let claims = std::iter::repeat_with(|| unclaimed.fetch_add(1, Relaxed));
        for index in claims.take_while(|&index| index < starts.len()) {
            let seed = options.seed ^ crate::set::fingerprint(index);
            // The receiver outlives every sender.
            let _ = sender.send((index, anneal(model, &starts[index], steps, seed, should_stop)));
        }
    };
    let mut results = starts.to_vec();
    let work_and_collect = |sender| {
        work(sender, &|| {
            host.poll();
            false
        });
        loop {
            match receiver.recv_timeout(POLL_INTERVAL) {
                Ok((index, result)) => results[index] = result,
                Err(RecvTimeoutError::Timeout) => host.poll(),
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
    };
    let threads =
        options.workers.min(starts.len()).min(starts.len() * steps / STEPS_WORTH_A_THREAD);
    let helpers = Helpers::start(threads.saturating_sub(1), host);
    let stop = AtomicBool::new(false);
    let mut work_and_collect = work_and_collect;
    match &helpers.pool {
        None => work_and_collect(sender),
        Some(pool) => pool.in_place_scope(|scope| {
            // The scope waits for its jobs even when `poll` unwinds, so tell them to stop first.
            let _stop_on_exit = SetOnDrop(&stop);
            for sender in std::iter::repeat_n(sender.clone(), pool.current_num_threads()) {
                scope.spawn(|_| work(sender, &|| stop.load(Relaxed)));
            }
            work_and_collect(sender);
        }),
    }
    results
}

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
