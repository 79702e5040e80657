//! Reads a bushy tree's leaves out in another order, so that splitting it again can find new trees.

use crate::model::Model;
use crate::order::Order;
use crate::set;
use std::ops::Range;

/// A leaf or a join of a tree.
struct Node {
    /// The positions of the leaves under it.
    leaves: Range<usize>,
    /// A join's inputs, as places in the list of nodes.
    sides: Option<[usize; 2]>,
}

/// Lists a tree's nodes: its `leaves` by position, and then its joins. The top comes last.
fn list_nodes(tree: &Order, leaves: &[usize]) -> Vec<Node> {
    let position_of = set::positions(leaves);
    let mut nodes = Vec::with_capacity(2 * leaves.len());
    for position in 0..leaves.len() {
        nodes.push(Node { leaves: position..position + 1, sides: None });
    }

    let mut find_leaf = |&relation: &usize| Some(position_of[relation]);
    let mut add_join = |left: usize, right: usize| {
        let leaves = nodes[left].leaves.start..nodes[right].leaves.end;
        nodes.push(Node { leaves, sides: Some([left, right]) });
        Some(nodes.len() - 1)
    };
    tree.try_fold(&mut find_leaf, &mut add_join);
    nodes
}

/// The leaves of a tree over all relations, read outwards from `first`: each sub-join begins with a
/// relation that attaches to what came before. The intervals of this order include all the tree's
/// joins and many new ones, so its best splits are as good or better.
pub fn relinearise(model: &Model, tree: &Order, first: usize) -> Vec<usize> {
    let leaves = tree.sequence();
    let nodes = list_nodes(tree, &leaves);
    let top = nodes.len() - 1;

    let mut sequence = Vec::with_capacity(leaves.len());
    let mut placed = set::empty(leaves.len());
    let mut unread = vec![top];
    while let Some(mut node) = unread.pop() {
        // Choose the leaf by which this subtree is entered.
        let can_come_next = |&position: &usize| {
            let relation = leaves[position];
            if sequence.is_empty() { relation == first } else { model.attaches(&placed, relation) }
        };
        let positions = &nodes[node].leaves;
        let entry = positions.clone().find(can_come_next).unwrap_or(positions.start);

        // Walk down to it. The sides passed on the way are read next, the nearest first.
        while let Some([left, right]) = nodes[node].sides {
            if nodes[left].leaves.contains(&entry) {
                unread.push(right);
                node = left;
            } else {
                unread.push(left);
                node = right;
            }
        }
        sequence.push(leaves[entry]);
        set::insert(&mut placed, leaves[entry]);
    }
    sequence
}
