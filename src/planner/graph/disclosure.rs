//! Keeps the statistics that `pg_stats` denies the caller out of an exported graph.
//!
//! A hidden column gets PostgreSQL's defaults. A selectivity that rests on one is rounded to whole
//! rows of its join, which is what the caller's EXPLAIN shows.

use qjoin_core::graph::{Column, Graph, Join};

/// `is_hidden` says for each relation whether any of its statistics are hidden.
pub fn coarsen(graph: &mut Graph, is_hidden: &[bool]) {
    if !is_hidden.contains(&true) {
        return;
    }
    // The pairs of a class that are not listed would get their selectivity from the defaults.
    graph.list_class_pairs();
    let rows: Vec<f64> = graph.relations.iter().map(|relation| relation.rows.max(1.0)).collect();
    let rounded = |share: f64, of: f64| ((share * of).round().max(1.0) / of).clamp(1e-80, 1.0);

    for Join { left, right, selectivity, .. } in &mut graph.joins {
        if is_hidden[*left] || is_hidden[*right] {
            *selectivity = rounded(*selectivity, rows[*left] * rows[*right]);
        }
    }
    for filter in &mut graph.filters {
        if filter.relations.iter().any(|&relation| is_hidden[relation]) {
            let product = filter.relations.iter().map(|&relation| rows[relation]).product::<f64>();
            filter.selectivity = rounded(filter.selectivity, product.min(1e80));
        }
    }
    graph.for_each_column(|column, relations| {
        if relations.iter().any(|&relation| is_hidden[relation]) {
            *column = Column { number: column.number, ..Column::default() };
        }
    });
    for (index, relation) in graph.relations.iter_mut().enumerate() {
        if let Some(special) = &mut relation.special
            && (is_hidden[index] || special.after.iter().any(|&other| is_hidden[other]))
        {
            // These count distinct keys, so only their order of magnitude remains.
            let magnitude = |value: f64| value.log2().round().exp2();
            special.keys = special.keys.map(magnitude);
            if let Some(deduplicated) = &mut special.deduplicated {
                deduplicated.rows = magnitude(deduplicated.rows);
                deduplicated.cost = magnitude(deduplicated.cost);
            }
        }
        if let Some(access) = &mut relation.access {
            access.may_be_empty &= !is_hidden[index];
        }
        for lookup in relation.access.iter_mut().flat_map(|access| &mut access.lookups) {
            if lookup.requires.iter().any(|&other| is_hidden[other]) {
                lookup.distinct = None;
            }
        }
    }
}
