//! Turns orders into PostgreSQL's paths.

mod build;
mod dag;
mod joined;
mod sides;

pub use {build::*, dag::*, joined::*};
