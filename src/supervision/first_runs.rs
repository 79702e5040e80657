//! Tells a plan's first run, which has waited for its planning, from the later ones.

use crate::pg::utils::host::lock;
use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// An SQL function plans all its statements before it runs the first. Some plans never run, such as a generic
/// one that has proved too dear, so the oldest are forgotten past this number.
const MOST_WAITING: usize = 64;

static LAST_NUMBER: AtomicU64 = AtomicU64::new(0);
/// The numbers of the plans that have not run yet, the oldest first.
static WAITING: Mutex<VecDeque<u64>> = Mutex::new(VecDeque::new());

/// A number that tells a plan from the session's others.
pub fn number_new_plan() -> u64 {
    let number = LAST_NUMBER.fetch_add(1, Relaxed) + 1;
    let mut waiting = lock(&WAITING);
    if waiting.len() == MOST_WAITING {
        waiting.pop_front();
    }
    waiting.push_back(number);
    number
}

/// To be called as the plan with this number starts. It is true only once.
pub fn is_first_run(number: u64) -> bool {
    let mut waiting = lock(&WAITING);
    let place = waiting.iter().rposition(|&other| other == number);
    place.and_then(|place| waiting.remove(place)).is_some()
}

pub fn last_number() -> u64 {
    LAST_NUMBER.load(Relaxed)
}
