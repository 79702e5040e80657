//! A short lookup needs no model: it starts at a row that a unique key finds, and follows unique keys.
//!
//! Each of those joins has one row, so no other order can save more than a few index probes. Making the
//! model would take longer than that.

use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::nodes::relids::Relids;
use crate::pg::nodes::wrapper::only;
use crate::pg::optimizer::join_methods::without_merging;
use crate::planner::paths::dag::Dag;
use crate::planner::paths::joined::{Choice, Joined, Member};
use qjoin_core::Order;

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
    pub fn find(rels: &[Rel]) -> Option<Self> {
        (rels.len() <= MOST_TABLES && rels.iter().all(|rel| rel.is_table())).then_some(())?;
        // One row on the right of an outer join does not limit the rows on its left.
        let can_start = |rel: Rel| {
            rel.has_one_row()
                && !rel.root().special_joins().any(|join| join.right().overlaps(rel.relids()))
        };
        let mut order = Vec::with_capacity(rels.len());
        order.push(rels.iter().position(|&rel| can_start(rel))?);
        let mut joined: Relids = rels[order[0]].relids();
        while order.len() < rels.len() {
            let rest = (0..rels.len()).filter(|at| !order.contains(at));
            let Some(next) = rest.clone().find(|&at| rels[at].is_found_by_key(joined)) else {
                order.push(only(rest)?);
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
        let (checkpoint, _without_merging) = (root.checkpoint(), without_merging());
        let mut rels = self.order.iter().map(|&at| members[at].rel);
        let first = rels.next()?;
        let built =
            rels.try_fold(first, |joined, next| joined.join(next).filter(|join| join.finish(true)));
        let is_cheap = |rel: &Rel| rel.plain_paths().any(|path| path.cost() < LOOKUP_COST);
        let Some(rel) = built.filter(is_cheap) else {
            root.roll_back(&checkpoint);
            return None;
        };
        let dag = Dag::of(&Order::of(&self.order));
        let choice = Choice::Obvious { is_one_row: self.is_one_row };
        Some(Joined { rel, members: members.to_vec(), dag, candidates: 1, choice })
    }
}
