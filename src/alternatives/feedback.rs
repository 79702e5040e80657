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
    Whole,
    /// From its start until it was stopped.
    Beginning,
    Middle,
}

struct Observer<'a> {
    extent: Extent,
    layout: &'a Layout,
    outputs: &'a FxHashMap<Plan, &'a NodeWork>,
    seen: &'a mut Vec<Observation>,
}

/// A plan, and what its nodes have done.
type Run<'a> = (Statement, &'a [NodeWork]);

/// `answer` is from this plan, or from one of the same shape. Adds to `seen`, where a count replaces a lower
/// bound, and a higher bound a lower one.
pub fn observe(answer: &Answer, run: Run, extent: Extent, seen: &mut Vec<Observation>) {
    let (plan, work) = run;
    let outputs = &work.iter().map(|node| (node.plan, node)).collect();
    let has_limit = work.iter().any(|node| node.plan.tag() == NodeTag::T_Limit);
    for layout in &answer.layouts {
        if let Some(tree) = layout.tree(plan) {
            Observer { layout, outputs, extent, seen }
                .visit(&tree, extent == Extent::Whole && !has_limit);
        }
    }
}

impl Observer<'_> {
    fn visit(&mut self, tree: &Tree, is_read_whole: bool) {
        if let Some(node) = tree.node
            && let Some(output) = self.outputs.get(&node).filter(|output| output.loops > 0.0)
        {
            let rows = if node.is_partial() { output.rows } else { output.rows / output.loops };
            self.note(tree, rows, !is_read_whole || self.extent == Extent::Middle);
        }
        let Shape::Join { outer, inner, method } = &tree.shape else { return };
        // A merge join stops when either side ends, and a hash join when its table is empty.
        let has_rows =
            tree.node.and_then(|node| self.outputs.get(&node)).is_some_and(|own| own.rows > 0.0);
        self.visit(outer, is_read_whole && has_rows && *method != Some(Method::Merge));
        match method {
            Some(Method::Hash) => self.visit(inner, has_rows),
            // Its rows are those for one outer row.
            Some(Method::Lookup) => {}
            _ => self.visit(inner, false),
        }
    }

    fn note(&mut self, tree: &Tree, rows: f64, is_lower_bound: bool) {
        let (search, joined) = (self.layout.signature(), self.layout.order(tree));
        let new = Observation { search, joined, rows, is_lower_bound };
        let names: FxHashSet<_> = new.joined.relations().into_iter().collect();
        let is_same = |old: &Observation| {
            old.search == new.search && FxHashSet::from_iter(old.joined.relations()) == names
        };
        match self.seen.iter_mut().find(|old| is_same(old)) {
            Some(old) if old.is_lower_bound && (!is_lower_bound || rows > old.rows) => *old = new,
            Some(_) => {}
            None => self.seen.push(new),
        }
    }
}
