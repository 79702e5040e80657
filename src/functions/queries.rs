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

/// The settings for `qjoin.graph`. Every search must extract its graph, and need not work hard on it.
const CAPTURE: &[Setting] = &[
    (c"qjoin.enabled", c"on"),
    (c"qjoin.min_relations", c"2"),
    (c"qjoin.force_order", c""),
    (c"qjoin.formulation", c"auto"),
    (c"qjoin.solver", c"auto"),
];

/// One of the planners that `qjoin.compare` compares, and the settings that select it.
struct Planner {
    name: &'static str,
    settings: &'static [Setting],
}

const STOCK: Planner = Planner { name: "stock", settings: &[(c"qjoin.enabled", c"off")] };

/// The genetic optimizer, for the whole join at once.
const GEQO: Planner = Planner {
    name: "geqo",
    settings: &[
        (c"qjoin.enabled", c"off"),
        (c"geqo", c"on"),
        (c"geqo_threshold", c"2"),
        (c"join_collapse_limit", c"2147483647"),
        (c"from_collapse_limit", c"2147483647"),
    ],
};

const QJOIN: Planner = Planner { name: "qjoin", settings: &[(c"qjoin.enabled", c"on")] };

/// Row estimates further apart than this make the planners' costs incomparable. It only decides whether a
/// notice is given.
const WIDELY: f64 = 4.0;

/// How many rows one planner expects of the join.
struct Estimate {
    planner: &'static str,
    rows: f64,
}

/// `qjoin.graph`: the graph of the query's largest join search.
pub fn graph(query: Option<RawText>) -> Result<Returned> {
    let RawText(text) = required("query", query)?;
    let statement = Analysed::new(&text)?;
    let request = Request { wants_graph: true, ..Request::default() };
    let (_, answer) =
        with_settings(CAPTURE, || request.during(|option| statement.explain_with(option)));

    let Some(captured) = answer.graph else {
        let problem = if settings::SUSPEND.get() {
            "qjoin.suspend is on, so qjoin sees none of its joins"
        } else {
            "it reads no relation, so it has no graph"
        };
        return Err(Error::invalid("query", problem));
    };
    Ok(Returned::value(Json(captured.graph.to_json())))
}

/// `qjoin.compare`: a row for each planner, with its plan's cost and its planning time. If rules make the
/// statement several queries, these are sums.
pub fn compare(query: Option<RawText>) -> Result<Returned> {
    let RawText(text) = required("query", query)?;
    let statement = Analysed::new(&text)?;
    // The first plan fills the catalog caches, which would count against whoever came first.
    with_settings(QJOIN.settings, || statement.explain());

    let mut rows = Vec::new();
    let mut estimates = Vec::new();
    for planner in [STOCK, GEQO, QJOIN] {
        let plans = with_settings(planner.settings, || statement.explain());
        let cost: f64 = plans.iter().map(|(plan, _)| plan.top().total_cost()).sum();
        let seconds: f64 = plans.iter().map(|(_, time)| time.as_secs_f64()).sum();
        rows.push(row![planner.name, cost, seconds * 1e3]);

        if let Some(joined_rows) = plans.iter().find_map(|(plan, _)| plan.top().joined_rows()) {
            estimates.push(Estimate { planner: planner.name, rows: joined_rows.max(1.0) });
        }
    }
    point_out_differences(&estimates);
    Ok(Returned::rows(rows))
}

/// Gives a notice if the planners have costed their plans for very different numbers of rows.
fn point_out_differences(estimates: &[Estimate]) {
    let most = estimates.iter().map(|estimate| estimate.rows).fold(0.0, f64::max);
    let fewest = estimates.iter().map(|estimate| estimate.rows).fold(f64::INFINITY, f64::min);
    if most <= WIDELY * fewest {
        return;
    }
    let mut listed = Vec::new();
    for Estimate { planner, rows } in estimates {
        listed.push(format!("{planner} {rows:.0}"));
    }
    let listed = listed.join(", ");
    let message = format!("the planners' row estimates for the join differ widely: {listed}");
    let hint = "A much lower cost may only be a more hopeful estimate. Compare run times.";
    notice(message.as_bytes(), Some(hint));
}
