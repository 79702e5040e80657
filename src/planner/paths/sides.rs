//! Which of a join's inputs PostgreSQL gets first.
//!
//! `make_join_rel` tries both inputs as the outer side, so this ought not to matter. But it begins with the
//! first, and the paths that it finds then decide what it estimates and keeps later.

use crate::pg::nodes::path::Path;
use crate::pg::nodes::planner::{Rel, SpecialJoin};
use crate::pg::nodes::relids::Relids;

/// Returns the two inputs in the order in which to pass them to `make_join_rel`.
pub fn in_order([left, right]: [Rel; 2]) -> [Rel; 2] {
    let [left_rows, right_rows] = rows_for_one_outer_row([left, right]);
    let right_goes_first = if left_rows.is_some() || right_rows.is_some() {
        // All paths for one outer row get the row estimate of the first. From the wrong side that
        // is a lookup rounded up to one row, times a whole table.
        right_rows.unwrap_or(f64::INFINITY) < left_rows.unwrap_or(f64::INFINITY)
    } else {
        // A partial path is dropped if it is dearer than a complete one found earlier. Later joins
        // may need it, as the model assumes.
        !has_partial_path(left) && has_partial_path(right)
    };
    if right_goes_first { [right, left] } else { [left, right] }
}

fn has_partial_path(rel: Rel) -> bool {
    rel.partial_pathlist().next().is_some()
}

/// If the inputs lie on the right of a special join, its left side may look them up for each of its rows.
/// Returns the fewest rows that each input has in such a lookup, or `None` for one that has no path for it.
fn rows_for_one_outer_row(inputs: [Rel; 2]) -> [Option<f64>; 2] {
    let overlaps_inputs =
        |relids: Relids| inputs.iter().any(|input| input.relids().overlaps(relids));
    let has_inputs_on_right =
        |join: &SpecialJoin| overlaps_inputs(join.min_righthand()) && !overlaps_inputs(join.left());
    let root = inputs[0].root();
    let Some(join) = root.special_joins().find(has_inputs_on_right) else {
        return [None, None];
    };

    let is_lookup_from_outside = |path: &Path| {
        path.param_info().is_some()
            && !path.required_outer().overlaps(join.right())
            && !overlaps_inputs(path.required_outer())
    };
    inputs.map(|input| {
        let lookups = input.pathlist().filter(is_lookup_from_outside);
        lookups.map(Path::rows).min_by(f64::total_cmp)
    })
}
