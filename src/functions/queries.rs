//! `qjoin.graph` and `qjoin.compare`: the functions that plan a query.

use crate::pg::call::{Call, Returned, Value};
use crate::pg::guc::with_settings;
use crate::pg::statement::Analysed;
use crate::planner::capture;
use qjoin_core::{Error, Result};
use std::ffi::CStr;

type Settings = &'static [(&'static CStr, &'static CStr)];

/// Every search must extract its graph, and need not work hard on it.
const CAPTURE: Settings = &[
    (c"qjoin.enabled", c"on"),
    (c"qjoin.min_relations", c"2"),
    (c"qjoin.force_order", c""),
    (c"qjoin.formulation", c"auto"),
    (c"qjoin.solver", c"auto"),
];

const NO_LIMIT: &CStr = c"2147483647";

const PLANNERS: [(&str, Settings); 3] = [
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

fn statement(call: Call) -> Result<Analysed> {
    Analysed::new(&call.bytes(0).unwrap_or_default())
}

pub fn graph(call: Call) -> Result<Returned> {
    let statement = statement(call)?;
    let graph = with_settings(CAPTURE, || capture::largest_graph(&statement));
    let graph =
        graph.ok_or_else(|| Error::invalid("query", "it reads no relation, so it has no graph"))?;
    Ok(Returned::scalar(&Value::Json(graph.to_json())))
}

pub fn compare(call: Call) -> Result<Returned> {
    let statement = statement(call)?;
    // The first plan fills the catalog caches, which would count against whoever came first.
    with_settings(PLANNERS[2].1, || statement.plan(|| {}));
    let rows = PLANNERS.map(|(name, settings)| {
        let (cost, time) = with_settings(settings, || statement.plan(|| {}));
        [Value::Text(name.into()), Value::Float(cost), Value::Float(time.as_secs_f64() * 1e3)]
    });
    Ok(call.table(rows))
}
