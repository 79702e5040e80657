//! Plans a statement's joins. A folder is a stage, and each imports only earlier ones:
//! `inputs`, `estimates`, `hedges`, `graph`, `paths`, `orders`, `report`. [`search`] takes one join through them.

mod estimates;
pub mod finish;
mod freedom;
mod graph;
mod hedges;
mod inputs;
mod modelling;
mod ordering;
mod orders;
mod paths;
mod report;
pub mod request;
pub mod search;
pub mod session;

pub use hedges::Hedges;
pub use orders::lookup::LOOKUP_COST;
pub use orders::variation::{Observation, Signature, Variation};
pub use report::layout::{Layout, Shape, Tree};
