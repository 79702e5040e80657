//! The plans that differ from a given one in a single respect. The planner's own plans all follow its
//! estimates, so only these can show that it has the wrong method in just one place.

use crate::alternatives::kinds::SEARCHES_VARIED;
use crate::pg::nodes::plan::{Method, Statement};
use crate::pg::utils::host::check_stack_depth;
use crate::pins::labels::Labels;
use crate::planner::report::layout::{Layout, Shape, Tree};
use std::collections::VecDeque;

/// The joins nearest the top handle the most rows.
const JOINS_CHANGED: usize = 3;

#[derive(Clone, Copy)]
enum Side {
    Outer,
    Inner,
}

/// One join of a tree.
struct PlacedJoin<'a> {
    /// The way to it from the top.
    route: Vec<Side>,
    outer: &'a Tree,
    inner: &'a Tree,
}

pub struct Neighbour {
    /// As an entrant of `qjoin.tune`.
    pub name: &'static str,
    pub plan: Vec<u8>,
    pub has_same_joins: bool,
}

/// Lists a plan's neighbours. `trees` are the plan's searches, the outermost last.
pub fn of(plan: Statement, trees: &[(&Layout, Tree)], labels: Labels) -> Vec<Neighbour> {
    let texts: Vec<_> = trees.iter().map(|(layout, tree)| layout.text(tree)).collect();
    let neighbour = |name, labels: Labels, searches: &[Vec<u8>]| Neighbour {
        name,
        plan: labels.added_to(&searches.join(&b"; "[..])),
        has_same_joins: searches == texts,
    };
    let mut all = Vec::new();
    if plan.is_compiled() {
        all.push(neighbour("without JIT", Labels { has_no_jit: true, ..labels }, &texts));
    }
    if plan.is_parallel() {
        all.push(neighbour("without workers", Labels { is_serial: true, ..labels }, &texts));
    }
    for (search, (layout, tree)) in trees.iter().enumerate().rev().take(SEARCHES_VARIED) {
        let mut changed = texts.clone();
        for other in with_one_join_changed(tree) {
            changed[search] = layout.text(&other);
            let neighbour = neighbour("one join changed", labels, &changed);
            all.push(Neighbour { has_same_joins: false, ..neighbour });
        }
    }
    all
}

/// Other methods and sides first, then other orders. Many are impossible.
fn with_one_join_changed(tree: &Tree) -> Vec<Tree> {
    let joins = topmost_joins(tree);
    let mut neighbours = Vec::new();
    for change in [other_methods, other_orders] {
        for PlacedJoin { route, outer, inner } in &joins {
            for changed in change(outer, inner) {
                neighbours.push(replace(tree, route, changed));
            }
        }
    }
    neighbours
}

/// Counts the nested loops that read their whole inner side for each outer row.
pub fn count_loops(tree: &Tree) -> usize {
    check_stack_depth();
    let Shape::Join { outer, inner, method } = &tree.shape else { return 0 };
    usize::from(*method == Some(Method::Loop)) + count_loops(outer) + count_loops(inner)
}

/// The first `JOINS_CHANGED` joins, level by level from the top.
fn topmost_joins(tree: &Tree) -> Vec<PlacedJoin<'_>> {
    let mut joins = Vec::new();
    let mut unseen = VecDeque::from([(Vec::new(), tree)]);
    while joins.len() < JOINS_CHANGED
        && let Some((route, tree)) = unseen.pop_front()
    {
        let Some([outer, inner]) = tree.sides() else { continue };
        for (side, input) in [(Side::Outer, outer), (Side::Inner, inner)] {
            let mut longer_route = route.clone();
            longer_route.push(side);
            unseen.push_back((longer_route, input));
        }
        joins.push(PlacedJoin { route, outer, inner });
    }
    joins
}

fn join(outer: &Tree, inner: &Tree, method: Option<Method>) -> Tree {
    outer.clone().join(inner.clone(), method, None)
}

/// A copy of `tree` with `new` at the end of `route`.
fn replace(tree: &Tree, route: &[Side], new: Tree) -> Tree {
    let Some((side, rest)) = route.split_first() else { return new };
    let Shape::Join { outer, inner, method } = &tree.shape else { return new };
    match side {
        Side::Outer => join(&replace(outer, rest, new), inner, *method),
        Side::Inner => join(outer, &replace(inner, rest, new), *method),
    }
}

/// The join of two sides by each method, and either way round.
fn other_methods(outer: &Tree, inner: &Tree) -> Vec<Tree> {
    let methods = [Method::Hash, Method::Lookup, Method::Merge].into_iter();
    let either_way = |method| [join(outer, inner, Some(method)), join(inner, outer, Some(method))];
    methods.flat_map(either_way).collect()
}

/// One input of a side is joined last instead. PostgreSQL chooses the two new joins' methods.
fn other_orders(outer: &Tree, inner: &Tree) -> Vec<Tree> {
    let mut orders = Vec::new();
    for [side, other] in [[outer, inner], [inner, outer]] {
        let Some([a, b]) = side.sides() else { continue };
        let order = |first, last| join(&join(first, other, None), last, None);
        orders.extend([order(a, b), order(b, a)]);
    }
    orders
}
