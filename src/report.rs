//! What a plan keeps for EXPLAIN. It travels inside the plan, so cached plans keep it. `explain.rs`
//! prints it.

use crate::pg::nodes::carrier::Attachment;
use serde::{Deserialize, Serialize};
use std::ffi::{CStr, CString};

/// Keys and their values, in the order of printing. Text output indents all but the first.
#[derive(Default, Serialize, Deserialize)]
pub struct Section(pub Vec<(CString, Property)>);

/// A value, whose kind says how and when EXPLAIN prints it.
#[derive(Serialize, Deserialize)]
pub enum Property {
    /// Text in the server's encoding.
    Text(Vec<u8>),
    /// Text in which each number is a range table index. EXPLAIN puts aliases in their place, since only
    /// it knows the names that it gives to the plan's relations.
    Relations(Vec<u8>),
    Count(f64),
    Flag(bool),
    /// It is shown only with COSTS.
    Cost(f64),
    /// It is shown only with SUMMARY.
    Milliseconds(f64),
    /// An empty list is not shown.
    Estimates(Vec<Estimate>),
}

/// A row estimate that qjoin has changed.
#[derive(Serialize, Deserialize)]
pub struct Estimate {
    /// As in `Property::Relations`.
    pub relations: Vec<u8>,
    pub before: f64,
    pub after: f64,
    /// What the new estimate is based on.
    pub source: String,
}

impl Section {
    /// Adds a property, unless it is `None`.
    pub fn add(&mut self, key: &CStr, value: impl Into<Option<Property>>) {
        let Self(properties) = self;
        if let Some(value) = value.into() {
            properties.push((key.to_owned(), value));
        }
    }

    /// Adds a text, unless it is empty.
    pub fn add_text(&mut self, key: &CStr, text: impl Into<Vec<u8>>) {
        let text = text.into();
        if !text.is_empty() {
            self.add(key, Property::Text(text));
        }
    }
}

/// One section for each search, the outermost first.
impl Attachment for Vec<Section> {
    const TAG: u8 = b'j';
}

/// Why a plan has answered in place of the first one.
impl Attachment for Section {
    const TAG: u8 = b'r';
}

/// The names of the rewrites that a plan has. Without any, it marks the plan of a statement whose only joins
/// are those that a rewrite could bring out.
#[derive(Serialize, Deserialize)]
pub struct Rewritten(pub String);

impl Attachment for Rewritten {
    const TAG: u8 = b'w';
}
