//! Turns orders into PostgreSQL's paths.

pub mod build;
pub mod dag;
pub mod joined;
pub mod sides;
mod thinning;
