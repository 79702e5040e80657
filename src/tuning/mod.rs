//! `qjoin.tune`: races a statement's plans, and says whether one wins clearly.

mod entrants;
pub mod feedback;
mod generic;
mod last_round;
mod neighbours;
pub mod race;
pub mod standings;
pub mod subject;
