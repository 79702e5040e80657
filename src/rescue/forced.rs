//! `qjoin.debug_rescue`: rescues every statement that may be, at a point and by a way that a seed picks.

use super::rivals::Way;
use super::subject::Subject;
use crate::pg::executor::watch::{Look, Outcome, Paused, Referee, Verdict};
use crate::pg::optimizer::join_methods::Method;
use crate::report::Rescue;
use std::time::{Duration, Instant};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The rescue comes within 2 to the power of this many calls of nodes. Each power is as likely.
const MOST_BITS: u64 = 13;
const WAYS: [Way; 4] =
    [Way::BoundValues, Way::Stock, Way::Without(Method::Loop), Way::Without(Method::Hash)];
/// A way that takes longer is passed over for the usual plan, which has no limit.
const LIMIT: Duration = Duration::from_secs(1);

pub struct Forced {
    subject: Subject,
    random: u64,
    started: Instant,
}

impl Forced {
    pub fn new(subject: Subject, seed: i32) -> Self {
        let random = xxh3_64_with_seed(subject.execution.statement_text(), seed as u64);
        Self { subject, random, started: Instant::now() }
    }
}

impl Referee for Forced {
    fn begin(&mut self) -> Look {
        let bits = (self.random >> 32) % (MOST_BITS + 1);
        Look::AfterCalls(self.random as u32 & ((1 << bits) - 1))
    }

    fn look(&mut self, run: &Paused) -> Verdict {
        if self.subject.source.query.may_read_server_settings() {
            return Verdict::GoOn(Look::Never);
        }
        run.start_counting();
        let abandoned_ms = self.started.elapsed().as_secs_f64() * 1e3;
        let picked = WAYS[(self.random >> 48) as usize % WAYS.len()];
        for (way, limit) in [(picked, LIMIT), (Way::Usual, Duration::MAX)] {
            let Some(rival) = way.plan(&self.subject, &[]) else { continue };
            let started = Instant::now();
            if let Outcome::Won(winner) = run.race(rival.plan, limit) {
                let report = Rescue {
                    winner: way.name().into(),
                    evidence: "qjoin.debug_rescue".into(),
                    abandoned_ms,
                };
                self.subject.record(&rival, &report, started.elapsed(), false);
                return Verdict::Answer(winner);
            }
        }
        Verdict::GoOn(Look::Never)
    }

    fn is_in_doubt(&self) -> bool {
        false
    }

    fn end(&mut self) {}
}
