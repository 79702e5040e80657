//! Several orders as one graph of joins, in which the joins that they share stand once.
//!
//! The orders `a, b, c, d` and `b, c, a, d` give the joins {a b}, {b c}, {a b c} and {a b c d}. The node
//! {a b c} has two pairs of inputs, and the join with `d` is built only once.

use crate::pg::utils::host::check_stack_depth;
use qjoin_core::{Order, set};
use rustc_hash::FxHashMap;

/// A member of the search, or a join of several. It becomes one `RelOptInfo`.
pub struct Node {
    /// The members in it, as a bitset.
    pub members: Vec<u64>,
    /// How many those are.
    pub size: usize,
    /// The pairs of nodes that it can be joined from, the preferred one first.
    pub inputs: Vec<[usize; 2]>,
}

/// A node is known by its position in `nodes`.
#[derive(Default)]
pub struct Dag {
    /// The first nodes are the search's members, in their order. The joins follow.
    pub nodes: Vec<Node>,
    /// The node of each join, by its members.
    positions: FxHashMap<Vec<u64>, usize>,
    /// The join of all members, once an order has been added.
    pub top: usize,
    /// The model has found that sorting below the last joins pays.
    pub sorts_midway: bool,
}

/// A part of an order that has not been added.
struct Proposed {
    members: Vec<u64>,
    /// The node with the same members, if there is one.
    node: Option<usize>,
}

impl Dag {
    /// A graph of `count` members, without any join.
    pub fn new(count: usize) -> Self {
        let member_node =
            |member| Node { members: set::of(count, [member]), size: 1, inputs: Vec::new() };
        let nodes = (0..count).map(member_node).collect();
        Self { nodes, ..Self::default() }
    }

    /// The graph of a single order.
    pub fn of(order: &Order) -> Self {
        let mut dag = Self::new(order.relations().len());
        dag.add(order);
        dag
    }

    /// Whether `node` is already joined from these two, either way round. `make_join_rel` tries both ways.
    fn has_pair(&self, node: usize, left: usize, right: usize) -> bool {
        let inputs = &self.nodes[node].inputs;
        inputs.contains(&[left, right]) || inputs.contains(&[right, left])
    }

    /// How many pairs of inputs `add` would add for `order`. Each is one more call of `make_join_rel`.
    pub fn new_joins(&self, order: &Order) -> usize {
        let mut count = 0;
        let mut visit_member = |&member: &usize| {
            Some(Proposed { members: self.nodes[member].members.clone(), node: Some(member) })
        };
        let mut visit_join = |left: Proposed, right: Proposed| {
            let mut members = left.members;
            set::union_with(&mut members, &right.members);
            let node = self.positions.get(&members).copied();
            let is_known = match (node, left.node, right.node) {
                (Some(node), Some(left), Some(right)) => self.has_pair(node, left, right),
                _ => false,
            };
            if !is_known {
                count += 1;
            }
            Some(Proposed { members, node })
        };
        order.try_fold(&mut visit_member, &mut visit_join);
        count
    }

    /// Adds an order over all members.
    pub fn add(&mut self, order: &Order) {
        let mut visit_member = |&member: &usize| Some(member);
        let mut visit_join = |left, right| Some(self.add_join(left, right));
        let top = order.try_fold(&mut visit_member, &mut visit_join);
        self.top = top.expect("neither closure fails");
    }

    /// Adds the join of two nodes unless it is there already, and returns its node.
    fn add_join(&mut self, left: usize, right: usize) -> usize {
        let mut members = self.nodes[left].members.clone();
        set::union_with(&mut members, &self.nodes[right].members);
        let node = match self.positions.get(&members) {
            Some(&node) => node,
            None => {
                let node = self.nodes.len();
                let size = self.nodes[left].size + self.nodes[right].size;
                self.positions.insert(members.clone(), node);
                self.nodes.push(Node { members, size, inputs: Vec::new() });
                node
            }
        };
        if !self.has_pair(node, left, right) {
            self.nodes[node].inputs.push([left, right]);
        }
        node
    }

    /// The nodes that are joins, each after its inputs. Those of one size are in the order of their adding.
    pub fn joins_by_size(&self) -> Vec<usize> {
        let nodes = 0..self.nodes.len();
        let mut joins: Vec<_> = nodes.filter(|&node| self.nodes[node].size > 1).collect();
        joins.sort_by_key(|&node| self.nodes[node].size);
        joins
    }

    /// Reads one order out of the graph, from the top down. `is_used` says whether the join of a bitset of
    /// members should be in it. Where that leaves a choice, the preferred pair is taken.
    pub fn order(&self, is_used: impl Fn(&[u64]) -> bool) -> Order {
        self.order_of(self.top, &is_used)
    }

    /// Like `order`, from the node `top` down. It follows left inputs in a loop, so that a long left-deep order
    /// needs no deep stack.
    fn order_of(&self, top: usize, is_used: &impl Fn(&[u64]) -> bool) -> Order {
        check_stack_depth();
        let mut leftmost = top;
        let mut right_sides = Vec::new();
        while let Some([left, right]) = self.best_pair(leftmost, is_used) {
            right_sides.push(self.order_of(right, is_used));
            leftmost = left;
        }

        let mut order = Order::Relation(leftmost);
        for right_side in right_sides.into_iter().rev() {
            order = order.join(right_side);
        }
        order
    }

    /// The first of the node's pairs with the fewest inputs that `is_used` rejects. `None` for a member.
    fn best_pair(&self, node: usize, is_used: &impl Fn(&[u64]) -> bool) -> Option<[usize; 2]> {
        let count_unused = |pair: &[usize; 2]| {
            let inputs = pair.iter().map(|&input| &self.nodes[input]);
            inputs.filter(|input| input.size > 1 && !is_used(&input.members)).count()
        };
        self.nodes[node].inputs.iter().copied().min_by_key(count_unused)
    }
}
