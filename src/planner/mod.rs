//! Plans a statement's joins.
//!
//! The modules below import each other one way: each may use only those that stand before it in this list.
//! A test holds the code to it.
//!
//! 1. `freedom` says how much the settings, or a pin, leave to qjoin.
//! 2. `inputs` finds the relations that one search joins.
//! 3. `estimates` checks their row estimates against the data.
//! 4. `hedges` prefer plans that stay tolerable when an estimate is wrong.
//! 5. `graph` describes the relations and their conditions to the model.
//! 6. `paths` has PostgreSQL build the joins of some orders.
//! 7. `orders` chooses those orders.
//! 8. `report` reads from the finished plan what became of a search.
//! 9. `request` is what a caller inside qjoin asks of the planner.
//! 10. `modelling` makes a model and solves it.
//! 11. `ordering` takes a search's relations through the stages above.
//! 12. `session` holds the state of planning one statement.
//! 13. `search` answers PostgreSQL's call for a join search. It is the place to start reading.
//! 14. `finish` does what is left once the plan is made.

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
