//! A short lookup needs no model: it starts at a row that a unique key finds, and follows unique keys.
//!
//! Each of those joins has one row, so no other order can save more than a few index probes. Making the
//! model would take longer than that. `docs/benchmarks.md` has the figures.

use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::nodes::relids::Relids;
use crate::pg::optimizer::join_methods::without_merging;
use crate::planner::paths::dag::Dag;
use crate::planner::paths::joined::{Choice, Joined, Member};
use qjoin_core::Order;

/// A plan that costs less counts as a lookup. That is 25 random pages at the default costs, which leaves room
/// for a probe of each table and a few rows of the last. A dearer plan has enough to gain from a search.
pub const LOOKUP_COST: f64 = 100.0;
/// For more tables, the model already takes less time than PostgreSQL's own search.
const MOST_TABLES: usize = 4;

pub struct Lookup {
    /// Positions among the search's relations.
    order: Vec<usize>,
    /// Unique keys find every table's row. Otherwise the last table may have many.
    pub is_one_row: bool,
}

impl Lookup {
    /// `None` unless the relations are a few plain tables, and unique keys lead to all but at most one.
    pub fn find(rels: &[Rel]) -> Option<Self> {
        if rels.len() > MOST_TABLES || !rels.iter().all(|rel| rel.is_table()) {
            return None;
        }
        let first = rels.iter().position(|&rel| can_start(rel))?;
        let mut order = Vec::with_capacity(rels.len());
        order.push(first);
        let mut joined = rels[first].relids();

        while let Some(next) = next_by_key(rels, &order, joined) {
            order.push(next);
            joined = joined.union(rels[next].relids());
        }

        let Some(last) = left_out(rels, &order).next() else {
            return Some(Self { order, is_one_row: true });
        };
        // Between two tables without a key, the order matters.
        if order.len() + 1 < rels.len() {
            return None;
        }
        order.push(last);
        Some(Self { order, is_one_row: false })
    }

    /// Builds the lookup. `None` if its order is illegal, or costs enough to be worth a search. The planner is
    /// then as it was.
    pub fn join(&self, root: Root, members: &[Member]) -> Option<Joined> {
        let checkpoint = root.checkpoint();
        if let Some(rel) = self.build(members)
            && rel.plain_paths().any(|path| path.cost() < LOOKUP_COST)
        {
            let dag = Dag::of(&Order::of(&self.order));
            let choice = Choice::Obvious { is_one_row: self.is_one_row };
            return Some(Joined { rel, members: members.to_vec(), dag, candidates: 1, choice });
        }
        root.roll_back(&checkpoint);
        None
    }

    /// Joins the members in order. It goes past `paths::build`, whose hedges and choice of sides would add to
    /// every short lookup.
    fn build(&self, members: &[Member]) -> Option<Rel> {
        // With a single outer row, no merge join beats a nested loop.
        let _merging_off = without_merging();
        let (&first, rest) = self.order.split_first()?;
        let mut joined = members[first].rel;
        for &next in rest {
            joined = joined.join(members[next].rel)?;
            let may_gather = true;
            if !joined.finish(may_gather) {
                return None;
            }
        }
        Some(joined)
    }
}

/// Whether a unique key finds the table's one row. On the right of an outer join that is of no use, since it
/// does not limit the rows on the left.
fn can_start(rel: Rel) -> bool {
    rel.has_one_row() && !rel.root().special_joins().any(|join| join.right().overlaps(rel.relids()))
}

/// The position of a relation that is not in `order` yet, and whose key the `joined` ones supply.
fn next_by_key(rels: &[Rel], order: &[usize], joined: Relids) -> Option<usize> {
    left_out(rels, order).find(|&place| rels[place].is_found_by_key(joined))
}

/// The positions of the relations that are not in `order` yet.
fn left_out(rels: &[Rel], order: &[usize]) -> impl Iterator<Item = usize> {
    (0..rels.len()).filter(|place| !order.contains(place))
}
