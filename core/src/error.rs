//! The errors of this crate. The extension turns each into a PostgreSQL error.

/// Why a graph, sample or request was refused.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    /// An argument, or a field of one, has a value that it may not have.
    #[error("invalid {field}: {problem}")]
    Invalid { field: String, problem: String },
    /// The request is past a documented limit.
    #[error("{problem}")]
    TooLarge { problem: String, hint: &'static str },
    /// The formulation cannot express the graph.
    #[error("{problem}")]
    Unsupported { problem: String, hint: &'static str },
    #[error("no join order satisfies the graph's ordering rules")]
    NoLegalOrder,
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub fn invalid(field: impl Into<String>, problem: impl Into<String>) -> Self {
        Self::Invalid { field: field.into(), problem: problem.into() }
    }
}
