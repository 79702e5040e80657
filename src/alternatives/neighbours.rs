//! The plans that differ from a given one in a single join. The planner's own plans all follow its
//! estimates, so only these can show that it has the wrong method in just one place.

use crate::alternatives::kinds::SEARCHES_VARIED;
use crate::pg::nodes::plan::{Method, Plan};
use crate::pg::utils::host::check_stack_depth;
use crate::pins::labels::Labels;
use crate::planner::orders::variation::Signature;
use crate::planner::report::layout::{Layout, Shape, Tree};
use std::collections::VecDeque;

/// How many joins of a search are changed, from the top, where they handle the most rows. Each has up to ten
/// neighbours, so more would use up the trials of a large search.
const JOINS_CHANGED: usize = 3;

/// One of a plan's searches, and how the plan joins its relations.
pub struct JoinedSearch<'a> {
    pub layout: &'a Layout,
    pub tree: Tree,
}

/// The neighbours of one plan, in the form that a pin takes. Many of them are impossible.
#[derive(Default)]
pub struct Neighbourhood {
    /// Those with lookups in place of the plain loop that compares the most rows, one for each side.
    pub with_lookups: Vec<Vec<u8>>,
    pub with_one_join_changed: Vec<Vec<u8>>,
    /// The plan's own searches, and its count of plain loops.
    pub searches: Vec<Signature>,
    pub loops: usize,
}

#[derive(Clone, Copy)]
enum Side {
    Outer,
    Inner,
}

/// A join, and where it is in its tree.
struct Join<'a> {
    /// The way to it from the top.
    route: Vec<Side>,
    outer: &'a Tree,
    inner: &'a Tree,
    method: Option<Method>,
}

impl Neighbourhood {
    /// `searches` are those of a plan with these `labels`, the outermost last.
    pub fn of(searches: &[JoinedSearch], labels: Labels) -> Self {
        let orders: Vec<_> =
            searches.iter().map(|search| search.layout.text(&search.tree)).collect();
        let plan_with = |position: usize, join: &Join, new_join: Tree| {
            let JoinedSearch { layout, tree } = &searches[position];
            let mut changed = orders.clone();
            changed[position] = layout.text(&replace(tree, &join.route, new_join));
            labels.added_to(&changed.join(&b"; "[..]))
        };

        let mut with_lookups = Vec::new();
        if let Some((position, join)) = busiest_loop(searches) {
            for new_join in either_way(&join, Method::Lookup) {
                with_lookups.push(plan_with(position, &join, new_join));
            }
        }

        let mut with_one_join_changed = Vec::new();
        for (position, search) in searches.iter().enumerate().rev().take(SEARCHES_VARIED) {
            let mut joins = joins_from_the_top(&search.tree);
            joins.truncate(JOINS_CHANGED);
            for change in [other_methods, other_orders] {
                for join in &joins {
                    for new_join in change(join) {
                        with_one_join_changed.push(plan_with(position, join, new_join));
                    }
                }
            }
        }

        Self {
            with_lookups,
            with_one_join_changed,
            searches: searches.iter().map(|search| search.layout.signature()).collect(),
            loops: count_loops(searches),
        }
    }
}

/// Counts the nested loops that read their whole inner side.
pub fn count_loops(searches: &[JoinedSearch]) -> usize {
    let joins = searches.iter().flat_map(|search| joins_from_the_top(&search.tree));
    joins.filter(|join| join.method == Some(Method::Loop)).count()
}

/// The plain loop that is expected to compare the most pairs of rows, and the position of its search.
fn busiest_loop<'a>(searches: &'a [JoinedSearch]) -> Option<(usize, Join<'a>)> {
    let rows = |side: &Tree| side.node.map_or(1.0, Plan::rows);
    let mut busiest = None;
    let mut most_pairs = 0.0;
    for (position, search) in searches.iter().enumerate() {
        for join in joins_from_the_top(&search.tree) {
            let pairs = rows(join.outer) * rows(join.inner);
            if join.method == Some(Method::Loop) && pairs > most_pairs {
                most_pairs = pairs;
                busiest = Some((position, join));
            }
        }
    }
    busiest
}

/// All joins of a tree, level by level.
fn joins_from_the_top(tree: &Tree) -> Vec<Join<'_>> {
    let mut joins = Vec::new();
    let mut unseen = VecDeque::from([(Vec::new(), tree)]);
    while let Some((route, tree)) = unseen.pop_front() {
        let Shape::Join { outer, inner, method } = &tree.shape else { continue };
        unseen.push_back(([&route[..], &[Side::Outer]].concat(), outer));
        unseen.push_back(([&route[..], &[Side::Inner]].concat(), inner));
        joins.push(Join { route, outer, inner, method: *method });
    }
    joins
}

/// Without a `method`, PostgreSQL chooses that, and the sides too.
fn joined(outer: &Tree, inner: &Tree, method: Option<Method>) -> Tree {
    outer.clone().join(inner.clone(), method, None)
}

/// A copy of `tree` that has `new_join` at the end of `route`.
fn replace(tree: &Tree, route: &[Side], new_join: Tree) -> Tree {
    check_stack_depth();
    let Some((side, rest)) = route.split_first() else { return new_join };
    let Shape::Join { outer, inner, method } = &tree.shape else { return new_join };
    match side {
        Side::Outer => joined(&replace(outer, rest, new_join), inner, *method),
        Side::Inner => joined(outer, &replace(inner, rest, new_join), *method),
    }
}

fn with_methods_left_open(tree: &Tree) -> Tree {
    check_stack_depth();
    let Some([outer, inner]) = tree.sides() else { return tree.clone() };
    with_methods_left_open(outer).join(with_methods_left_open(inner), None, None)
}

/// The join by this method, with its sides as they are, and swapped.
fn either_way(join: &Join, method: Method) -> [Tree; 2] {
    let by_method = |outer: &Tree, inner: &Tree| {
        if method == Method::Lookup {
            // The inner side's own methods were chosen for reading it once and whole.
            joined(outer, &with_methods_left_open(inner), Some(method))
        } else {
            joined(outer, inner, Some(method))
        }
    };
    [by_method(join.outer, join.inner), by_method(join.inner, join.outer)]
}

fn other_methods(join: &Join) -> Vec<Tree> {
    let methods = [Method::Hash, Method::Lookup, Method::Merge];
    methods.into_iter().flat_map(|method| either_way(join, method)).collect()
}

/// One input of a side is joined last instead.
fn other_orders(join: &Join) -> Vec<Tree> {
    let mut orders = Vec::new();
    for [side, other_side] in [[join.outer, join.inner], [join.inner, join.outer]] {
        let Some([left, right]) = side.sides() else { continue };
        orders.push(joined(&joined(left, other_side, None), right, None));
        orders.push(joined(&joined(right, other_side, None), left, None));
    }
    orders
}
