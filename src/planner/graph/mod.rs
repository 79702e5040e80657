//! From the planner's state to a query graph. Relations are left unnamed.

pub mod access;
pub mod classes;
pub mod clauses;
pub mod columns;
pub mod disclosure;
pub mod parameterized;
pub mod special;

use crate::pg::nodes::planner::{Rel, Root, SpecialJoin};
use crate::pg::nodes::relids::Relids;
use crate::pg::utils::guc;
use crate::pg::utils::host::check_for_interrupts;
use qjoin_core::graph::{CostSettings, Graph, Relation};
use rustc_hash::FxHashMap;

/// What a range table index means to this search.
#[derive(Clone, Copy)]
enum Owner {
    Outside,
    Member(usize),
    /// From PostgreSQL 16, an outer join that no member contains.
    OuterJoin(SpecialJoin),
}

struct Extractor<'a> {
    root: Root,
    rels: &'a [Rel],
    /// By range table index.
    owners: Vec<Owner>,
    /// Relations outside the search, for one of whose rows the join is run.
    given: Relids,
    graph: Graph,
    /// The planner's count of distinct values for each column that is a lookup's parameter.
    distinct_values: FxHashMap<(usize, i16), Option<f64>>,
}

/// The members that hold some relations, in ascending order.
struct Holders {
    members: Vec<usize>,
    /// None of the relations lies outside the search.
    is_complete: bool,
}

pub fn extract(rels: &[Rel]) -> Graph {
    let mut extractor = Extractor::new(rels);
    for (member, &rel) in rels.iter().enumerate() {
        check_for_interrupts();
        let mut lateral = extractor.members(rel.lateral()).members;
        lateral.retain(|&other| other != member);
        let access = Some(extractor.access(member));
        let relation = Relation { rows: rel.rows(), lateral, access, ..Relation::default() };
        extractor.graph.relations.push(relation);
    }

    extractor.add_ordering_rules();
    extractor.add_classes();
    let clauses = extractor.add_clauses();
    extractor.add_match_estimates(&clauses);
    extractor.graph.costs = Some(extractor.cost_settings());
    extractor.graph
}

/// The graph allows no selectivity of 0, which PostgreSQL can estimate.
fn positive(selectivity: f64) -> f64 {
    if selectivity.is_nan() { 1.0 } else { selectivity.clamp(1e-80, 1.0) }
}

impl<'a> Extractor<'a> {
    fn new(rels: &'a [Rel]) -> Self {
        let root = rels[0].root();
        let mut owners = vec![Owner::Outside; root.range_table_size()];
        for join in root.special_joins() {
            if let Some(relid) = join.relid() {
                owners[relid] = Owner::OuterJoin(join);
            }
        }
        for (member, rel) in rels.iter().enumerate() {
            for relid in rel.relids().iter() {
                owners[relid] = Owner::Member(member);
            }
        }
        let (graph, distinct_values) = Default::default();
        Self { root, rels, owners, given: Relids::EMPTY, graph, distinct_values }
    }

    /// The members that must be joined to have `relids`. An outer join needs both its sides.
    fn members(&self, relids: Relids) -> Holders {
        let mut needed = relids;
        for relid in relids.iter() {
            if let Owner::OuterJoin(join) = self.owners[relid] {
                needed = needed.union(join.left()).union(join.min_righthand());
            }
        }
        self.base_members(needed)
    }

    /// The same for the base relations in `relids` alone.
    fn base_members(&self, relids: Relids) -> Holders {
        let mut holders = Holders { members: Vec::new(), is_complete: true };
        for relid in relids.iter() {
            match self.owners[relid] {
                Owner::Member(member) => holders.members.push(member),
                Owner::OuterJoin(_) => {}
                Owner::Outside => holders.is_complete = false,
            }
        }
        holders.members.sort_unstable();
        holders.members.dedup();
        holders
    }

    /// The one member that holds all of `relids`.
    fn sole_member(&self, relids: Relids) -> Option<usize> {
        let Owner::Member(member) = self.owners[relids.iter().next()?] else { return None };
        relids.is_subset_of(self.rels[member].relids()).then_some(member)
    }

    /// Adds what happens to the join's result, if this search yields the query's whole join.
    fn cost_settings(&self) -> CostSettings {
        let (root, query) = (self.root, self.root.query());
        let mut costs = CostSettings { hedge: true, ..guc::cost_settings() };
        if !self.base_members(root.base_relids()).is_complete {
            return costs;
        }
        let reducing = root.aggregates().len() + query.grouping().len() + query.distinct().len();
        if reducing > 0 {
            costs.result_row_cost = costs.cpu_operator_cost * reducing as f64;
            costs.parallel_result = !root.has_serial_aggregates();
        } else if root.tuple_fraction() >= 1.0 && !root.query_pathkeys().is_empty() {
            // A top-N sort in each worker.
            costs.result_row_cost = costs.top_n_row_cost(root.tuple_fraction());
            costs.parallel_result = true;
        }
        costs
    }
}
