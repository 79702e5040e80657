//! From the planner's state to a query graph, which is all that the solvers know of a query.
//!
//! The graph has one relation for each member of the search, at the same position. Relations are left unnamed.
//! Each file of this folder but `disclosure.rs` adds one part of the graph.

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

/// The graph allows no selectivity of 0. This stands for it: far below the selectivity of any real join, and
/// far enough above the least `f64` that a few of them can be multiplied.
const LEAST_SELECTIVITY: f64 = 1e-80;

/// What a range table index means to this search.
#[derive(Clone, Copy)]
enum Owner {
    /// No member contains it.
    Outside,
    /// The member at this position contains it.
    Member(usize),
    /// It is an outer join that no member contains. Those have an index from PostgreSQL 16.
    OuterJoin(SpecialJoin),
}

/// The state of `extract`.
struct Extractor<'a> {
    root: Root,
    /// The search's members. A `member` is a position here, and in `graph.relations`.
    rels: &'a [Rel],
    /// The owner of each range table index.
    owners: Vec<Owner>,
    /// Relations outside the search, for one of whose rows the join is run. Only `parameterized.rs` has any.
    given: Relids,
    graph: Graph,
    /// The planner's count of distinct values for each column that is a lookup's parameter, by range table
    /// index and column number. Many lookups share a parameter, so each count is asked for once.
    distinct_values: FxHashMap<(usize, i16), Option<f64>>,
}

/// The members that hold some set of relations.
struct Holders {
    /// In ascending order, without repeats.
    members: Vec<usize>,
    /// None of the relations lies outside the search.
    is_complete: bool,
}

/// Makes the graph of a search over `rels`, whose paths must be finished.
///
/// The right-hand side of each special join must be a single member, since the graph has such a join only as a
/// rule on one relation.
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

    // Where a clause applies depends on the ordering rules, so those come first.
    extractor.add_ordering_rules();
    extractor.add_classes();
    let clauses = extractor.add_clauses();
    extractor.add_match_estimates(&clauses);
    extractor.graph.costs = Some(extractor.cost_settings());
    extractor.graph
}

/// Brings one of PostgreSQL's selectivities into the range that the graph allows.
fn positive(selectivity: f64) -> f64 {
    if selectivity.is_nan() { 1.0 } else { selectivity.clamp(LEAST_SELECTIVITY, 1.0) }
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
        // This also takes over the outer joins that are inside a member.
        for (member, rel) in rels.iter().enumerate() {
            for relid in rel.relids().iter() {
                owners[relid] = Owner::Member(member);
            }
        }
        Self {
            root,
            rels,
            owners,
            given: Relids::EMPTY,
            graph: Graph::default(),
            distinct_values: FxHashMap::default(),
        }
    }

    /// The members that must be joined to have `relids`. An outer join among those needs both its sides.
    fn members(&self, relids: Relids) -> Holders {
        let mut needed = relids;
        for relid in relids.iter() {
            if let Owner::OuterJoin(join) = self.owners[relid] {
                needed = needed.union(join.left()).union(join.min_righthand());
            }
        }
        self.base_members(needed)
    }

    /// The members that hold the base relations in `relids`. Outer joins between members are passed over.
    fn base_members(&self, relids: Relids) -> Holders {
        let mut members = Vec::new();
        let mut is_complete = true;
        for relid in relids.iter() {
            match self.owners[relid] {
                Owner::Member(member) => members.push(member),
                Owner::OuterJoin(_) => {}
                Owner::Outside => is_complete = false,
            }
        }
        members.sort_unstable();
        members.dedup();
        Holders { members, is_complete }
    }

    /// The one member that holds all of `relids`, if there is one. `None` for an empty set.
    fn sole_member(&self, relids: Relids) -> Option<usize> {
        let first = relids.iter().next()?;
        match self.owners[first] {
            Owner::Member(member) if relids.is_subset_of(self.rels[member].relids()) => {
                Some(member)
            }
            _ => None,
        }
    }

    /// The server's cost settings. If this search yields the query's whole join, they also say what is done with
    /// each row of the result, since workers may share that work.
    fn cost_settings(&self) -> CostSettings {
        let root = self.root;
        let query = root.query();
        let mut costs = CostSettings { hedge: true, ..guc::cost_settings() };
        if !self.base_members(root.base_relids()).is_complete {
            return costs;
        }

        let operators_per_row =
            root.aggregates().len() + query.grouping().len() + query.distinct().len();
        if operators_per_row > 0 {
            costs.result_row_cost = costs.cpu_operator_cost * operators_per_row as f64;
            costs.parallel_result = !root.has_serial_aggregates();
        } else if root.tuple_fraction() >= 1.0 && !root.query_pathkeys().is_empty() {
            // ORDER BY with a LIMIT is a top-N sort, which each worker can do for its own rows.
            costs.result_row_cost = costs.top_n_row_cost(root.tuple_fraction());
            costs.parallel_result = true;
        }
        costs
    }
}
