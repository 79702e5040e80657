//! Several orders as one graph of joins, in which those that they share stand once.

use crate::pg::utils::host::check_stack_depth;
use qjoin_core::{Order, set};
use rustc_hash::FxHashMap;

/// A member of the search, or a join of several. It becomes one `RelOptInfo`.
pub struct Node {
    pub members: Vec<u64>,
    pub size: usize,
    /// The pairs of nodes that join to it, preferred first.
    pub inputs: Vec<[usize; 2]>,
}

/// The first nodes are the search's members.
#[derive(Default)]
pub struct Dag {
    pub nodes: Vec<Node>,
    positions: FxHashMap<Vec<u64>, usize>,
    pub top: usize,
    /// The model has found that sorting below the last joins pays.
    pub sorts_midway: bool,
}

impl Dag {
    pub fn new(count: usize) -> Self {
        let single =
            |member| Node { members: set::of(count, [member]), size: 1, inputs: Vec::new() };
        Self { nodes: (0..count).map(single).collect(), ..Self::default() }
    }

    pub fn of(order: &Order) -> Self {
        let mut dag = Self::new(order.relations().len());
        dag.add(order);
        dag
    }

    fn has_pair(&self, node: usize, left: usize, right: usize) -> bool {
        let inputs = &self.nodes[node].inputs;
        inputs.contains(&[left, right]) || inputs.contains(&[right, left])
    }

    /// How many joins adding `order` would add.
    pub fn new_joins(&self, order: &Order) -> usize {
        let mut count = 0;
        // Each part of the order gives its members, and its node if the graph has one.
        let mut leaf = |&member: &usize| Some((self.nodes[member].members.clone(), Some(member)));
        order.try_fold(&mut leaf, &mut |(mut members, left), (more, right)| {
            set::union_with(&mut members, &more);
            let node = self.positions.get(&members).copied();
            let is_known = || Some(self.has_pair(node?, left?, right?));
            count += usize::from(is_known() != Some(true));
            Some((members, node))
        });
        count
    }

    /// Adds an order over all members.
    pub fn add(&mut self, order: &Order) {
        let mut join = |left, right| Some(self.add_join(left, right));
        self.top = order.try_fold(&mut |&at| Some(at), &mut join).expect("neither closure fails");
    }

    /// Adds the join of two bitsets, each of which is a member or has been added.
    pub fn add_pair(&mut self, sides: [u64; 2]) {
        let node = |side: u64| match side.is_power_of_two() {
            true => side.trailing_zeros() as usize,
            false => self.positions[&[side][..]],
        };
        let [left, right] = sides.map(node);
        self.add_join(left, right);
    }

    fn add_join(&mut self, left: usize, right: usize) -> usize {
        let mut members = self.nodes[left].members.clone();
        set::union_with(&mut members, &self.nodes[right].members);
        let size = self.nodes[left].size + self.nodes[right].size;
        let node = *self.positions.entry(members).or_insert_with_key(|members| {
            self.nodes.push(Node { members: members.clone(), size, inputs: Vec::new() });
            self.nodes.len() - 1
        });
        if !self.has_pair(node, left, right) {
            self.nodes[node].inputs.push([left, right]);
        }
        node
    }

    /// How many orders lead to the top.
    pub fn count_orders(&self) -> usize {
        let mut orders = vec![1usize; self.nodes.len()];
        for join in self.joins_by_size() {
            let ways =
                self.nodes[join].inputs.iter().map(|&[a, b]| orders[a].saturating_mul(orders[b]));
            orders[join] = ways.fold(0, usize::saturating_add);
        }
        orders[self.top]
    }

    /// The joins, each after its inputs.
    pub fn joins_by_size(&self) -> Vec<usize> {
        let mut joins: Vec<_> =
            (0..self.nodes.len()).filter(|&at| self.nodes[at].size > 1).collect();
        joins.sort_by_key(|&node| self.nodes[node].size);
        joins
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
