//! Which of a join's inputs PostgreSQL gets first. It tries that one as the outer side first, and
//! what it finds then decides what it keeps later.

use crate::pg::nodes::path::Path;
use crate::pg::nodes::planner::{Rel, SpecialJoin};

pub fn in_order([left, right]: [Rel; 2]) -> [Rel; 2] {
    let is_swapped = match entered_rows([left, right]) {
        // A partial path is dropped if it is dearer than a complete one found earlier. Later joins
        // may need it, as the model assumes.
        [None, None] => {
            left.partial_pathlist().next().is_none() && right.partial_pathlist().next().is_some()
        }
        // All paths for one outer row get the row estimate of the first. From the wrong side that
        // is a lookup rounded up to one row, times a whole table.
        [left, right] => right.unwrap_or(f64::INFINITY) < left.unwrap_or(f64::INFINITY),
    };
    if is_swapped { [right, left] } else { [left, right] }
}

/// If the inputs lie on the right of a special join, the fewest rows that each has for one outer row.
fn entered_rows(inputs: [Rel; 2]) -> [Option<f64>; 2] {
    let touches = |relids| inputs.iter().any(|input| input.relids().overlaps(relids));
    let is_entered = |join: &SpecialJoin| touches(join.min_righthand()) && !touches(join.left());
    let Some(join) = inputs[0].root().special_joins().find(is_entered) else { return [None; 2] };
    let enters = |path: &Path| {
        path.param_info().is_some()
            && !path.required_outer().overlaps(join.right())
            && !touches(path.required_outer())
    };
    inputs.map(|input| input.pathlist().filter(enters).map(Path::rows).min_by(f64::total_cmp))
}
