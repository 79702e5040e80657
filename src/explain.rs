//! Prints qjoin's section of EXPLAIN, from what `report.rs` has kept in the plan.

use crate::alternatives::source::Obstacles;
use crate::pg::catalog::repeatable::obstacle::Obstacle;
use crate::pg::executor::explain::{Group, Output};
use crate::pg::executor::watch::Reading;
use crate::pg::nodes::plan::Statement;
use crate::pg::utils::text::{c_string, quote_identifier};
use crate::report::{Estimate, Property, Rewritten, Section};
use crate::{rescue, settings};
use std::ffi::CStr;

/// Adds qjoin's section below a plan that EXPLAIN has printed.
pub fn write(plan: Statement, output: Output) {
    if !settings::EXPLAIN.get() {
        return;
    }
    let writer = Writer { plan, output };
    writer.rewrites();
    writer.searches();
    writer.rescue();
}

struct Writer {
    plan: Statement,
    output: Output,
}

impl Writer {
    fn rewrites(&self) {
        if let Some(Rewritten(names)) = self.plan.attached()
            && !names.is_empty()
        {
            self.output.text(c"QJoin Rewrites", names.as_bytes());
        }
    }

    /// Describes each of the plan's join searches.
    fn searches(&self) {
        let Some(searches) = self.plan.attached::<Vec<Section>>() else {
            return;
        };
        self.output.group(c"QJoin", Group::List, || {
            for search in &searches {
                self.output.group(c"Join Search", Group::Item, || self.section(search, None));
            }
        });
    }

    /// Says why this plan has answered in place of another, or else what would have kept another plan
    /// from answering in its place.
    fn rescue(&self) {
        if let Some(section) = self.plan.attached::<Section>() {
            let title = Some(c"Rescue");
            self.output.group(c"QJoin Rescue", Group::Object, || self.section(&section, title));
        } else if self.output.has_run()
            && settings::rescue()
            && let Some(source) = self.plan.attached()
            && let Some(Obstacle(reason)) =
                rescue::obstacle(self.plan, source, Obstacles::of(self.plan), Reading::AtOnce)
        {
            self.output.text(c"QJoin No Rescue", &reason);
        }
    }

    /// Prints a section. Text output has no groups, so there the first property heads the others. Its
    /// key is then "QJoin" followed by the title, or by its own key if there is no title.
    fn section(&self, Section(properties): &Section, title: Option<&CStr>) {
        let Some(((first_key, first_value), others)) = properties.split_first() else {
            return;
        };
        if self.output.is_text() {
            let title = title.unwrap_or(first_key);
            let heading = c_string(&[b"QJoin ", title.to_bytes()].concat());
            self.property(&heading, first_value);
        } else {
            self.property(first_key, first_value);
        }
        self.output.indented(|| {
            for (key, value) in others {
                self.property(key, value);
            }
        });
    }

    /// Prints a property, unless EXPLAIN's options leave out its kind.
    fn property(&self, key: &CStr, value: &Property) {
        let output = self.output;
        match value {
            Property::Text(text) => output.text(key, text),
            Property::Relations(text) => output.text(key, &self.with_aliases(text)),
            Property::Count(count) => output.number(key, *count, 0, None),
            Property::Flag(flag) => output.flag(key, *flag),
            Property::Cost(cost) => {
                if output.shows_costs() {
                    output.number(key, *cost, 2, None);
                }
            }
            Property::Milliseconds(time) => {
                if output.shows_summary() {
                    output.number(key, *time, 3, Some(c"ms"));
                }
            }
            Property::Estimates(estimates) => self.estimates(key, estimates),
        }
    }

    fn estimates(&self, key: &CStr, estimates: &[Estimate]) {
        if estimates.is_empty() {
            return;
        }
        self.output.group(key, Group::List, || {
            for estimate in estimates {
                if self.output.is_text() {
                    self.estimate_as_line(estimate);
                } else {
                    self.estimate_as_group(estimate);
                }
            }
        });
    }

    /// Prints `aliases from 1 to 500 rows (source)`. Like the plan's own, the rows need COSTS.
    fn estimate_as_line(&self, estimate: &Estimate) {
        let Estimate { relations, before, after, source } = estimate;
        let mut line = self.with_aliases(relations);
        if self.output.shows_costs() {
            line.extend(format!(" from {before:.0} to {after:.0} rows").as_bytes());
        }
        line.extend(format!(" ({source})").as_bytes());
        self.output.text(c"Corrected Estimate", &line);
    }

    /// Prints the same facts for JSON, XML and YAML.
    fn estimate_as_group(&self, estimate: &Estimate) {
        let output = self.output;
        let aliases = self.with_aliases(&estimate.relations);
        output.group(c"Corrected Estimate", Group::Item, || {
            output.text(c"Aliases", &aliases);
            if output.shows_costs() {
                output.number(c"Rows Before", estimate.before, 0, None);
                output.number(c"Rows After", estimate.after, 0, None);
            }
            output.text(c"Source", estimate.source.as_bytes());
        });
    }

    /// Replaces each range table index in the text by its alias in the plan.
    fn with_aliases(&self, text: &[u8]) -> Vec<u8> {
        let mut result = Vec::new();
        // Each piece is a run of digits, or of other bytes.
        for piece in text.chunk_by(|left, right| left.is_ascii_digit() == right.is_ascii_digit()) {
            match parse_number(piece).and_then(|relid| self.alias(relid)) {
                Some(alias) => result.extend(quote_identifier(&alias)),
                None => result.extend(piece),
            }
        }
        result
    }

    /// The name under which the plan shows a range table entry. `None` if there is no such entry.
    fn alias(&self, relid: usize) -> Option<Vec<u8>> {
        let position = relid.checked_sub(1)?;
        if let Some(shown) = self.output.aliases().nth(position)
            && !shown.is_empty()
        {
            return Some(shown);
        }
        // The plan has no node, and so no alias, for a relation that is empty or a bare subquery.
        let entry = self.plan.range_table().nth(position)?;
        Some(entry.name())
    }
}

fn parse_number(text: &[u8]) -> Option<usize> {
    let text = str::from_utf8(text).ok()?;
    text.parse().ok()
}
