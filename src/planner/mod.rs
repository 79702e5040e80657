//! Plans a statement's joins. A folder is a stage, and each imports only earlier ones:
//! `inputs`, `estimates`, `graph`, `paths`, `orders`, `report`. [`search`] takes one join through them.

mod compiling;
mod estimates;
mod graph;
mod inputs;
mod ordering;
mod orders;
mod paths;
mod report;
pub mod request;
pub mod search;
pub mod session;

pub use orders::variation::{Observation, Signature, Variation};
pub use report::layout::{Layout, Shape, Tree};
