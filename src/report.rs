//! What a plan keeps for EXPLAIN. It travels inside the plan, so cached plans keep it.

use crate::pg::nodes::carrier::Attachment;
use serde::{Deserialize, Serialize};
use std::ffi::{CStr, CString};

/// Keys and their values, in the order of printing. Text output indents all but the first.
#[derive(Default, Serialize, Deserialize)]
pub struct Section(pub Vec<(CString, Property)>);

#[derive(Serialize, Deserialize)]
pub enum Property {
    /// In the server's encoding.
    Text(Vec<u8>),
    /// It has range table indexes where EXPLAIN puts aliases.
    Relations(Vec<u8>),
    Count(f64),
    Flag(bool),
    /// These are shown only with COSTS, and with SUMMARY.
    Cost(f64),
    Milliseconds(f64),
    Estimates(Vec<Estimate>),
}

/// A row estimate that qjoin has changed.
#[derive(Serialize, Deserialize)]
pub struct Estimate {
    /// As in `Property::Relations`.
    pub relations: Vec<u8>,
    pub before: f64,
    pub after: f64,
    pub source: String,
}

impl Section {
    pub fn add(&mut self, key: &CStr, value: impl Into<Option<Property>>) {
        self.0.extend(value.into().map(|value| (key.into(), value)));
    }

    /// Empty text is left out.
    pub fn add_text(&mut self, key: &CStr, text: impl Into<Vec<u8>>) {
        self.add(key, Some(text.into()).filter(|text| !text.is_empty()).map(Property::Text));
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
