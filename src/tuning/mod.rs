//! `qjoin.tune`: races a statement's plans, and says whether one wins clearly.

mod entrants;
mod feedback;
pub mod race;
pub mod subject;
