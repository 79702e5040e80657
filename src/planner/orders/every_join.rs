//! Every join that PostgreSQL's exhaustive search would try, for a small and costly search whose
//! model is known to leave plans out.

use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::nodes::relids::Relids;
use crate::planner::hedges::set::Hedges;
use crate::planner::paths::build::{Guide, build};
use crate::planner::paths::dag::Dag;
use crate::planner::paths::joined::{Joined, Member};
use pgrx::pg_sys::InvalidOid;
use qjoin_core::set::{Members, Subset};
use qjoin_core::{JoinKind, Options, Order};
use rustc_hash::FxHashSet;
use std::ops::Range;

/// With fewer members, the model misses hardly any plan. With more, PostgreSQL too stops trying every join.
const SIZES: Range<usize> = 4..12;
/// A plan that costs less runs in a few milliseconds, and little is left to gain.
const LEAST_COST_AT_RISK: f64 = 1000.0;
/// Each join that is built needs this much of the plan's cost. Planning then takes at most about a
/// twentieth of the run.
const COST_AT_RISK_PER_JOIN: f64 = 30.0;
const MOST_JOINS: usize = 2000;

/// A search as it was before its sub-joins were built.
#[derive(Clone, Copy)]
pub struct Ungrouped<'a> {
    pub members: &'a [Member],
    pub checkpoint: &'a [Rel],
}

impl Ungrouped<'_> {
    /// Whether a plan that costs `cost_at_risk` can gain more than the search may take.
    pub fn is_worth_a_search(self, cost_at_risk: f64) -> bool {
        // Such a join is built once for each partition, or may ask another server for its cost.
        let is_slow_to_join =
            |rel: Rel| rel.may_join_partitionwise() || rel.foreign_server() != InvalidOid;
        SIZES.contains(&self.members.len())
            && cost_at_risk >= LEAST_COST_AT_RISK
            && !self.members.iter().any(|member| is_slow_to_join(member.rel))
    }

    /// Takes the sub-joins among `grouped` apart and builds every join, if that is worth it for a plan
    /// that costs `cost_at_risk`. The first order of `shortlist` is sure to be there.
    /// `None` leaves the planner as it was.
    pub fn build_every_join(
        self,
        grouped: &[Member],
        shortlist: &Dag,
        cost_at_risk: f64,
        options: &Options,
        hedges: &Hedges,
    ) -> Option<(Rel, Dag)> {
        let (root, rels) = (grouped[0].rel.root(), Member::rels(self.members));
        let affordable = ((cost_at_risk / COST_AT_RISK_PER_JOIN) as usize).min(MOST_JOINS);
        let mut dag = Dag::new(rels.len());
        // Some of these joins may be illegal.
        pairs(root, &rels, options.scaled(affordable))?
            .into_iter()
            .for_each(|own| dag.add_pair(own));
        let leaves =
            shortlist.order(|_| true).nest(&mut |&at| grouped[at].leaves(&Joined::first_order));
        let holder = |leaf: &Rel| rels.iter().position(|rel| rel.relids().contains(leaf.relid()));
        let order = leaves.substitute(&mut |leaf| holder(leaf).map(Order::Relation))?;
        dag.add(&order.merge_repeats());

        let with_sub_joins = root.checkpoint();
        root.roll_back(self.checkpoint);
        let rel = build(&mut dag, &rels, Guide::None, hedges);
        if rel.is_none() {
            root.roll_back(&with_sub_joins);
        }
        Some((rel?, dag))
    }

    /// For each member, the one of `grouped` that holds it.
    pub fn places_in(self, grouped: &[Member]) -> Vec<usize> {
        let place = |member: &Member| {
            grouped.iter().position(|group| group.rel.relids().overlaps(member.rel.relids()))
        };
        self.members.iter().filter_map(place).collect()
    }
}

/// A special join's least sides, as bitsets of members.
struct Sides {
    left: u64,
    right: u64,
    /// A semi join's right-hand side can be made unique, and then be joined like any relation.
    can_go_early: bool,
}

/// The inputs of each join as bitsets of `rels`, smaller joins first, in the order of
/// `join_search_one_level`, so that they get the same row estimates. `None` past `limit` joins.
fn pairs(root: Root, rels: &[Rel], limit: usize) -> Option<Vec<[u64; 2]>> {
    let rules = rules(root, rels);
    let singles = (0..rels.len())
        .map(|member| Subset { members: 1 << member, reach: neighbours(rels, member, &rules) });
    let mut by_size = vec![Vec::new(), singles.collect()];
    let mut pairs = Vec::new();
    for size in 2..=rels.len() {
        let (mut level, mut seen) = (Vec::new(), FxHashSet::default());
        for small in 1..=size / 2 {
            let [first_size, second_size] =
                if small == 1 { [size - 1, 1] } else { [small, size - small] };
            for (place, first) in by_size[first_size].iter().enumerate() {
                let skipped = if first_size == second_size { place + 1 } else { 0 };
                for second in &by_size[second_size][skipped..] {
                    let members = first.members | second.members;
                    if !first.may_join(*second) || breaks_a_rule(members, &rules) {
                        continue;
                    }
                    pairs.push([first.members, second.members]);
                    if seen.insert(members) {
                        level.push(first.union(*second));
                    }
                }
                if pairs.len() > limit {
                    return None;
                }
            }
        }
        by_size.push(level);
    }
    Some(pairs)
}

fn holders(rels: &[Rel], relids: Relids) -> u64 {
    let holders = rels.iter().enumerate().filter(|(_, rel)| rel.relids().overlaps(relids));
    holders.fold(0, |bits, (member, _)| bits | 1 << member)
}

fn rules(root: Root, rels: &[Rel]) -> Vec<Sides> {
    let rules = root.special_joins().map(|join| Sides {
        left: holders(rels, join.left()),
        right: holders(rels, join.right()),
        can_go_early: join.kind() == JoinKind::Semi,
    });
    rules.filter(|rule| rule.left != 0 && rule.right != 0 && rule.left & rule.right == 0).collect()
}

fn neighbours(rels: &[Rel], member: usize, rules: &[Sides]) -> u64 {
    let rel = rels[member];
    let mut neighbours = holders(rels, rel.lateral());
    for (at, &other) in rels.iter().enumerate() {
        if at != member && (other.lateral().overlaps(rel.relids()) || rel.may_be_joined_to(other)) {
            neighbours |= 1 << at;
        }
    }
    for rule in rules.iter().filter(|rule| rule.left.has(member)) {
        neighbours |= rule.left;
    }
    neighbours
}

/// Whether `members` hold part of a special join's right-hand side, and also an outside relation, though
/// that special join cannot be made yet. The only outsiders allowed are the right-hand sides of other
/// special joins. `make_join_rel` would refuse such a join, and it should not count against the limit.
fn breaks_a_rule(members: u64, rules: &[Sides]) -> bool {
    let holds = |side: u64| side & !members == 0;
    let is_made = |rule: &Sides| holds(rule.right) && (holds(rule.left) || rule.can_go_early);
    let made = rules.iter().filter(|rule| is_made(rule)).fold(0, |all, rule| all | rule.right);
    let mut open = rules.iter().filter(|rule| members & rule.right != 0 && !is_made(rule));
    open.any(|rule| members & !(rule.right | made) != 0)
}
