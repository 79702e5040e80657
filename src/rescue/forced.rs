//! `qjoin.debug_rescue`: rescues every statement that may be, at a point and by a kind of plan that a seed picks.

use crate::alternatives::kinds::KINDS;
use crate::alternatives::running::Running;
use crate::pg::executor::watch::rival;
use crate::pg::executor::watch::rival::RivalOutcome;
use crate::pg::executor::watch::{Look, Paused, Referee, Verdict};
use crate::pg::utils::clock::Instant;
use crate::rescue::outcome::{Lesson, Win, note_win, plan_rival};
use std::time::Duration;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The rescue comes within 2 to the power of this many calls of nodes. Each power is as likely.
const MOST_BITS: u64 = 13;
/// A plan that takes longer is passed over for the usual plan, which has no limit.
const LIMIT: Duration = Duration::from_secs(1);

/// A referee that needs no evidence.
pub struct Forced {
    running: Running,
    /// A hash of the seed and the statement. Different bits of it pick the point and the kind of plan.
    random: u64,
    started: Instant,
}

impl Forced {
    pub fn new(running: Running, seed: i32) -> Self {
        let random = xxh3_64_with_seed(running.text(), seed as u64);
        Self { running, random, started: Instant::now() }
    }
}

impl Referee for Forced {
    fn begin(&mut self) -> Look {
        let bits = (self.random >> 32) % (MOST_BITS + 1);
        let mask = (1 << bits) - 1;
        Look::AfterCalls(self.random as u32 & mask)
    }

    fn look(&mut self, run: &Paused) -> Verdict {
        run.count_rows(true);
        let abandoned = self.started.elapsed();
        let picked = &KINDS[(self.random >> 48) as usize % KINDS.len()];
        for (name, recipe, limit) in [
            (picked.winners_name, picked.recipe(&[]), LIMIT),
            ("the usual plan", self.running.usual(), Duration::MAX),
        ] {
            let Ok(rival) = plan_rival(&self.running, recipe, limit) else { continue };
            let started = Instant::now();
            if let RivalOutcome::Won(winner) = rival::race(run, rival.plan, limit) {
                let win = Win {
                    name,
                    evidence: "qjoin.debug_rescue",
                    abandoned,
                    time: started.elapsed(),
                    had_remembered_plan: false,
                    lesson: Lesson::None,
                };
                note_win(&self.running, &rival, win);
                return Verdict::Answer(winner);
            }
        }
        Verdict::GoOn(Look::Never)
    }
}
