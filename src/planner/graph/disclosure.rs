//! Keeps the statistics that `pg_stats` denies the caller out of an exported graph.
//!
//! A hidden column gets PostgreSQL's defaults. A selectivity that rests on one is rounded to whole
//! rows of its join, which is what the caller's EXPLAIN shows.

use crate::planner::graph::LEAST_SELECTIVITY;
use qjoin_core::graph::{Column, Graph, SpecialJoin};

/// The product of many relations' rows is cut off here, where one row is the least selectivity.
const MOST_ROWS: f64 = 1e80;

/// Takes out of `graph` all that would tell more than EXPLAIN does. `is_hidden` says for each relation whether
/// any of its statistics are hidden.
pub fn coarsen(graph: &mut Graph, is_hidden: &[bool]) {
    if !is_hidden.contains(&true) {
        return;
    }
    let any_hidden = |relations: &[usize]| relations.iter().any(|&relation| is_hidden[relation]);

    // The pairs of a class that are not listed would get their selectivity from the defaults.
    graph.list_class_pairs();

    let rows: Vec<f64> = graph.relations.iter().map(|relation| relation.rows.max(1.0)).collect();
    for join in &mut graph.joins {
        if any_hidden(&[join.left, join.right]) {
            let pairs = rows[join.left] * rows[join.right];
            join.selectivity = round_to_whole_rows(join.selectivity, pairs);
        }
    }
    for filter in &mut graph.filters {
        if any_hidden(&filter.relations) {
            let product: f64 = filter.relations.iter().map(|&relation| rows[relation]).product();
            filter.selectivity = round_to_whole_rows(filter.selectivity, product.min(MOST_ROWS));
        }
    }

    graph.for_each_column(|column, relations| {
        if any_hidden(relations) {
            *column = Column { number: column.number, ..Column::default() };
        }
    });

    for (position, relation) in graph.relations.iter_mut().enumerate() {
        if let Some(special) = &mut relation.special
            && (is_hidden[position] || any_hidden(&special.after))
        {
            coarsen_special_join(special);
        }
        if let Some(access) = &mut relation.access {
            // This would tell the estimate before PostgreSQL rounds it up to one row.
            if is_hidden[position] {
                access.may_be_empty = false;
            }
            for lookup in &mut access.lookups {
                if any_hidden(&lookup.requires) {
                    lookup.distinct = None;
                }
            }
        }
    }
}

/// The nearest selectivity that keeps a whole number of `rows`, and at least one.
fn round_to_whole_rows(selectivity: f64, rows: f64) -> f64 {
    let kept = (selectivity * rows).round().max(1.0);
    (kept / rows).clamp(LEAST_SELECTIVITY, 1.0)
}

/// The numbers of a semi or anti join count distinct keys, so only their order of magnitude may remain.
fn coarsen_special_join(special: &mut SpecialJoin) {
    special.keys = special.keys.map(round_to_power_of_two);
    if let Some(deduplicated) = &mut special.deduplicated {
        deduplicated.rows = round_to_power_of_two(deduplicated.rows);
        deduplicated.cost = round_to_power_of_two(deduplicated.cost);
    }
}

fn round_to_power_of_two(value: f64) -> f64 {
    value.log2().round().exp2()
}
