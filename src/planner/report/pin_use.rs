//! What is left to say about a statement's pin once its plan is known.

use super::outcome::{PinUse, Search};
use crate::pg::Statement;
use crate::pins::cache::Origin;
use crate::pins::usage;
use crate::planner::orders::pinned::Pinning;
use crate::stats::{self, Event};
use std::time::Duration;

/// Notes where the pin did not fit, counts its use, and returns the first reason for a misfit.
/// Of the pins of several views, only the first tells why it did not fit.
pub fn account_for_pins(
    pinnings: &[Pinning],
    searches: &mut [Search],
    plan: Statement,
) -> Option<Vec<u8>> {
    let pinning = pinnings.first()?;
    let (mut first_reason, mut is_used, mut tags) = (None, false, Vec::new());
    for search in searches {
        match &search.remarks.pin {
            &PinUse::Used(origin) => {
                is_used = true;
                if let Origin::Stored { id, key } = origin
                    && let tag = usage::tag(key, id)
                    && !tags.contains(&tag)
                {
                    tags.push(tag);
                }
            }
            PinUse::Misfit(misfit) if pinning.was_meant(misfit) => {
                let pin = pinning.pin.id().map_or("the plan".into(), |id| format!("pin {id}"));
                search
                    .remarks
                    .notes
                    .push([pin.as_bytes(), b" was ignored: ", &misfit.reason].concat());
                first_reason.get_or_insert_with(|| misfit.reason.clone());
            }
            _ => {}
        }
    }
    if !tags.is_empty() {
        plan.attach(&usage::Tags(tags));
    }
    if pinning.pin.id().is_some() && (is_used || first_reason.is_some()) {
        let event = if first_reason.is_some() { Event::PinIgnored } else { Event::PinUsed };
        stats::record(event, Duration::ZERO);
    }
    first_reason
}
