//! Turns orders into paths.
//!
//! The orders are merged into one graph of joins, which is built from small to large like
//! PostgreSQL's own search. Joins that orders share are built once, and `add_path` judges between
//! the rest. Nothing is built on trial and freed, so no path can dangle.

use crate::pg::host::{Backend, check_stack_depth};
use crate::pg::nodes::{Rel, Root};
use qjoin_core::order::Order;
use qjoin_core::{Host, set};
use rustc_hash::FxHashMap;

struct Node {
    members: Vec<u64>,
    size: usize,
    /// The pairs of nodes that join to it, preferred first.
    inputs: Vec<[usize; 2]>,
}

/// The first nodes are the search's members.
pub struct Dag {
    nodes: Vec<Node>,
    positions: FxHashMap<Vec<u64>, usize>,
    top: usize,
}

impl Dag {
    pub fn new(members: usize) -> Self {
        let single = |member| {
            let mut members = set::empty(members);
            set::insert(&mut members, member);
            Node { members, size: 1, inputs: Vec::new() }
        };
        Self { nodes: (0..members).map(single).collect(), positions: FxHashMap::default(), top: 0 }
    }

    fn has_pair(&self, node: usize, [left, right]: [usize; 2]) -> bool {
        self.nodes[node]
            .inputs
            .iter()
            .any(|&known| known == [left, right] || known == [right, left])
    }

    /// How many joins adding `order` would add.
    pub fn new_joins(&self, order: &Order) -> usize {
        let mut count = 0;
        order.try_fold(&mut |&member| Some((self.nodes[member].members.clone(), Some(member))), &mut |mut left, right| {
            set::union_with(&mut left.0, &right.0);
            let node = self.positions.get(&left.0).copied();
            let is_known = matches!((node, left.1, right.1), (Some(node), Some(a), Some(b)) if self.has_pair(node, [a, b]));
            count += usize::from(!is_known);
            Some((left.0, node))
        });
        count
    }

    /// Adds an order over all members.
    pub fn add(&mut self, order: &Order) {
        let top = order.try_fold(&mut |&member| Some(member), &mut |left, right| {
            Some(self.add_join(left, right))
        });
        self.top = top.expect("neither closure fails");
    }

    fn add_join(&mut self, left: usize, right: usize) -> usize {
        let mut members = self.nodes[left].members.clone();
        set::union_with(&mut members, &self.nodes[right].members);
        let size = self.nodes[left].size + self.nodes[right].size;
        let node = *self.positions.entry(members).or_insert_with_key(|members| {
            self.nodes.push(Node { members: members.clone(), size, inputs: Vec::new() });
            self.nodes.len() - 1
        });
        if !self.has_pair(node, [left, right]) {
            self.nodes[node].inputs.push([left, right]);
        }
        node
    }

    /// Builds every join that PostgreSQL accepts, and drops the others from the graph.
    /// If none reaches the top, it leaves the planner as it was.
    pub fn build(&mut self, root: Root, members: &[Rel]) -> Option<Rel> {
        let checkpoint = root.checkpoint();
        let mut built: Vec<Option<Rel>> = members.iter().copied().map(Some).collect();
        built.resize(self.nodes.len(), None);
        let mut joins: Vec<usize> = (members.len()..self.nodes.len()).collect();
        joins.sort_by_key(|&node| self.nodes[node].size);
        for node in joins {
            let mut joined = None;
            self.nodes[node].inputs.retain(|&[left, right]| {
                Backend.poll();
                let made = built[left].zip(built[right]).map(parallel_side_first);
                let made = made.and_then(|(first, second)| root.join(first, second));
                let made = made.filter(|rel| !rel.paths().is_empty());
                joined = joined.or(made);
                made.is_some() && made == joined
            });
            built[node] = joined.filter(|&rel| root.finish_join(rel));
        }
        let top = built[self.top].filter(|&rel| is_self_contained(rel));
        if top.is_none() {
            root.roll_back(checkpoint);
        }
        top
    }

    /// The order through the built joins whose inputs `is_used` accepts, or else the preferred ones.
    pub fn order(&self, is_used: impl Fn(&[u64]) -> bool) -> Order {
        self.order_of(self.top, &is_used)
    }

    fn order_of(&self, mut node: usize, is_used: &impl Fn(&[u64]) -> bool) -> Order {
        check_stack_depth();
        let unused = |pair: &&[usize; 2]| {
            let inputs = pair.iter().map(|&input| &self.nodes[input]);
            inputs.filter(|input| input.size > 1 && !is_used(&input.members)).count()
        };
        let mut later = Vec::new();
        while let Some(&[left, right]) = self.nodes[node].inputs.iter().min_by_key(unused) {
            later.push(self.order_of(right, is_used));
            node = left;
        }
        later.into_iter().rev().fold(Order::Relation(node), Order::join)
    }
}

/// PostgreSQL tries the first input as the outer side first, and drops a partial path that is dearer
/// than a complete one found earlier. Later joins may need that path, as the model assumes.
fn parallel_side_first((left, right): (Rel, Rel)) -> (Rel, Rel) {
    if left.partial_paths().is_empty() && !right.partial_paths().is_empty() {
        (right, left)
    } else {
        (left, right)
    }
}

/// Whether the relation has a path that needs no more from outside than its lateral references.
pub fn is_self_contained(rel: Rel) -> bool {
    rel.paths().any(|path| path.requires().is_subset_of(rel.lateral()))
}
