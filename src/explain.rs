//! qjoin's section of EXPLAIN.

use crate::pg::executor::explain::Output;
use crate::pg::executor::watch::Reading;
use crate::pg::{RangeEntry, Statement, quote_identifier};
use crate::report::{Estimate, ModelReport, Outcome, Report, Reports, Rescue};
use crate::{rescue, settings};

pub fn write(plan: Statement, output: Output) {
    if !settings::explain() {
        return;
    }
    if let Some(Reports(reports)) = plan.attached() {
        write_searches(&reports, plan, output);
    }
    if let Some(rescue) = plan.attached() {
        write_rescue(&rescue, output);
    } else if let Some((query, source)) =
        plan.query().zip(plan.attached()).filter(|_| output.has_run())
        && let Some(reason) = rescue::obstacle(plan, query, source, Reading::AtOnce)
    {
        output.text(c"QJoin No Rescue", &reason);
    }
}

fn write_rescue(rescue: &Rescue, output: Output) {
    output.object(c"QJoin Rescue", || {
        let heading = if output.is_text() { c"QJoin Rescue" } else { c"Winner" };
        output.text(heading, rescue.winner.as_bytes());
        output.indented(|| {
            output.text(c"Evidence", rescue.evidence.as_bytes());
            if output.shows_summary() {
                output.number(c"Abandoned After", rescue.abandoned_ms, 3, Some(c"ms"));
            }
        });
    });
}

fn write_searches(reports: &[Report], plan: Statement, output: Output) {
    let range_table: Vec<_> = plan.range_table().collect();
    output.list(c"QJoin", || {
        for report in reports {
            output.item(c"Join Search", || write_search(report, &range_table, output));
        }
    });
}

fn write_search(report: &Report, range_table: &[RangeEntry], output: Output) {
    let heading = |in_text, in_group| if output.is_text() { in_text } else { in_group };
    match &report.outcome {
        Outcome::Ordered { order, .. } => output
            .text(heading(c"QJoin Order", c"Order"), &with_aliases(order, range_table, output)),
        Outcome::Skipped { reason } => {
            output.text(heading(c"QJoin Skipped", c"Skipped"), reason.as_bytes())
        }
    }
    output.indented(|| {
        output.number(c"Relations", report.relations as f64, 0, None);
        match &report.outcome {
            Outcome::Ordered { model: Some(model), .. } => write_model(model, output),
            _ if report.is_remembered => output.text(c"Solver", b"remembered"),
            _ if report.pin.is_some() => output.text(c"Solver", b"pinned"),
            Outcome::Ordered { .. } => output.text(c"Solver", b"forced"),
            Outcome::Skipped { .. } => {}
        }
        if let Some(id) = report.pin {
            output.number(c"Pin", id as f64, 0, None);
        }
        write_estimates(&report.estimates, range_table, output);
        if !report.hedges.is_empty() {
            output.text(c"Hedges", report.hedges.as_bytes());
        }
        if !report.notes.is_empty() {
            output.text(c"Note", &report.notes.join(&b"; "[..]));
        }
        if output.shows_summary() {
            output.number(c"Search Time", report.milliseconds, 3, Some(c"ms"));
        }
    });
}

fn write_estimates(estimates: &[Estimate], range_table: &[RangeEntry], output: Output) {
    let write = |estimate: &Estimate| {
        let Estimate { before, after, source, .. } = *estimate;
        let relations = with_aliases(&estimate.relations, range_table, output);
        if output.is_text() {
            let rows = if output.shows_costs() {
                format!(" from {before:.0} to {after:.0} rows")
            } else {
                String::new()
            };
            let change = format!("{rows} ({})", source.name());
            return output.text(c"Corrected Estimate", &[&relations, change.as_bytes()].concat());
        }
        output.item(c"Corrected Estimate", || {
            output.text(c"Aliases", &relations);
            if output.shows_costs() {
                output.number(c"Rows Before", before, 0, None);
                output.number(c"Rows After", after, 0, None);
            }
            output.text(c"Source", source.name().as_bytes());
        });
    };
    if !estimates.is_empty() {
        output.list(c"Corrected Estimates", || estimates.iter().for_each(write));
    }
}

fn write_model(model: &ModelReport, output: Output) {
    output.text(c"Solver", model.solver.as_bytes());
    output.text(c"Formulation", model.formulation.as_bytes());
    if let Some((variables, terms)) = model.polynomial {
        output.number(c"Variables", variables as f64, 0, None);
        output.number(c"Terms", terms as f64, 0, None);
    }
    output.text(c"Cost Model", model.cost_model.as_bytes());
    output.number(c"Candidates", model.candidates as f64, 0, None);
    if let Some(energy) = model.energy.filter(|_| output.shows_costs()) {
        output.number(c"Energy", energy, 2, None);
    }
    output.flag(c"Proven Optimal", model.optimal);
}

/// Replaces each range table index in `order` by its alias in the plan.
fn with_aliases(order: &str, range_table: &[RangeEntry], output: Output) -> Vec<u8> {
    let alias = |piece: &[u8]| {
        let index: usize = str::from_utf8(piece).ok()?.parse().ok()?;
        // The plan has no node, and so no alias, for a relation that is empty or a bare subquery.
        let name =
            output.alias(index).or_else(|| Some(range_table.get(index.checked_sub(1)?)?.name()))?;
        Some(quote_identifier(&name))
    };
    let pieces = order.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    pieces.flat_map(|piece| alias(piece).unwrap_or_else(|| piece.to_vec())).collect()
}
