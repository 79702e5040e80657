//! A short lookup needs no model: it starts at a row that a unique key finds, and follows unique keys.
//!
//! Each of those joins has one row, so no other order can save more than a few index probes. Making the
//! model would take longer than that.

use crate::pg::{Rel, Relids, Root};
use crate::planner::paths::dag::Dag;
use crate::planner::paths::joined::{Choice, Joined, Member};
use pgrx::pg_sys::RTEKind;
use qjoin_core::order::Order;

/// A cheaper plan reads a few pages.
pub const LOOKUP_COST: f64 = 100.0;
/// For more tables, the model already takes less time than PostgreSQL's own search.
const MOST_TABLES: usize = 4;

pub struct Lookup {
    order: Vec<usize>,
    /// Otherwise the last table may have many rows for the one before it.
    pub is_one_row: bool,
}

impl Lookup {
    pub fn find(root: Root, rels: &[Rel]) -> Option<Self> {
        let is_table =
            |rel: &Rel| rel.is_base() && root.entry(rel.relid()).kind() == RTEKind::RTE_RELATION;
        if rels.len() > MOST_TABLES || !rels.iter().all(is_table) {
            return None;
        }
        // One row on the right of an outer join does not limit the rows on its left.
        let can_start = |rel: Rel| {
            root.has_one_row(rel)
                && !root.special_joins().any(|join| join.right().overlaps(rel.relids()))
        };
        let mut order = Vec::with_capacity(rels.len());
        order.push(rels.iter().position(|&rel| can_start(rel))?);
        let mut joined: Relids = rels[order[0]].relids();
        while order.len() < rels.len() {
            let mut rest = (0..rels.len()).filter(|at| !order.contains(at));
            let Some(next) = rest.clone().find(|&at| root.is_found_by_key(rels[at], joined)) else {
                let last = rest.next().filter(|_| rest.next().is_none())?;
                order.push(last);
                return Some(Self { order, is_one_row: false });
            };
            order.push(next);
            joined = joined.union(rels[next].relids());
        }
        Some(Self { order, is_one_row: true })
    }

    /// `None` if the order is illegal, or costs enough to be worth a search. The planner is then as it was.
    /// It goes past `paths::build`, whose hedges and choice of sides would add to every short lookup.
    pub fn join(&self, root: Root, members: &[Member]) -> Option<Joined> {
        let (checkpoint, _without_merging) = (root.checkpoint(), root.without_merging());
        let mut rels = self.order.iter().map(|&at| members[at].rel);
        let built = rels.next().and_then(|first| {
            rels.try_fold(first, |joined, next| {
                root.join(joined, next).filter(|&join| root.finish_join(join))
            })
        });
        let is_cheap = |rel: &Rel| rel.plain_paths().any(|path| path.scan().cost < LOOKUP_COST);
        let Some(rel) = built.filter(is_cheap) else {
            root.roll_back(checkpoint);
            return None;
        };
        let dag = Dag::of(&Order::of(&self.order));
        let choice = Choice::Obvious { root, is_one_row: self.is_one_row };
        Some(Joined { rel, members: members.to_vec(), dag, candidates: 1, choice })
    }
}
