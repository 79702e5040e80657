//! Plans a statement's joins. A folder is a stage, and each imports only earlier ones:
//! `inputs`, `estimates`, `hedges`, `graph`, `paths`, `orders`, `report`. [`search`] takes one join through them.

mod estimates;
mod finish;
mod freedom;
pub mod graph;
mod hedges;
mod inputs;
mod modelling;
mod ordering;
mod orders;
mod paths;
mod report;
mod request;
pub mod search;
mod session;

pub use search::Neighbours;
pub use {estimates::*, finish::*, freedom::*, hedges::*, inputs::*, modelling::*, ordering::*};
pub use {orders::*, paths::*, report::*, request::*, session::*};
