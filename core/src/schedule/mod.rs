//! When other plans get a turn, and for how long.
//!
//! A schedule acts through a trait, which is also its clock, so a test can drive it without a server. It
//! changes nothing that lasts: its result goes to the statement's [`Record`](crate::record::Record).
//!
//! | Module | When it acts | What it looks for |
//! |---|---|---|
//! | [`race`] | During a run | A plan that answers sooner than one that has run away |
//! | [`tuner`], [`bouts`] | After a run | A plan that is faster than the one in use |
//! | [`budget`] | In `qjoin.tune` | The same, by the tuner's steps, with time that is given |
//! | [`check`] | After a run of a remembered plan | Values for which the usual plan is faster |
//!
//! All of them judge by the one rule in [`win`].

pub mod bouts;
pub mod budget;
pub mod check;
pub mod race;
pub mod trials;
pub mod tuner;
pub mod win;
