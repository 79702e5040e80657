//! `qjoin.graph` and `qjoin.compare`: the functions that plan a query.

use crate::functions::arguments::required;
use crate::pg::parser::Analysed;
use crate::pg::utils::fmgr::Returned;
use crate::pg::utils::guc::{Setting, with_settings};
use crate::pg::utils::unwind::notice;
use crate::pg::utils::value::{Json, RawText, row};
use crate::planner::request::Request;
use crate::settings;
use qjoin_core::{Error, Result};

/// Every search must extract its graph, and need not work hard on it.
const CAPTURE: &[Setting] = &[
    (c"qjoin.enabled", c"on"),
    (c"qjoin.min_relations", c"2"),
    (c"qjoin.force_order", c""),
    (c"qjoin.formulation", c"auto"),
    (c"qjoin.solver", c"auto"),
];

const OFF: Setting = (c"qjoin.enabled", c"off");
const GEQO: &[Setting] = &[
    OFF,
    (c"geqo", c"on"),
    (c"geqo_threshold", c"2"),
    (c"join_collapse_limit", c"2147483647"),
    (c"from_collapse_limit", c"2147483647"),
];
const PLANNERS: [(&str, &[Setting]); 3] =
    [("stock", &[OFF]), ("geqo", GEQO), ("qjoin", &[(c"qjoin.enabled", c"on")])];

/// Row estimates further apart than this make the planners' costs incomparable.
const WIDELY: f64 = 4.0;

pub fn graph(query: Option<RawText>) -> Result<Returned> {
    let statement = Analysed::new(&required("query", query)?.0)?;
    let request = Request { wants_graph: true, ..Request::default() };
    let (_, answer) =
        with_settings(CAPTURE, || request.during(|option| statement.explain_with(option)));
    let problem = match settings::SUSPEND.get() {
        true => "qjoin.suspend is on, so qjoin sees none of its joins",
        false => "it reads no relation, so it has no graph",
    };
    let captured = answer.graph.ok_or_else(|| Error::invalid("query", problem))?;
    Ok(Returned::value(Json(captured.graph.to_json())))
}

pub fn compare(query: Option<RawText>) -> Result<Returned> {
    let statement = Analysed::new(&required("query", query)?.0)?;
    // The first plan fills the catalog caches, which would count against whoever came first.
    with_settings(PLANNERS[2].1, || statement.explain());

    let (mut rows, mut estimates) = (Vec::new(), Vec::new());
    for (name, settings) in PLANNERS {
        let plans = with_settings(settings, || statement.explain());
        let cost: f64 = plans.iter().map(|(plan, _)| plan.top().total_cost()).sum();
        let seconds: f64 = plans.iter().map(|(_, time)| time.as_secs_f64()).sum();
        rows.push(row![name, cost, seconds * 1e3]);
        let joined = plans.iter().find_map(|(plan, _)| plan.top().joined_rows());
        estimates.extend(joined.map(|rows| (name, rows.max(1.0))));
    }
    point_out_differences(&estimates);
    Ok(Returned::rows(rows))
}

fn point_out_differences(estimates: &[(&str, f64)]) {
    let rows = || estimates.iter().map(|&(_, rows)| rows);
    if rows().fold(0.0, f64::max) > WIDELY * rows().fold(f64::INFINITY, f64::min) {
        let listed = estimates.iter().map(|(name, rows)| format!("{name} {rows:.0}"));
        let listed = listed.collect::<Vec<_>>().join(", ");
        let message = format!("the planners' row estimates for the join differ widely: {listed}");
        let hint = "A much lower cost may only be a more hopeful estimate. Compare run times.";
        notice(message.as_bytes(), Some(hint));
    }
}
