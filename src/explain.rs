//! qjoin's section of EXPLAIN.

use crate::alternatives::source::Obstacles;
use crate::pg::catalog::repeatable::obstacle::Obstacle;
use crate::pg::executor::explain::{Group, Output};
use crate::pg::executor::watch::Reading;
use crate::pg::nodes::plan::Statement;
use crate::pg::utils::text::{c_string, quote_identifier};
use crate::report::{Estimate, Property, Section};
use crate::{rescue, settings};
use std::ffi::CStr;

pub fn write(plan: Statement, output: Output) {
    if !settings::EXPLAIN.get() {
        return;
    }
    let writer = Writer { plan, output };
    if let Some(searches) = plan.attached::<Vec<Section>>() {
        let write =
            |search| output.group(c"Join Search", Group::Item, || writer.section(search, None));
        output.group(c"QJoin", Group::List, || searches.iter().for_each(write));
    }
    if let Some(rescue) = plan.attached() {
        output.group(c"QJoin Rescue", Group::Object, || writer.section(&rescue, Some(c"Rescue")));
    } else if output.has_run()
        && settings::rescue()
        && let Some(source) = plan.attached()
        && let Some(Obstacle(reason)) =
            rescue::obstacle(plan, source, Obstacles::of(plan), Reading::AtOnce)
    {
        output.text(c"QJoin No Rescue", &reason);
    }
}

struct Writer {
    plan: Statement,
    output: Output,
}

impl Writer {
    /// Text output has no groups, so there "QJoin" and the title, or else the first key, head the section.
    fn section(&self, Section(all): &Section, title: Option<&CStr>) {
        let Some(((key, first), rest)) = all.split_first() else { return };
        let heading = c_string(&[b"QJoin ", title.unwrap_or(key).to_bytes()].concat());
        self.property(if self.output.is_text() { &heading } else { key }, first);
        self.output.indented(|| rest.iter().for_each(|(key, value)| self.property(key, value)));
    }

    fn property(&self, key: &CStr, value: &Property) {
        let output = self.output;
        match *value {
            Property::Text(ref text) => output.text(key, text),
            Property::Relations(ref text) => output.text(key, &self.with_aliases(text)),
            Property::Count(count) => output.number(key, count, 0, None),
            Property::Flag(flag) => output.flag(key, flag),
            Property::Cost(cost) if output.shows_costs() => output.number(key, cost, 2, None),
            Property::Milliseconds(ms) if output.shows_summary() => {
                output.number(key, ms, 3, Some(c"ms"))
            }
            Property::Estimates(ref all) if !all.is_empty() => {
                output.group(key, Group::List, || {
                    all.iter().for_each(|estimate| self.estimate(estimate))
                })
            }
            _ => {}
        }
    }

    fn estimate(&self, Estimate { relations, before, after, source }: &Estimate) {
        let (output, relations) = (self.output, self.with_aliases(relations));
        if output.is_text() {
            let rows =
                output.shows_costs().then(|| format!(" from {before:.0} to {after:.0} rows"));
            let change = format!("{} ({source})", rows.unwrap_or_default());
            return output.text(c"Corrected Estimate", &[&relations, change.as_bytes()].concat());
        }
        output.group(c"Corrected Estimate", Group::Item, || {
            output.text(c"Aliases", &relations);
            if output.shows_costs() {
                output.number(c"Rows Before", *before, 0, None);
                output.number(c"Rows After", *after, 0, None);
            }
            output.text(c"Source", source.as_bytes());
        });
    }

    /// Replaces each range table index by its alias in the plan.
    fn with_aliases(&self, text: &[u8]) -> Vec<u8> {
        let alias = |piece: &[u8]| {
            let at = str::from_utf8(piece).ok()?.parse::<usize>().ok()?.checked_sub(1)?;
            // The plan has no node, and so no alias, for a relation that is empty or a bare subquery.
            let shown = self.output.aliases().nth(at).filter(|alias| !alias.is_empty());
            Some(quote_identifier(
                &shown.or_else(|| Some(self.plan.range_table().nth(at)?.name()))?,
            ))
        };
        let pieces = text.chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
        pieces.flat_map(|piece| alias(piece).unwrap_or_else(|| piece.to_vec())).collect()
    }
}
