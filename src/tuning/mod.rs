//! `qjoin.tune`: races a statement's plans, and says whether one wins clearly.

mod entrants;
pub mod feedback;
mod neighbours;
pub mod race;
pub mod standings;
pub mod subject;
