//! From the planner's state to a query graph. Relations are left unnamed.

mod access;
mod classes;
mod clauses;
mod disclosure;
mod special;

use crate::pg::host::Backend;
use crate::pg::nodes::{Class, Expr, Rel, Root, SpecialJoin, Var};
use crate::pg::{Relids, guc};
use qjoin_core::Host;
use qjoin_core::graph::{Column, CostSettings, Graph, Relation};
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
    owners: Vec<Owner>,
    graph: Graph,
    /// The planner's count of distinct values for each column that is a lookup's parameter.
    distinct_values: FxHashMap<Var, Option<f64>>,
}

/// Who gets to see a graph.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    Planner,
    /// The current role, from which some statistics may be hidden.
    Caller,
}

pub fn extract(root: Root, rels: &[Rel], audience: Audience) -> Graph {
    let mut owners = vec![Owner::Outside; root.range_table_size() as usize];
    for join in root.special_joins() {
        join.relid().into_iter().for_each(|relid| owners[relid] = Owner::OuterJoin(join));
    }
    for (member, rel) in rels.iter().enumerate() {
        rel.relids().iter().for_each(|relid| owners[relid] = Owner::Member(member));
    }
    let mut extractor = Extractor {
        root,
        rels,
        owners,
        graph: Graph::default(),
        distinct_values: FxHashMap::default(),
    };
    for (member, &rel) in rels.iter().enumerate() {
        Backend.poll();
        let mut lateral = extractor.members(rel.lateral()).0;
        lateral.retain(|&other| other != member);
        let access = Some(extractor.access(member));
        extractor.graph.relations.push(Relation {
            rows: rel.rows(),
            lateral,
            access,
            ..Relation::default()
        });
    }
    extractor.add_ordering_rules();
    extractor.add_classes();
    let clauses = extractor.add_clauses();
    extractor.add_match_estimates(&clauses);
    extractor.graph.costs = Some(extractor.cost_settings());
    if audience == Audience::Caller {
        let is_hidden: Vec<_> = rels.iter().map(|&rel| root.hides_statistics(rel)).collect();
        disclosure::coarsen(&mut extractor.graph, &is_hidden);
    }
    extractor.graph
}

/// The graph allows no selectivity of 0, which PostgreSQL can estimate.
fn positive(selectivity: f64) -> f64 {
    if selectivity.is_nan() { 1.0 } else { selectivity.clamp(1e-80, 1.0) }
}

impl Extractor<'_> {
    /// The members that `relids` need, and whether they need nothing else.
    fn members(&self, relids: Relids) -> (Vec<usize>, bool) {
        let (mut members, mut is_inside) = (Vec::new(), true);
        for relid in relids.iter() {
            match self.owners[relid] {
                Owner::Outside => is_inside = false,
                Owner::Member(member) => members.push(member),
                Owner::OuterJoin(join) => {
                    for side in [join.left(), join.least_right()] {
                        let (more, is_side_inside) = self.base_members(side);
                        members.extend(more);
                        is_inside &= is_side_inside;
                    }
                }
            }
        }
        members.sort_unstable();
        members.dedup();
        (members, is_inside)
    }

    /// The same for the base relations in `relids` alone.
    fn base_members(&self, relids: Relids) -> (Vec<usize>, bool) {
        let owners = relids.iter().map(|relid| self.owners[relid]);
        let mut is_inside = true;
        let member = |owner| match owner {
            Owner::Member(member) => Some(member),
            Owner::OuterJoin(_) => None,
            Owner::Outside => {
                is_inside = false;
                None
            }
        };
        let mut members: Vec<_> = owners.filter_map(member).collect();
        members.sort_unstable();
        members.dedup();
        (members, is_inside)
    }

    /// The one member that holds all of `relids`.
    fn sole_member(&self, relids: Relids) -> Option<usize> {
        let Owner::Member(member) = self.owners[relids.iter().next()?] else { return None };
        relids.is_subset_of(self.rels[member].relids()).then_some(member)
    }

    /// Describes one side of an equality, and says whether it has a list of common values.
    fn column(
        &mut self,
        expr: Expr,
        member: Option<usize>,
        class: Option<Class>,
    ) -> (Column, bool) {
        let rel = member.map(|member| self.rels[member]);
        let statistics = self.root.column_statistics(expr, rel.map_or(0.0, Rel::rows));
        let var = expr.as_var();
        let number =
            var.filter(|_| rel.is_some_and(Rel::is_base)).map_or(0, |var| var.number.max(0) as u16);
        let access = member.and_then(|member| self.graph.relations[member].access.as_mut());
        if let Some(access) = access.filter(|_| statistics.is_unique && number > 0) {
            access
                .unique_keys
                .extend(Some(vec![number]).filter(|key| !access.unique_keys.contains(key)));
        }
        let unparameterised =
            rel.into_iter().flat_map(Rel::paths).filter(|path| path.parameters().is_none());
        let sorted = unparameterised
            .filter(|path| class.is_some() && path.order().next().map(|key| key.class()) == class);
        let column = Column {
            number,
            distinct: statistics.distinct,
            null_fraction: statistics.null_fraction.clamp(0.0, 1.0),
            bucket: statistics.bucket,
            spent_width: var.and_then(|var| self.root.join_only_width(var)).unwrap_or(0.0),
            sorted_cost: sorted.map(|path| path.scan().cost).reduce(f64::min),
        };
        (column, statistics.has_common_values)
    }

    /// Adds what happens to the join's result, if this search yields the query's whole join.
    fn cost_settings(&self) -> CostSettings {
        let (root, query) = (self.root, self.root.query());
        let mut costs = guc::cost_settings();
        if !self.base_members(root.base_relids()).1 {
            return costs;
        }
        let reducing = root.aggregates().len() + query.grouping().len() + query.distinct().len();
        if reducing > 0 {
            costs.result_row_cost = costs.cpu_operator_cost * reducing as f64;
            costs.parallel_result = !root.has_serial_aggregates();
        } else if root.tuple_fraction() >= 1.0 && !root.wanted_order().is_empty() {
            // A top-N sort in each worker.
            costs.result_row_cost =
                2.0 * costs.cpu_operator_cost * (2.0 * root.tuple_fraction()).log2();
            costs.parallel_result = true;
        }
        costs
    }
}
