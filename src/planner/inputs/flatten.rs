//! Lifts the collapse limits without changing them.
//!
//! PostgreSQL cuts a large join into pieces and searches each before the whole. qjoin answers for
//! a piece with a stand-in, and opens the stand-ins when the whole arrives. So no setting has to
//! be restored, and a fallback still has the original pieces to give back. Where another
//! extension's hook would see the stand-in, the piece is joined for real and taken apart later.

use crate::pg::nodes::parse::{Expr, View};
use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::utils::host::{check_stack_depth, collapse_limits};
use crate::settings;
use pgrx::pg_sys::JoinType;

/// Whether `inputs` is a piece that only a collapse limit has cut off. It is not if it is the whole join, or if
/// the query demands that these relations are joined on their own.
pub fn can_postpone(root: Root, inputs: &[Rel]) -> bool {
    if !settings::FLATTEN.get() {
        return false;
    }
    // From PostgreSQL 16 an input's relids also have outer joins, which are not counted.
    let mut in_piece = vec![false; root.range_table_size()];
    for relid in inputs.iter().flat_map(|input| input.relids().iter()) {
        in_piece[relid] = root.base_relids().contains(relid);
    }
    let size = in_piece.iter().filter(|&&is_in| is_in).count();
    if size == root.base_relids().iter().count() {
        return false;
    }
    let mut walk = Walk { root, in_piece, size, is_fixed: false };
    walk.count(root.query().join_tree().node(), false);
    !walk.is_fixed
}

/// A piece that has been joined for real.
pub struct Piece {
    /// The join of all its inputs.
    pub rel: Rel,
    pub inputs: Vec<Rel>,
    /// The join relations that were built for it.
    pub joins: Vec<Rel>,
}

/// A join whose pieces have all been opened.
#[derive(Default)]
pub struct Whole {
    /// The relations to join, in the order in which the query has them.
    pub inputs: Vec<Rel>,
    /// The joins of the real pieces that were taken apart.
    pub replaced: Vec<Rel>,
}

/// Replaces each stand-in among `inputs`, and each of `pieces`, by its own inputs, at any depth.
pub fn open(inputs: &[Rel], pieces: &[Piece]) -> Whole {
    let mut whole = Whole::default();
    let mut unopened: Vec<Rel> = inputs.to_vec();
    while let Some(rel) = unopened.pop() {
        if let Some(inner) = rel.postponed_members() {
            unopened.extend(inner);
        } else if let Some(piece) = pieces.iter().find(|piece| piece.rel == rel) {
            unopened.extend(&piece.inputs);
            whole.replaced.extend(&piece.joins);
        } else {
            whole.inputs.push(rel);
        }
    }
    // They were taken from the end.
    whole.inputs.reverse();
    whole
}

/// Looks for a part of the join tree that is exactly one piece.
struct Walk {
    root: Root,
    /// For each range table index, whether it is a base relation of the piece.
    in_piece: Vec<bool>,
    /// How many base relations the piece has.
    size: usize,
    /// The query itself demands that the piece's relations are joined on their own.
    is_fixed: bool,
}

/// The base relations in a part of the join tree.
#[derive(Default)]
struct Relations {
    all: usize,
    in_piece: usize,
}

impl Walk {
    /// Counts the relations in `tree`, and notes if it or a part of it is exactly the piece and is fixed.
    ///
    /// `is_fixed` says that the node above demands that `tree` is joined on its own. A FULL JOIN demands that of
    /// itself and of its sides. A collapse limit of 1 is how a user asks for the written order, so it demands
    /// that of the items that it governs.
    fn count(&mut self, tree: Expr, mut is_fixed: bool) -> Relations {
        check_stack_depth();
        let (from_collapse_limit, join_collapse_limit) = collapse_limits();
        let mut relations = Relations::default();
        let mut children = Vec::new();
        let mut fixes_children = false;
        match tree.view() {
            View::RangeTblRef(item) if self.root.base_relids().contains(item.relid()) => {
                relations.all = 1;
                relations.in_piece = usize::from(self.in_piece[item.relid()]);
            }
            View::FromExpr(from) => {
                children = from.items().collect();
                fixes_children = from_collapse_limit == 1 && children.len() > 1;
            }
            View::JoinExpr(join) => {
                let is_full = join.kind() == JoinType::JOIN_FULL;
                is_fixed |= is_full;
                children = vec![join.larg(), join.rarg()];
                fixes_children = is_full || join_collapse_limit == 1;
            }
            _ => {}
        }

        for child in children {
            let below = self.count(child, fixes_children);
            relations.all += below.all;
            relations.in_piece += below.in_piece;
        }
        let is_the_piece = relations.all == self.size && relations.in_piece == self.size;
        if is_fixed && is_the_piece {
            self.is_fixed = true;
        }
        relations
    }
}
