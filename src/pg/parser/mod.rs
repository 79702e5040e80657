//! Statements: from their text to a `Query`, and from that to a key.

mod fingerprint_v1;
pub mod statement;
