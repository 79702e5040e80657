//! Plans a statement's joins. A folder is a stage, and each imports only earlier ones:
//! `inputs`, `estimates`, `hedges`, `graph`, `paths`, `orders`, `report`. [`search`] takes one join through them.

pub mod estimates;
pub mod finish;
pub mod freedom;
pub mod graph;
pub mod hedges;
pub mod inputs;
pub mod modelling;
pub mod ordering;
pub mod orders;
pub mod paths;
pub mod report;
pub mod request;
pub mod search;
pub mod session;
