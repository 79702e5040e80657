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

/// Whether `inputs` is a piece that only a collapse limit has cut off.
pub fn can_postpone(root: Root, inputs: &[Rel]) -> bool {
    if !settings::FLATTEN.get() {
        return false;
    }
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
    pub rel: Rel,
    pub inputs: Vec<Rel>,
    /// The join relations that were built for it.
    pub joins: Vec<Rel>,
}

#[derive(Default)]
pub struct Whole {
    pub inputs: Vec<Rel>,
    /// The joins of the real pieces that were taken apart.
    pub replaced: Vec<Rel>,
}

/// Replaces each stand-in, and each of `pieces`, by its inputs.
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
    whole.inputs.reverse();
    whole
}

/// Looks for a part of the join tree that is exactly one piece.
struct Walk {
    root: Root,
    in_piece: Vec<bool>,
    size: usize,
    /// The query itself demands that the piece's relations are joined on their own.
    is_fixed: bool,
}

#[derive(Default)]
struct Relations {
    relations: usize,
    in_piece: usize,
}

impl Walk {
    /// A FULL JOIN fixes itself and its sides. A limit of 1 fixes the sides of what it governs.
    fn count(&mut self, tree: Expr, mut is_fixed: bool) -> Relations {
        check_stack_depth();
        let (from_limit, join_limit) = collapse_limits();
        let mut count = Relations::default();
        let (children, fixes_children) = match tree.view() {
            View::RangeTblRef(item) if self.root.base_relids().contains(item.relid()) => {
                count = Relations { relations: 1, in_piece: self.in_piece[item.relid()].into() };
                (Vec::new(), false)
            }
            View::FromExpr(from) => {
                (from.items().collect(), from_limit == 1 && from.items().len() > 1)
            }
            View::JoinExpr(join) => {
                let is_full = join.kind() == JoinType::JOIN_FULL;
                is_fixed |= is_full;
                (vec![join.larg(), join.rarg()], is_full || join_limit == 1)
            }
            _ => (Vec::new(), false),
        };
        for child in children {
            let below = self.count(child, fixes_children);
            count.relations += below.relations;
            count.in_piece += below.in_piece;
        }
        self.is_fixed |= is_fixed && count.relations == self.size && count.in_piece == self.size;
        count
    }
}
