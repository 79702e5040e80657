//! What a search joins: the whole join past the collapse limits, and its relations' names.

pub mod aliases;
pub mod flatten;
pub mod right_sides;
