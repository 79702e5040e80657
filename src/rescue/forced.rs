//! `qjoin.debug_rescue`: rescues every statement that may be, at a point and by a kind of plan that a seed picks.

use super::outcome::{self, Lesson, plan_rival};
use crate::alternatives::kinds::KINDS;
use crate::alternatives::running::Running;
use crate::pg::executor::watch::{Look, Paused, Referee, RivalOutcome, Verdict};
use crate::report::Rescue;
use std::time::{Duration, Instant};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The rescue comes within 2 to the power of this many calls of nodes. Each power is as likely.
const MOST_BITS: u64 = 13;
/// A plan that takes longer is passed over for the usual plan, which has no limit.
const LIMIT: Duration = Duration::from_secs(1);

pub struct Forced {
    running: Running,
    random: u64,
    started: Instant,
}

impl Forced {
    pub fn new(running: Running, seed: i32) -> Self {
        let random = xxh3_64_with_seed(running.execution.statement_text(), seed as u64);
        Self { running, random, started: Instant::now() }
    }
}

impl Referee for Forced {
    fn begin(&mut self) -> Look {
        let bits = (self.random >> 32) % (MOST_BITS + 1);
        Look::AfterCalls(self.random as u32 & ((1 << bits) - 1))
    }

    fn look(&mut self, run: &Paused) -> Verdict {
        run.start_counting();
        let abandoned_ms = self.started.elapsed().as_secs_f64() * 1e3;
        let picked = &KINDS[(self.random >> 48) as usize % KINDS.len()];
        let name = picked.in_rescue.map_or(picked.name, |own| own.name);
        for (name, recipe, limit) in [
            (name, picked.recipe(&[]), LIMIT),
            ("the usual plan", self.running.usual(), Duration::MAX),
        ] {
            let Some(rival) = plan_rival(&self.running, recipe) else { continue };
            let started = Instant::now();
            if let RivalOutcome::Won(winner) = run.race(rival.plan, limit) {
                let report = Rescue {
                    winner: name.into(),
                    evidence: "qjoin.debug_rescue".into(),
                    abandoned_ms,
                };
                outcome::note_win(&self.running, &rival, &report, started.elapsed(), Lesson::None);
                return Verdict::Answer(winner);
            }
        }
        Verdict::GoOn(Look::Never)
    }

    fn is_in_doubt(&self) -> bool {
        false
    }

    fn give_way(&mut self) -> Duration {
        Duration::ZERO
    }
}
