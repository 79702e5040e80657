//! The one rule for a win of one plan over another, on the same values.

use std::time::Duration;

/// A winner takes at most this share of its rival's time. Two runs of one plan often differ by a tenth.
pub const CLEAR_WIN: f64 = 0.85;
/// Below this saving, a plan of its own is not worth the risk that other values do not suit it.
pub const LEAST_SAVING: Duration = Duration::from_micros(500);

/// What a win would lead to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    /// To a plan that the planner would not choose.
    Away,
    /// To the usual plan. That carries no risk, so the smallest saving is worth it.
    Back,
}

/// Whether a plan that has ended after `own` has beaten one that has taken `rival`, or was stopped then.
pub fn is_win(own: Duration, rival: Duration, direction: Direction) -> bool {
    let least_saving = match direction {
        Direction::Away => LEAST_SAVING,
        Direction::Back => Duration::ZERO,
    };
    own <= rival.mul_f64(CLEAR_WIN) && own + least_saving <= rival
}

/// How long a rival must run to show that a plan which takes `own` beats it, with some room for noise.
pub fn time_to_lose(own: Duration) -> Duration {
    own.mul_f64(1.5) + 2 * LEAST_SAVING
}
