//! The threads that run the annealer's replicas.
//!
//! Only the calling thread may poll the host, since PostgreSQL is not thread-safe. A poll cancels by
//! unwinding, and then the other threads are told to stop and are waited for. None outlives a search.

use super::prefix::Sequence;
use crate::host::Host;
use rayon::{ThreadBuilder, ThreadPool, ThreadPoolBuilder};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

/// How often the calling thread polls the host while it waits for the others.
const POLL_INTERVAL: Duration = Duration::from_millis(1);
/// The annealer does not recurse, so a quarter of Rust's default stack is plenty.
const STACK_BYTES: usize = 512 << 10;

/// Computes the replica with the given index. It gives up once the closure returns true.
type Replica<'a> = dyn Fn(usize, &dyn Fn() -> bool) -> Sequence + Sync + 'a;

/// The result of one replica.
pub struct Finished {
    pub index: usize,
    pub order: Sequence,
}

/// A thread pool whose threads have all ended once it is dropped.
pub struct Helpers {
    pool: Option<ThreadPool>,
    /// rayon does not wait for its threads to end, so their handles are kept here.
    threads: Vec<JoinHandle<()>>,
}

impl Helpers {
    /// Starts `count` threads. If that is 0 or the system refuses one, there is no pool, and the
    /// calling thread does all the work.
    pub fn start(count: usize, host: &dyn Host) -> Self {
        let mut helpers = Self { pool: None, threads: Vec::new() };
        if count == 0 {
            return helpers;
        }
        host.around_spawn(&mut || {
            let spawn = |worker: ThreadBuilder| {
                let builder =
                    std::thread::Builder::new().name("qjoin".into()).stack_size(STACK_BYTES);
                let thread = builder.spawn(|| worker.run())?;
                helpers.threads.push(thread);
                Ok(())
            };
            let pool = ThreadPoolBuilder::new().num_threads(count).spawn_handler(spawn).build();
            helpers.pool = pool.ok();
        });
        helpers
    }

    /// Shares the replicas `0..count` between the helpers and this thread. The results come in no
    /// particular order.
    pub fn run(&self, count: usize, replica: &Replica, host: &dyn Host) -> Vec<Finished> {
        let queue = Queue { replica, count, next: AtomicUsize::new(0) };
        let (sender, receiver) = mpsc::channel();
        let poll_host = || {
            host.poll();
            false
        };

        let Some(pool) = &self.pool else {
            queue.work(sender, &poll_host);
            return collect(&receiver, host);
        };
        let stop = AtomicBool::new(false);
        pool.in_place_scope(|scope| {
            // The scope waits for its jobs even when `poll` unwinds, so tell them to stop first.
            let _stop_on_exit = SetOnDrop(&stop);
            for _ in 0..pool.current_num_threads() {
                let sender = sender.clone();
                scope.spawn(|_| queue.work(sender, &|| stop.load(Relaxed)));
            }
            queue.work(sender, &poll_host);
            collect(&receiver, host)
        })
    }
}

impl Drop for Helpers {
    fn drop(&mut self) {
        // Dropping the pool tells its threads to end.
        self.pool = None;
        for thread in self.threads.drain(..) {
            // The scope has already passed on any panic of a job.
            let _ = thread.join();
        }
    }
}

/// The replicas of one round. Each thread takes the next that nobody has taken.
struct Queue<'a> {
    replica: &'a Replica<'a>,
    count: usize,
    next: AtomicUsize,
}

impl Queue<'_> {
    /// Runs replicas until none is left. It then drops `sender`, which shows that it is done.
    fn work(&self, sender: Sender<Finished>, should_stop: &dyn Fn() -> bool) {
        loop {
            let index = self.next.fetch_add(1, Relaxed);
            if index >= self.count {
                return;
            }
            let order = (self.replica)(index, should_stop);
            // This fails only if the search is being abandoned, and then nobody wants the result.
            let _ = sender.send(Finished { index, order });
        }
    }
}

/// Gathers results until every sender is dropped, and polls the host while it waits.
fn collect(receiver: &Receiver<Finished>, host: &dyn Host) -> Vec<Finished> {
    let mut results = Vec::new();
    loop {
        match receiver.recv_timeout(POLL_INTERVAL) {
            Ok(result) => results.push(result),
            Err(RecvTimeoutError::Timeout) => host.poll(),
            Err(RecvTimeoutError::Disconnected) => return results,
        }
    }
}

/// Sets a flag when it goes out of scope, whether by a return or by unwinding.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}
