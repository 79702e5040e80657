//! What a statement's plans have saved over stock PostgreSQL's, going by runs on the same values.

use serde::{Deserialize, Serialize};
use std::time::Duration;

/// A new measurement moves the times this far towards its own.
const WEIGHT: f64 = 0.4;

/// The times of a plan and of its rival, in seconds.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Ratio {
    own: f64,
    rival: f64,
    /// The rival was stopped, so the true ratio is lower.
    pub is_bound: bool,
}

impl Ratio {
    pub fn new(own: Duration, rival: Duration, is_bound: bool) -> Self {
        let [own, rival] = [own, rival].map(|time| time.as_secs_f64().max(1e-6));
        Self { own, rival, is_bound }
    }

    pub fn value(self) -> f64 {
        self.own / self.rival
    }

    /// Given `self` for this plan over another, and `further` for that one over a third.
    fn chained(self, further: Self) -> Self {
        Self {
            rival: self.rival / further.value(),
            is_bound: self.is_bound || further.is_bound,
            ..self
        }
    }
}

/// A statement's runs so far.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Totals {
    pub calls: u64,
    pub time: Duration,
}

/// A period lasts for as long as one plan is in use.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Gain {
    /// When this period began.
    since: Totals,
    /// In seconds, over those earlier periods that were measured.
    saved_before: Option<f64>,
    over_stock: Option<Ratio>,
    /// The plan that this one has displaced, in case that turns out to be stock's.
    over_displaced: Option<(u64, Ratio)>,
}

impl Gain {
    /// A bound above 1 shows neither a gain nor a loss, until a faster plan brings it down.
    pub fn over_stock(&self) -> Option<Ratio> {
        self.over_stock.filter(|ratio| !ratio.is_bound || ratio.value() <= 1.0)
    }

    /// In seconds. It is negative for a loss. The runs that were measured may have been quicker or slower
    /// than the others, so of their ratio and their difference, the one that claims less counts.
    pub fn saved(&self, totals: Totals) -> Option<f64> {
        let time = totals.time.saturating_sub(self.since.time).as_secs_f64();
        let calls = totals.calls.saturating_sub(self.since.calls) as f64;
        let now =
            self.over_stock().map(|Ratio { own, rival, .. }| (rival - own) * calls.min(time / own));
        now.into_iter().chain(self.saved_before).reduce(|a, b| a + b)
    }

    /// `over_displaced` has the identity of the plan that was in use, and the new one's time over its.
    pub fn begin_period(&mut self, totals: Totals, over_displaced: Option<(u64, Ratio)>) {
        let chained = |further| Some(over_displaced?.1.chained(further));
        let over_first =
            self.over_displaced.and_then(|(first, ratio)| Some((first, chained(ratio)?)));
        *self = Self {
            since: totals,
            saved_before: self.saved(totals),
            over_stock: self.over_stock.and_then(chained),
            over_displaced: over_first.or(over_displaced),
        };
    }

    /// Stock's plan has been made, and has this identity.
    pub fn recognise_stock(&mut self, identity: u64) {
        if let Some((_, ratio)) = self.over_displaced.take_if(|(own, _)| *own == identity) {
            self.measure(ratio);
        }
    }

    /// A bound says something new only if it is below what is known.
    pub fn measure(&mut self, new: Ratio) {
        self.over_stock = Some(match self.over_stock {
            Some(old) if new.is_bound && old.value() <= new.value() => old,
            Some(old) if !(old.is_bound || new.is_bound) => {
                let moved = |old: f64, new: f64| old + WEIGHT * (new - old);
                Ratio { own: moved(old.own, new.own), rival: moved(old.rival, new.rival), ..new }
            }
            _ => new,
        });
    }
}
