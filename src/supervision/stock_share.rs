//! `qjoin.stock_share`: leaves some plannings to PostgreSQL, so that real runs show what qjoin saves.

use crate::pg::utils::host::{lock, random_fraction};
use crate::pg::utils::shared_table::Key;
use crate::settings;
use crate::statements::Entry;
use qjoin_core::record::comparison::{Draw, Side};
use rustc_hash::FxHashSet;
use std::sync::Mutex;
use std::time::Duration;

/// A cached plan stays on its side, so it is dropped now and then. At first that happens after one run in this
/// many, so that both sides soon have runs.
const FIRST_INTERVAL: f64 = 2.0;
/// That interval grows by one run for each so many calls, so a million calls pay for some 200 plannings.
const CALLS_PER_LONGER_INTERVAL: f64 = 20.0;
/// Plans may always be dropped so often that planning takes this share of the time. So no session stays with
/// a slow plan for long.
const PLANNING_SHARE: f64 = 0.01;
/// A session that drops plans and never makes them again keeps no more keys than this.
const MOST_DROPPED: usize = 1000;

/// The statements whose cached plans this session has dropped for a new draw.
static DROPPED: Mutex<Option<FxHashSet<Key>>> = Mutex::new(None);

/// Deals a planning to a side. `None` if all plannings are qjoin's. That holds for a forced order too, which a
/// user has asked for.
pub fn draw() -> Option<Draw> {
    let share = settings::STOCK_SHARE.get();
    if share == 0.0 || !settings::text(&settings::FORCE_ORDER).is_empty() {
        return None;
    }
    if random_fraction() < share {
        Some(Draw { side: Side::Stock, chance: share })
    } else {
        Some(Draw { side: Side::Qjoin, chance: 1.0 - share })
    }
}

/// After a run with a cached plan, perhaps drops that plan, so that the next run gets a new draw. The statement
/// has had so many `calls`, and this run has taken `time`.
pub fn perhaps_draw_again(entry: Entry, calls: u64, time: Duration, planning: Duration) {
    let interval = FIRST_INTERVAL + calls as f64 / CALLS_PER_LONGER_INTERVAL;
    let affordable = PLANNING_SHARE * time.div_duration_f64(planning);
    if random_fraction() >= affordable.max(1.0 / interval) {
        return;
    }
    entry.expiry().expire_in_this_session();

    let mut dropped = lock(&DROPPED);
    let dropped = dropped.get_or_insert_default();
    if dropped.len() >= MOST_DROPPED {
        dropped.clear();
    }
    dropped.insert(entry.key);
}

/// Whether a statement is being planned only for a new draw. Neither side would pay for that on its own.
pub fn is_drawn_again(entry: Entry) -> bool {
    lock(&DROPPED).as_mut().is_some_and(|dropped| dropped.remove(&entry.key))
}
