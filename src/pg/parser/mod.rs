//! Statements: from their text to a `Query`, and from that to a key.

pub mod fingerprint;
pub mod found;
pub mod statement;
