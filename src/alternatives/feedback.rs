//! Turns the row counts of a run into what the model can learn from.

use crate::pg::executor::states::NodeWork;
use crate::pg::nodes::plan::{Method, Plan, Statement};
use crate::planner::orders::variation::Observation;
use crate::planner::report::layout::{Layout, Shape, Tree};
use crate::planner::request::Answer;
use pgrx::pg_sys::NodeTag;
use rustc_hash::{FxHashMap, FxHashSet};

/// How much of a run the counts cover.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    /// From its start to its end.
    Whole,
    /// From its start until it was stopped.
    Beginning,
    /// Some stretches of it, as when a rescue has had its rows counted.
    Middle,
}

/// Walks the join tree of one search.
struct Observer<'a> {
    extent: Extent,
    layout: &'a Layout,
    outputs: &'a FxHashMap<Plan, &'a NodeWork>,
    seen: &'a mut Vec<Observation>,
}

/// A plan, and what its nodes have done.
type Run<'a> = (Statement, &'a [NodeWork]);

/// Adds to `seen` the rows that each relation and join has given in a run. There a count replaces a lower bound,
/// and a higher bound a lower one.
///
/// `answer` is from the planning of this plan, or of one of the same shape.
pub fn observe(answer: &Answer, run: Run, extent: Extent, seen: &mut Vec<Observation>) {
    let (plan, work) = run;
    let outputs = &work.iter().map(|node| (node.plan, node)).collect();
    let has_limit = work.iter().any(|node| node.plan.tag() == NodeTag::T_Limit);
    let is_read_whole = extent == Extent::Whole && !has_limit;
    for layout in &answer.layouts {
        if let Some(tree) = layout.tree(plan) {
            let mut observer = Observer { layout, outputs, extent, seen };
            observer.visit(&tree, is_read_whole);
        }
    }
}

impl Observer<'_> {
    /// Notes the rows of `tree` and of its parts. Unless it `is_read_whole`, its count is only a lower bound.
    fn visit(&mut self, tree: &Tree, is_read_whole: bool) {
        let output = tree.node.and_then(|node| self.outputs.get(&node).copied());
        if let Some(output) = output
            && output.loops > 0.0
        {
            // The loops of a partial node are its workers, each with a share of the rows.
            let rows =
                if output.plan.is_partial() { output.rows } else { output.rows / output.loops };
            let is_lower_bound = !is_read_whole || self.extent == Extent::Middle;
            self.note(tree, rows, is_lower_bound);
        }

        let Shape::Join { outer, inner, method } = &tree.shape else { return };
        // A merge join stops when either side ends, and a hash join when its table is empty.
        let has_rows = output.is_some_and(|output| output.rows > 0.0);
        let reads_whole_outer = is_read_whole && has_rows && *method != Some(Method::Merge);
        self.visit(outer, reads_whole_outer);
        match method {
            // The table is complete before the join gives a row.
            Some(Method::Hash) => self.visit(inner, has_rows),
            // Its rows are those for one outer row.
            Some(Method::Lookup) => {}
            _ => self.visit(inner, false),
        }
    }

    /// Records the rows of `tree`, unless as much is known already of the same relations in any order.
    fn note(&mut self, tree: &Tree, rows: f64, is_lower_bound: bool) {
        let search = self.layout.signature();
        let joined = self.layout.order(tree);
        let new = Observation { search, joined, rows, is_lower_bound };

        let names: FxHashSet<_> = new.joined.relations().into_iter().collect();
        let is_of_same_relations = |old: &Observation| {
            old.search == new.search && FxHashSet::from_iter(old.joined.relations()) == names
        };
        let Some(old) = self.seen.iter_mut().find(|old| is_of_same_relations(old)) else {
            self.seen.push(new);
            return;
        };
        let says_more = old.is_lower_bound && (!is_lower_bound || rows > old.rows);
        if says_more {
            *old = new;
        }
    }
}
