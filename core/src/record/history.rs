//! Changes of a statement's plan.

use crate::record::events::Timestamp;
use serde::{Deserialize, Serialize};
use std::fmt;

/// The search may find another plan for each run's values. So its plan has changed only after this many runs
/// in a row have had another.
const FIRST_PATIENCE: u32 = 10;
/// Each such change doubles that number, up to this many times. So values that come in phases cannot fill the log.
const MOST_DOUBLINGS: u32 = 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Change {
    pub at: Timestamp,
    /// In the form that a pin takes. `None` if it has no such form.
    pub previous_plan: Option<Vec<u8>>,
    pub reason: Reason,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reason {
    WonTrials,
    WonRescue,
    UsualPlanWon,
    NeededRescue,
    UnprovedRun,
    Cancelled,
    LeftEarly,
    TablesChanged,
    Misfit,
    PlannedInVain,
    Failed([u8; 5]),
    Pinned,
    Unpinned,
    SearchChanged,
    Forgotten,
}

impl fmt::Display for Reason {
    /// A clause that can follow "because".
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let text = match self {
            Self::WonTrials => "the new plan has won its trials",
            Self::WonRescue => "the new plan has won a rescue",
            Self::UsualPlanWon => "the usual plan has beaten the remembered one on other values",
            Self::NeededRescue => "a run of the remembered plan has needed a rescue",
            Self::UnprovedRun => "a run of the remembered plan took far longer than its proof",
            Self::Cancelled => "a run of the remembered plan was cancelled",
            Self::LeftEarly => "a run of the remembered plan was closed before it could be checked",
            Self::TablesChanged => "a table has grown or shrunk since the remembered plan won",
            Self::Misfit => "the remembered plan no longer fits the statement",
            Self::PlannedInVain => "the remembered plan no longer suits the statement's values",
            Self::Failed(code) => {
                let code = code.escape_ascii();
                return write!(formatter, "it has failed with SQLSTATE {code} under qjoin's plan");
            }
            Self::Pinned => "it has been pinned",
            Self::Unpinned => "its pin is no longer used",
            Self::SearchChanged => "the search now finds another plan",
            Self::Forgotten => "it has been forgotten",
        };
        formatter.write_str(text)
    }
}

/// The plan that the planner has given a run, before any remembered one took its place.
#[derive(Clone)]
pub struct GivenPlan {
    /// The id of the pin that it follows.
    pub pin: Option<i64>,
    /// A hash of its nodes, if the search has found it.
    pub shape: u64,
    /// In the form that a pin takes. It is empty if there is no such form.
    pub text: Vec<u8>,
}

/// The plan that the planner gives the statement: that of its pin, or else that of the search.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Planned {
    pub pin: Option<i64>,
    /// In the form that a pin takes. It is empty if there is no such form, and `None` before the first run.
    text: Option<Vec<u8>>,
    shape: u64,
    /// How many runs in a row have had a plan of another shape.
    runs_with_other_shape: u32,
    changes_by_search: u32,
}

impl Planned {
    pub fn text(&self) -> Option<&[u8]> {
        self.text.as_deref().filter(|text| !text.is_empty())
    }

    /// Whether the next plan of the search should bring its text along. Writing that takes some microseconds.
    pub fn wants_text(&self) -> bool {
        let patience = FIRST_PATIENCE << self.changes_by_search.min(MOST_DOUBLINGS);
        self.text.is_none() || self.pin.is_some() || self.runs_with_other_shape + 1 >= patience
    }

    pub fn has_shape(&self, shape: u64) -> bool {
        self.text.is_some() && self.pin.is_none() && self.shape == shape
    }

    /// Whether this plan is to take the place of the one that is noted.
    pub fn is_news(&self, given: &GivenPlan) -> bool {
        match given.pin {
            Some(_) => given.pin != self.pin || self.text.as_ref() != Some(&given.text),
            None => self.wants_text() && !self.has_shape(given.shape),
        }
    }

    /// Takes in a run whose plan the search has found.
    pub(super) fn note_shape(&mut self, shape: u64) {
        if self.has_shape(shape) {
            self.runs_with_other_shape = 0;
        } else {
            self.runs_with_other_shape = self.runs_with_other_shape.saturating_add(1);
        }
    }

    /// Takes in a plan that has brought its text along. Returns the reason if that is a change.
    pub(super) fn note_plan(&mut self, given: GivenPlan) -> Option<Reason> {
        if !self.is_news(&given) {
            return None;
        }
        let reason = match (&self.text, self.pin, given.pin) {
            (None, _, _) => None,
            (_, _, Some(_)) => Some(Reason::Pinned),
            (_, Some(_), None) => Some(Reason::Unpinned),
            // Only its scans differ.
            (Some(text), None, None) if *text == given.text => None,
            (Some(_), None, None) => Some(Reason::SearchChanged),
        };
        self.changes_by_search += u32::from(reason == Some(Reason::SearchChanged));
        self.pin = given.pin;
        self.text = Some(given.text);
        self.shape = given.shape;
        self.runs_with_other_shape = 0;
        reason
    }
}
