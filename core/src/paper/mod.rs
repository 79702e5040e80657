//! The paper's three models as explicit polynomials: H = H_cost + C · H_val. See `docs/paper.md`.
//!
//! An *edge* is a pair of relations that can be joined, and a *rank* is a place in the order of
//! joins. There is a binary variable for each edge and rank. A *plan* lists the edge that each rank
//! adds. H_cost has a term for each way to begin a plan, and H_val is a penalty on the assignments
//! that stand for no plan.

mod anneal;
mod cost_terms;
mod decode;
mod encoding;
mod hubo;
pub(crate) mod minimise;
mod validity;

pub use decode::{Violation, decode};
pub use encoding::{Encoding, Shape};
pub use hubo::Hubo;
pub use minimise::anneal;
