//! When other plans get a turn, and for how long. A schedule acts through a trait, which is also its
//! clock, so a test can drive it without a server.

pub mod bouts;
pub mod gain;
pub mod race;
pub mod trials;
pub mod tuner;
