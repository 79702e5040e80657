//! What a race has measured.

use crate::alternatives::subject::Timing;
use std::time::Duration;

pub struct Entrant {
    pub name: &'static str,
    pub plan: Vec<u8>,
    /// One for each set of values.
    pub(super) timings: Vec<Timing>,
}

impl Entrant {
    pub(super) fn new(name: &'static str, plan: Vec<u8>) -> Self {
        Self { name, plan, timings: Vec::new() }
    }

    pub(super) fn has_finished(&self) -> bool {
        !self.timings.is_empty() && !self.is_cut_short()
    }

    pub fn is_cut_short(&self) -> bool {
        self.timings.iter().any(|timing| timing.is_cut_short)
    }

    /// Takes in newer runs. One that was cut short says less than one that has ended, or has run longer.
    pub(super) fn update(&mut self, mut timings: Vec<Timing>) {
        for (new, old) in timings.iter_mut().zip(&self.timings) {
            if new.is_cut_short && (!old.is_cut_short || old.total() > new.total()) {
                *new = *old;
            }
        }
        self.timings = timings;
    }

    pub(super) fn total(&self) -> Duration {
        self.timings.iter().map(|timing| timing.total()).sum()
    }

    /// The means over the sets, in milliseconds: planning, then running. A run that was cut short
    /// makes them lower bounds.
    pub fn milliseconds(&self) -> [f64; 2] {
        let mean = |part: fn(&Timing) -> Duration| {
            self.timings.iter().map(part).sum::<Duration>().as_secs_f64() * 1e3
                / self.timings.len().max(1) as f64
        };
        [mean(|timing| timing.planning), mean(|timing| timing.run)]
    }
}

pub struct Standings {
    /// The plan to beat comes first.
    pub entrants: Vec<Entrant>,
    pub winner: Option<usize>,
    /// The plan to beat was the generic one.
    pub is_generic_slow: bool,
}

impl Standings {
    /// The plans that finished, fastest first, then the others.
    pub fn ranked(&self) -> Vec<usize> {
        let mut ranked: Vec<_> = (0..self.entrants.len()).collect();
        ranked.sort_by_key(|&at| (self.entrants[at].is_cut_short(), self.entrants[at].total()));
        ranked
    }
}
