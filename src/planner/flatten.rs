//! Lifts the collapse limits without changing them.
//!
//! PostgreSQL cuts a large join into pieces and searches each before the whole. qjoin answers for
//! a piece with a stand-in, and opens the stand-ins when the whole arrives. So no setting has to
//! be restored, and a fallback still has the original pieces to give back.

use crate::pg::host::check_stack_depth;
use crate::pg::nodes::{JoinTree, JoinTreeNode, Rel, Root};
use crate::pg::{guc, is_outermost_join_search};
use crate::settings;

/// Whether `inputs` is a piece that only a collapse limit has cut off.
pub fn can_postpone(root: Root, inputs: &[Rel]) -> bool {
    // Another extension's hook would take a stand-in for a real relation.
    if !settings::flatten() || !is_outermost_join_search() {
        return false;
    }
    let mut in_piece = vec![false; root.range_table_size() as usize];
    for relid in inputs.iter().flat_map(|input| input.relids().iter()) {
        in_piece[relid] = root.base_relids().contains(relid);
    }
    let size = in_piece.iter().filter(|&&is_in| is_in).count();
    if size == root.base_relids().iter().count() {
        return false;
    }
    let mut piece = Piece { root, in_piece, size, is_pinned: false };
    piece.count(root.query().join_tree(), false);
    !piece.is_pinned
}

/// The inputs, with each stand-in replaced by its members.
pub fn expand(inputs: &[Rel]) -> Vec<Rel> {
    let mut members = Vec::with_capacity(inputs.len());
    let mut unopened: Vec<Rel> = inputs.to_vec();
    while let Some(rel) = unopened.pop() {
        match rel.postponed_members() {
            Some(inner) => unopened.extend(inner),
            None => members.push(rel),
        }
    }
    members.reverse();
    members
}

struct Piece {
    root: Root,
    in_piece: Vec<bool>,
    size: usize,
    /// The query itself demands that these relations are joined on their own.
    is_pinned: bool,
}

impl Piece {
    /// Counts the relations under `tree`, and how many of them are in the piece.
    /// A FULL JOIN pins itself and its sides. A limit of 1 pins the sides of what it governs.
    fn count(&mut self, tree: JoinTree, is_pinned: bool) -> (usize, usize) {
        check_stack_depth();
        let (from_limit, join_limit) = guc::collapse_limits();
        let add = |a: (usize, usize), b: (usize, usize)| (a.0 + b.0, a.1 + b.1);
        let (counts, is_full) = match tree.node() {
            JoinTreeNode::Relation(relid) => {
                let is_present = self.root.base_relids().contains(relid);
                ((is_present.into(), (is_present && self.in_piece[relid]).into()), false)
            }
            JoinTreeNode::From(items) => {
                let pins = from_limit == 1 && items.len() > 1;
                (items.map(|item| self.count(item, pins)).fold((0, 0), add), false)
            }
            JoinTreeNode::Join { is_full, sides } => {
                let [left, right] = sides.map(|side| self.count(side, is_full || join_limit == 1));
                (add(left, right), is_full)
            }
        };
        self.is_pinned |= (is_pinned || is_full) && counts == (self.size, self.size);
        counts
    }
}
