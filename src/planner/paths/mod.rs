//! Turns orders into PostgreSQL's paths.

pub mod build;
pub mod dag;
pub mod fast_starts;
mod hedges;
pub mod joined;
