//! Reads from the finished plan which of the candidate orders PostgreSQL kept.
//!
//! A plan node does not say which join relation it was made from. So the plan's scans are numbered in
//! depth-first order, and a scan's number is called its place. The scans below a join then have a range of
//! places, which tells which of a search's members the join holds.

use crate::pg::nodes::parse::EntryId;
use crate::pg::nodes::plan::{Plan, Statement};
use crate::pg::nodes::planner::Rel;
use crate::pg::utils::host::{check_for_interrupts, check_stack_depth};
use crate::planner::orders::forced::Names;
use crate::planner::paths::joined::{Joined, Member};
use crate::planner::report::layout::{Layout, ScannedRelation};
use crate::planner::report::outcome::Search;
use pgrx::pg_sys::NodeTag;
use qjoin_core::{Order, set};
use rustc_hash::{FxHashMap, FxHashSet};
use std::ops::Range;

/// The scans and joins of a statement's plan and of all its subplans.
pub struct FinishedPlan {
    /// Each entry's index in the plan's range table.
    indexes: FxHashMap<EntryId, usize>,
    /// For each range table index, the places at which it is scanned.
    places: FxHashMap<usize, Vec<usize>>,
    /// For each join, the places of the scans below it.
    joins: Vec<Range<usize>>,
}

/// A scan of one of a search's members, or of a part of one. These sort by place.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct MemberScan {
    place: usize,
    member: usize,
}

impl FinishedPlan {
    pub fn new(plan: Statement) -> Self {
        // Range table indexes begin at 1.
        let indexes = plan.range_table().map(|entry| entry.id()).zip(1..).collect();
        let mut finished = Self { indexes, places: FxHashMap::default(), joins: Vec::new() };
        let mut next_place = 0;
        for top in plan.tops() {
            next_place = finished.visit(next_place, top);
        }
        finished
    }

    /// Records the scans and joins at `node` and below it. The scans get the places from `first_place` on,
    /// and the next free place is returned.
    fn visit(&mut self, first_place: usize, node: Plan) -> usize {
        check_stack_depth();
        let mut next_place = first_place;
        for index in node.scanned() {
            self.places.entry(index).or_default().push(next_place);
            next_place += 1;
        }
        for child in node.children() {
            next_place = self.visit(next_place, child);
        }
        // A foreign or custom scan may do the work of a join.
        if node.is_join() || matches!(node.tag(), NodeTag::T_ForeignScan | NodeTag::T_CustomScan) {
            self.joins.push(first_place..next_place);
        }
        next_place
    }

    /// The index of `entry` in the plan's range table, if it is there.
    pub(super) fn index_of(&self, entry: EntryId) -> Option<usize> {
        self.indexes.get(&entry).copied()
    }

    /// The places of all the scans that read `member`, its partitions, or the tables of its subqueries.
    fn places_of(&self, member: &Member) -> impl Iterator<Item = usize> {
        let indexes = member.rel.footprint().filter_map(|entry| self.index_of(entry));
        indexes.filter_map(|index| self.places.get(&index)).flatten().copied()
    }

    /// Whether the result of `search` is part of this plan. It need not be: PostgreSQL plans some subqueries
    /// twice, and an extension may replace the whole plan.
    pub fn uses(&self, search: &Search) -> bool {
        let is_scanned = |member: &Member| self.places_of(member).next().is_some();
        search.is_empty || search.members.iter().any(is_scanned)
    }

    /// Notes where the base relations of `search` are in this plan. The result has no pointer into the
    /// planner's memory, so it can be used after planning.
    pub fn layout(&self, search: &Search) -> Layout {
        let (names, rels) = Names::new(&search.members).one_by_one();

        let mut relation_at = FxHashMap::default();
        for (relation, rel) in rels.iter().enumerate() {
            for entry in rel.footprint() {
                if let Some(index) = self.index_of(entry) {
                    let is_whole = entry == rel.entry().id();
                    relation_at.insert(index, ScannedRelation { relation, is_whole });
                }
            }
        }

        let mut built = None;
        if let Ok(joined) = &search.outcome {
            let leaves = self.leaves(joined, &self.used_order(joined));
            built = leaves.substitute(&mut |leaf| {
                let position = rels.iter().position(|rel| rel == leaf)?;
                Some(Order::Relation(position))
            });
        }
        Layout { names, relation_at, built }
    }

    /// Turns `order`, which is over the members of `joined`, into an order over base relations. Each sub-join
    /// gets the order that the plan uses for it.
    pub(super) fn leaves(&self, joined: &Joined, order: &Order) -> Order<Rel> {
        joined.leaves(order, &|sub_join| self.used_order(sub_join))
    }

    /// The order of the members of `joined`, among those that were built, that fits the plan's joins best.
    pub(super) fn used_order(&self, joined: &Joined) -> Order {
        if joined.candidates == 1 {
            return joined.first_order();
        }

        let mut scans = Vec::new();
        for (position, member) in joined.members.iter().enumerate() {
            for place in self.places_of(member) {
                scans.push(MemberScan { place, member: position });
            }
        }
        scans.sort_unstable();
        let members_of = |scans: &[MemberScan]| {
            set::of(joined.members.len(), scans.iter().map(|scan| scan.member))
        };

        // The set of members below each join of the plan.
        let mut plan_joins = FxHashSet::default();
        for join in &self.joins {
            check_for_interrupts();
            let start = scans.partition_point(|scan| scan.place < join.start);
            let end = scans.partition_point(|scan| scan.place < join.end);
            let scans_below = &scans[start..end];
            if scans_below.len() > 1 {
                plan_joins.insert(members_of(scans_below));
            }
        }

        // A member that is known to be empty is not scanned, so no join shows it.
        let scanned = members_of(&scans);
        joined.dag.order(|members| {
            let words = members.iter().zip(&scanned);
            let visible: Vec<u64> = words.map(|(word, mask)| word & mask).collect();
            plan_joins.contains(&visible)
        })
    }
}
