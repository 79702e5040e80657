//! The SQL functions. `sql/qjoin--*.sql` declares them, and `docs/functions.md` explains them.

mod arguments;
pub mod orders;
pub mod pins;
pub mod polynomials;
pub mod queries;
pub mod statements;
pub mod stats;
pub mod tune;
