//! Makes the model of a search's members, and solves it.

use crate::pg::nodes::planner::Rel;
use crate::pg::utils::host::Backend;
use crate::pg::utils::text::{quote_identifier, to_utf8};
use crate::planner::estimates::checks::{COST_PER_ROW, Suspects};
use crate::planner::freedom::Freedom;
use crate::planner::graph;
use crate::planner::hedges::set::Hedges;
use crate::planner::inputs::aliases;
use crate::planner::orders::variation::Seen;
use crate::planner::paths::joined::{Joined, Member};
use crate::settings;
use qjoin_core::graph::{DisabledHedges, Graph};
use qjoin_core::options::{Choice as _, Formulation, Options};
use qjoin_core::{Error, Model, Order, Solution};

/// Members that one model can order.
pub struct Modelled {
    pub members: Vec<Member>,
    pub rels: Vec<Rel>,
    pub model: Model,
}

impl Modelled {
    /// `seen` are row counts that replace estimates, the smallest joins first.
    pub fn new(members: Vec<Member>, seen: &[Seen], freedom: Freedom, hedges: &Hedges) -> Self {
        let rels = Member::rels(&members);
        for (order, observation) in seen {
            if let &Order::Relation(member) = order {
                rels[member].set_rows(observation.rows_for(rels[member].rows()));
            }
        }
        let mut graph = graph::extract(&rels);
        if let Some(costs) = &mut graph.costs {
            let rules = hedges.model_rules();
            costs.parallel_setup_cost *= rules.worker_start_factor;
            costs.disabled_hedges = DisabledHedges {
                no_rescan: !rules.avoids_rescans,
                empty_first: !rules.minds_empty_inputs,
            };
        }
        let mut model = Model::new(graph, settings::cost_model());
        if freedom > Freedom::Paper {
            model.allow_shared_lookups();
        }
        for (order, observation) in seen {
            if matches!(order, Order::Joins(_)) {
                model.calibrate(order, |estimate| observation.rows_for(estimate));
            }
        }
        Self { members, rels, model }
    }
}

/// The cost that wrong estimates can add or hide: that of a quick order, and of the rows that would
/// flow through it if every suspect were as large as it can be.
pub fn cost_at_risk(Modelled { rels, model, .. }: &Modelled, suspects: &Suspects) -> f64 {
    let Some(quick) = qjoin_core::search::greedy(model, &Backend) else { return 0.0 };
    let (mut cost_at_risk, mut excess) = (model.without_penalties(quick.objective), 1.0);
    for (&relation, rows) in quick.relations.iter().zip(model.sizes(&quick.relations)) {
        excess *= suspects.excess(rels[relation]);
        cost_at_risk += rows * excess * COST_PER_ROW;
    }
    cost_at_risk
}

/// Uses the factored form where the formulation asked for cannot hold the query.
pub fn solve(model: &Model, options: &Options) -> qjoin_core::Result<Solution> {
    match qjoin_core::solve(model, options, &Backend) {
        Err(Error::TooLarge { problem, .. } | Error::Unsupported { problem, .. }) => {
            let factored = Options { formulation: Formulation::Auto, ..*options };
            let mut solution = qjoin_core::solve(model, &factored, &Backend)?;
            let asked = options.formulation.name();
            let note = format!("used the factored form instead of {asked}, because {problem}");
            solution.notes.push(note);
            Ok(solution)
        }
        result => result,
    }
}

/// The graph that `qjoin.graph` gives its caller.
pub fn graph_of_search(members: &[Member]) -> Graph {
    let mut graph = graph::extract(&Member::rels(members));
    let is_hidden: Vec<_> = members.iter().map(|own| own.rel.hides_statistics()).collect();
    graph::disclosure::coarsen(&mut graph, &is_hidden);
    let names = aliases::unique_names(members[0].rel.root());
    for (relation, member) in graph.relations.iter_mut().zip(members) {
        relation.name = to_utf8(&match member.leaves(&Joined::first_order) {
            Order::Relation(leaf) => names[&leaf.relid()].clone(),
            join => {
                Order::Joins(vec![join]).render(&|leaf| quote_identifier(&names[&leaf.relid()]))
            }
        });
    }
    graph
}
