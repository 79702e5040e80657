//! The final: the leaders and the current plan run again in turns.

use crate::alternatives::subject::Timing;
use crate::pg::utils::clock::Instant;
use crate::tuning::race::{CURRENT, Race};
use crate::tuning::standings::Entrant;
use qjoin_core::schedule::win::{Direction, is_win};
use std::time::Duration;

const FINALISTS: usize = 3;
/// A final has at least one round. It has up to the most while they take less than `QUICK_FINAL`.
const USUAL_ROUNDS: usize = 2;
const MOST_ROUNDS: usize = 9;
const QUICK_FINAL: Duration = Duration::from_millis(400);
/// In the final, the current plan may take this long, and twice the time of the slowest finalist.
const LEAST_LIMIT: Duration = Duration::from_millis(5);

impl Race<'_> {
    /// Runs the leaders and the current plan in turns, and keeps each one's median times.
    pub(super) fn hold_final(&mut self) -> Option<usize> {
        let best = self.best_time()?;
        let is_close = |own: &Entrant| own.has_finished() && own.total() < best.mul_f64(1.25);
        let others = CURRENT + 1..self.entrants.len();
        let mut finalists: Vec<_> = others.filter(|&at| is_close(&self.entrants[at])).collect();
        finalists.sort_by_key(|&at| self.entrants[at].total());
        finalists.truncate(if self.remaining() > best * 20 { FINALISTS } else { 1 });
        if finalists.is_empty() {
            return None;
        }

        let (started, sets) = (Instant::now(), self.sets.len());
        // By finalist and then the current plan, by set, by round.
        let mut rounds: Vec<Vec<Vec<Timing>>> = vec![vec![Vec::new(); sets]; finalists.len() + 1];
        for round in 0..MOST_ROUNDS {
            let is_enough = round >= USUAL_ROUNDS && started.elapsed() > QUICK_FINAL;
            if is_enough || self.remaining() < best * (finalists.len() as u32 + 2) {
                break;
            }
            for set in 0..sets {
                // The limit comes from this round, since the server may be busier than it was.
                let mut slowest = Duration::ZERO;
                for (by_set, &at) in rounds.iter_mut().zip(finalists.iter().chain(&[CURRENT])) {
                    let enough =
                        if at == CURRENT { slowest * 2 + LEAST_LIMIT } else { Duration::MAX };
                    let limit = enough.min(self.remaining());
                    let timing = self.time_once(at, set, limit).unwrap_or_else(|own| own.raise());
                    slowest = timing.map_or(slowest, |timing| slowest.max(timing.total()));
                    by_set[set].extend(timing);
                }
            }
        }

        let medians: Option<Vec<Vec<Timing>>> =
            rounds.into_iter().map(|by_set| by_set.into_iter().map(median).collect()).collect();
        let mut medians = medians?;
        let current = medians.pop()?;
        let mut winners = Vec::new();
        for (&at, timings) in finalists.iter().zip(medians) {
            if timings.iter().zip(&current).all(|(own, current)| wins_clearly(*own, *current)) {
                winners.push(at);
            }
            self.entrants[at].timings = timings;
        }
        self.entrants[CURRENT].update(current);
        winners.into_iter().min_by_key(|&at| self.entrants[at].total())
    }
}

/// Of an even number, the faster of the middle two: noise only ever adds time.
fn median(mut timings: Vec<Timing>) -> Option<Timing> {
    timings.sort_by_key(|timing| timing.total());
    timings.get(timings.len().checked_sub(1)? / 2).copied()
}

pub fn wins_clearly(own: Timing, current: Timing) -> bool {
    !own.is_cut_short && is_win(own.total(), current.total(), Direction::Away)
}
