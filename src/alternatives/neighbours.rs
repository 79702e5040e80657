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

/// The way from the top to a join. True stands for an inner side.
type Route = Vec<bool>;

pub struct Neighbour {
    /// As an entrant of `qjoin.tune`.
    pub name: &'static str,
    pub plan: Vec<u8>,
    pub has_same_joins: bool,
}

/// `trees` are the plan's searches, the outermost last.
pub fn of(plan: Statement, trees: &[(&Layout, Tree)], labels: Labels) -> Vec<Neighbour> {
    let texts: Vec<_> = trees.iter().map(|(layout, tree)| layout.text(tree)).collect();
    let neighbour = |name, labels: Labels, own: &[Vec<u8>]| Neighbour {
        name,
        plan: labels.added_to(&own.join(&b"; "[..])),
        has_same_joins: own == texts,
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
        for (route, [outer, inner]) in &joins {
            neighbours
                .extend(change(outer, inner).into_iter().map(|join| replace(tree, route, join)));
        }
    }
    neighbours
}

pub fn count_loops(tree: &Tree) -> usize {
    check_stack_depth();
    let Shape::Join { outer, inner, method } = &tree.shape else { return 0 };
    usize::from(*method == Some(Method::Loop)) + count_loops(outer) + count_loops(inner)
}

fn topmost_joins(tree: &Tree) -> Vec<(Route, [&Tree; 2])> {
    let (mut joins, mut unseen) = (Vec::new(), VecDeque::from([(Route::new(), tree)]));
    while joins.len() < JOINS_CHANGED
        && let Some((route, tree)) = unseen.pop_front()
    {
        let Some([outer, inner]) = tree.sides() else { continue };
        for (is_inner, side) in [(false, outer), (true, inner)] {
            unseen.push_back(([&route[..], &[is_inner]].concat(), side));
        }
        joins.push((route, [outer, inner]));
    }
    joins
}

fn join(outer: &Tree, inner: &Tree, method: Option<Method>) -> Tree {
    outer.clone().join(inner.clone(), method, None)
}

fn replace(tree: &Tree, route: &[bool], new: Tree) -> Tree {
    let ([is_inner, rest @ ..], Shape::Join { outer, inner, method }) = (route, &tree.shape) else {
        return new;
    };
    match is_inner {
        false => join(&replace(outer, rest, new), inner, *method),
        true => join(outer, &replace(inner, rest, new), *method),
    }
}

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
