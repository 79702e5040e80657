//! Turns orders into PostgreSQL's paths.

pub mod build;
pub mod dag;
mod empty_sides;
pub mod fast_starts;
mod forecast;
mod hedges;
pub mod joined;
mod misses;
mod sides;
