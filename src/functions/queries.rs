//! `qjoin.graph` and `qjoin.compare`: the functions that plan a query.

use crate::alternatives::subject::Setting;
use crate::pg::parser::Analysed;
use crate::pg::utils::guc::with_settings;
use crate::pg::{RawText, Returned, Value, notice};
use crate::planner::request::Request;
use crate::settings;
use qjoin_core::{Error, Result};
use std::ffi::CStr;

/// Every search must extract its graph, and need not work hard on it.
const CAPTURE: &[Setting] = &[
    (c"qjoin.enabled", c"on"),
    (c"qjoin.min_relations", c"2"),
    (c"qjoin.force_order", c""),
    (c"qjoin.formulation", c"auto"),
    (c"qjoin.solver", c"auto"),
];

const NO_LIMIT: &CStr = c"2147483647";

const PLANNERS: [(&str, &[Setting]); 3] = [
    ("stock", &[(c"qjoin.enabled", c"off")]),
    (
        "geqo",
        &[
            (c"qjoin.enabled", c"off"),
            (c"geqo", c"on"),
            (c"geqo_threshold", c"2"),
            (c"join_collapse_limit", NO_LIMIT),
            (c"from_collapse_limit", NO_LIMIT),
        ],
    ),
    ("qjoin", &[(c"qjoin.enabled", c"on")]),
];

/// Row estimates further apart than this make the planners' costs incomparable.
const WIDELY: f64 = 4.0;

fn statement(query: Option<RawText>) -> Result<Analysed> {
    let RawText(text) = query.ok_or_else(|| Error::invalid("query", "it is NULL"))?;
    Analysed::new(&text)
}

pub fn graph(query: Option<RawText>) -> Result<Returned> {
    let statement = statement(query)?;
    let request = Request { wants_graph: true, ..Request::default() };
    let (_, answer) =
        with_settings(CAPTURE, || request.during(statement.text(), || statement.explain()));
    let problem = match settings::is_suspended() {
        true => "qjoin.suspend is on, so qjoin sees none of its joins",
        false => "it reads no relation, so it has no graph",
    };
    let graph = answer.capture.largest.ok_or_else(|| Error::invalid("query", problem))?;
    Ok(Returned::Scalar(Value::Json(graph.to_json())))
}

pub fn compare(query: Option<RawText>) -> Result<Returned> {
    let statement = statement(query)?;
    // The first plan fills the catalog caches, which would count against whoever came first.
    with_settings(PLANNERS[2].1, || statement.explain());

    let mut rows = Vec::new();
    let mut estimates = Vec::new();
    for (name, settings) in PLANNERS {
        let plans = with_settings(settings, || statement.explain());
        let cost = plans.iter().map(|planned| planned.plan.top().total_cost()).sum();
        let seconds: f64 = plans.iter().map(|planned| planned.time.as_secs_f64()).sum();
        rows.push([Value::Text(name.into()), Value::Float(cost), Value::Float(seconds * 1e3)]);
        let joined = plans.iter().find_map(|planned| planned.plan.top().joined_rows());
        estimates.extend(joined.map(|rows| (name, rows.max(1.0))));
    }
    point_out_differences(&estimates);
    Ok(Returned::rows(rows))
}

fn point_out_differences(estimates: &[(&str, f64)]) {
    let rows = || estimates.iter().map(|&(_, rows)| rows);
    if rows().fold(0.0, f64::max) > WIDELY * rows().fold(f64::INFINITY, f64::min) {
        let listed: Vec<_> =
            estimates.iter().map(|(name, rows)| format!("{name} {rows:.0}")).collect();
        let message = format!(
            "the planners' row estimates for the join differ widely: {}",
            listed.join(", ")
        );
        let hint = "A much lower cost may only be a more hopeful estimate. Compare run times.";
        notice(message.as_bytes(), Some(hint));
    }
}
