//! Makes the model of a search's members, and solves it.

use crate::pg::nodes::planner::Rel;
use crate::pg::utils::host::Backend;
use crate::pg::utils::text::{quote_identifier, to_utf8};
use crate::planner::estimates::risk::{Risk, Step};
use crate::planner::freedom::Freedom;
use crate::planner::graph;
use crate::planner::hedges::empty_first::EmptyFirst;
use crate::planner::hedges::no_rescan::NoRescan;
use crate::planner::hedges::set::Hedges;
use crate::planner::inputs::aliases;
use crate::planner::orders::variation::Seen;
use crate::planner::paths::joined::{Joined, Member};
use crate::settings;
use qjoin_core::graph::{DisabledHedges, Graph};
use qjoin_core::options::{Choice as _, Formulation, Options};
use qjoin_core::{Error, Model, Order, Solution};

/// Members that one model can order. The model knows each by its position.
pub struct Modelled {
    pub members: Vec<Member>,
    /// The relation of each member.
    pub rels: Vec<Rel>,
    pub model: Model,
}

impl Modelled {
    /// Makes the model from PostgreSQL's present estimates. `seen` are row counts of an earlier run that replace
    /// some of those, with the smallest joins first.
    pub fn new(members: Vec<Member>, seen: &[Seen], freedom: Freedom, hedges: &Hedges) -> Self {
        let rels = Member::rels(&members);
        // A single relation's count goes to PostgreSQL, from which the graph then takes it.
        for (order, observation) in seen {
            if let &Order::Relation(member) = order {
                let rel = rels[member];
                rel.set_rows(observation.rows_for(rel.rows()));
            }
        }

        let mut graph = graph::extract(&rels);
        if let Some(costs) = &mut graph.costs {
            costs.parallel_setup_cost *= hedges.model_rules().worker_start_factor;
            costs.disabled_hedges = DisabledHedges {
                no_rescan: !hedges.allows(&NoRescan),
                empty_first: !hedges.allows(&EmptyFirst),
            };
        }
        let mut model = Model::new(graph, settings::cost_model());
        if freedom > Freedom::Paper {
            model.allow_shared_lookups();
        }

        // No join exists in PostgreSQL yet, so a join's count goes to the model.
        for (order, observation) in seen {
            if matches!(order, Order::Joins(_)) {
                model.calibrate(order, |estimate| observation.rows_for(estimate));
            }
        }
        Self { members, rels, model }
    }

    /// The cost and the rows of a quick order. They bound how much a check may read.
    pub fn risk(&self) -> Risk {
        let Some(quick) = qjoin_core::search::greedy(&self.model, &Backend) else {
            return Risk::default();
        };
        let mut steps = Vec::with_capacity(self.rels.len());
        for (&relation, rows) in quick.relations.iter().zip(self.model.sizes(&quick.relations)) {
            steps.push(Step { rel: self.rels[relation], rows });
        }
        Risk { cost: self.model.without_penalties(quick.objective), steps }
    }
}

/// Solves the model. A setting must not make a query fail, so where the formulation asked for cannot hold the
/// query, this uses the factored form and says so in a note.
pub fn solve(model: &Model, options: &Options) -> qjoin_core::Result<Solution> {
    let problem = match qjoin_core::solve(model, options, &Backend) {
        Err(Error::TooLarge { problem, .. } | Error::Unsupported { problem, .. }) => problem,
        result => return result,
    };
    let factored = Options { formulation: Formulation::Auto, ..*options };
    let mut solution = qjoin_core::solve(model, &factored, &Backend)?;
    let asked = options.formulation.name();
    solution.notes.push(format!("used the factored form instead of {asked}, because {problem}"));
    Ok(solution)
}

/// The graph that `qjoin.graph` gives its caller. Unlike the model's, it has names, and keeps back the
/// statistics that the caller may not see.
pub fn graph_of_search(members: &[Member]) -> Graph {
    let mut graph = graph::extract(&Member::rels(members));
    let is_hidden: Vec<_> = members.iter().map(|member| member.rel.hides_statistics()).collect();
    graph::disclosure::coarsen(&mut graph, &is_hidden);

    let names = aliases::unique_names(members[0].rel.root());
    for (relation, member) in graph.relations.iter_mut().zip(members) {
        let name = match member.leaves(&Joined::first_order) {
            Order::Relation(leaf) => names[&leaf.relid()].clone(),
            sub_join => {
                // A sub-join is named by its order, in parentheses.
                let enclosed = Order::Joins(vec![sub_join]);
                enclosed.render(&|leaf| quote_identifier(&names[&leaf.relid()]))
            }
        };
        relation.name = to_utf8(&name);
    }
    graph
}
