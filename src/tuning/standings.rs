//! What a race has measured.

use crate::alternatives::subject::Timing;
use std::time::Duration;

/// The position of the plan to beat among the entrants.
pub const TO_BEAT: usize = 0;

/// A plan, and its trials so far.
pub struct Entrant {
    pub name: &'static str,
    /// It is empty if no pin could give this plan.
    pub plan: Vec<u8>,
    /// For each set of values, all its trials.
    trials: Vec<Vec<Timing>>,
    /// It does not fit, or has raised an error.
    pub(super) has_failed: bool,
}

impl Entrant {
    pub(super) fn new(name: &'static str, plan: Vec<u8>, sets: usize) -> Self {
        Self { name, plan, trials: vec![Vec::new(); sets], has_failed: false }
    }

    pub(super) fn note(&mut self, set: usize, timing: Timing) {
        self.trials[set].push(timing);
    }

    pub(super) fn has_been_tried(&self) -> bool {
        self.trials.iter().any(|trials| !trials.is_empty())
    }

    /// Its time on one set: the median of the trials that have ended. Of an even number that is the faster of
    /// the middle two, since noise only ever adds time. If none has ended, the longest says the most.
    pub(super) fn timing(&self, set: usize) -> Timing {
        let trials = &self.trials[set];
        let mut ended: Vec<_> = trials.iter().filter(|timing| !timing.is_cut_short).collect();
        if !ended.is_empty() {
            ended.sort_by_key(|timing| timing.total());
            return *ended[(ended.len() - 1) / 2];
        }
        let longest = trials.iter().max_by_key(|timing| timing.total());
        longest.copied().unwrap_or(Timing { is_cut_short: true, ..Timing::default() })
    }

    fn timings(&self) -> impl Iterator<Item = Timing> {
        (0..self.trials.len()).map(|set| self.timing(set))
    }

    /// Whether it has never ended on some set. Then its times are lower bounds.
    pub fn is_cut_short(&self) -> bool {
        self.timings().any(|timing| timing.is_cut_short)
    }

    /// Its time on all sets together.
    pub(super) fn total(&self) -> Duration {
        self.timings().map(Timing::total).sum()
    }

    /// The means over the sets, in milliseconds: planning, then running.
    pub fn milliseconds(&self) -> [f64; 2] {
        let planning: Duration = self.timings().map(|timing| timing.planning).sum();
        let run: Duration = self.timings().map(|timing| timing.run).sum();
        let sets = self.trials.len() as f64;
        [planning, run].map(|total| total.as_secs_f64() * 1e3 / sets)
    }
}

pub struct Standings {
    /// The plan to beat comes first.
    pub entrants: Vec<Entrant>,
    /// A position in `entrants`.
    pub winner: Option<usize>,
    /// The plan to beat was the generic one.
    pub is_generic_slow: bool,
}

impl Standings {
    /// The positions of the plans to report: those that have ended, fastest first, and then the others.
    pub fn ranked(&self) -> Vec<usize> {
        let mut ranked = Vec::new();
        for (position, entrant) in self.entrants.iter().enumerate() {
            if position == TO_BEAT || (entrant.has_been_tried() && !entrant.has_failed) {
                ranked.push(position);
            }
        }
        ranked.sort_by_cached_key(|&position| {
            let entrant = &self.entrants[position];
            (entrant.is_cut_short(), entrant.total())
        });
        ranked
    }
}
