//! Has PostgreSQL build a graph of joins, from small to large like `standard_join_search`.
//!
//! `add_path` judges between the ways to make a join. Nothing is built on trial and freed, so no
//! path can dangle.

use super::dag::Dag;
use crate::pg::host::Backend;
use crate::pg::nodes::{Path, Rel, Root};
use crate::pg::steering::Method;
use qjoin_core::Host;
use qjoin_core::model::{Input, Model, Part};
use qjoin_core::set;

/// One join whose sides and method are given. The sides are bitsets of members.
pub struct FixedJoin {
    pub outer: Vec<u64>,
    pub inner: Vec<u64>,
    pub method: Method,
}

/// What decides how each join runs, besides PostgreSQL's costing.
#[derive(Clone, Copy)]
pub enum Guide<'a> {
    Fixed(&'a [FixedJoin]),
    /// The model says which row estimates not to trust.
    Model(&'a Model),
}

/// A node that has been built.
#[derive(Clone, Copy)]
struct Built {
    rel: Rel,
    /// The model's view of it.
    part: Option<Part>,
}

struct Builder<'a> {
    root: Root,
    guide: Guide<'a>,
    dag: &'a mut Dag,
    built: Vec<Option<Built>>,
}

/// Builds every join that PostgreSQL accepts, and drops the others from the graph.
/// If none reaches the top, it leaves the planner as it was.
pub fn build(root: Root, dag: &mut Dag, members: &[Rel], guide: Guide) -> Option<Rel> {
    let checkpoint = root.checkpoint();
    let mut built = vec![None; dag.nodes.len()];
    for (member, &rel) in members.iter().enumerate() {
        let part = if let Guide::Model(model) = guide { Some(*model.start(member)) } else { None };
        built[member] = Some(Built { rel, part });
    }

    let mut builder = Builder { root, guide, dag, built };
    for node in builder.dag.joins_by_size() {
        builder.built[node] = builder.build_node(node);
    }

    let top =
        builder.built[builder.dag.top].map(|top| top.rel).filter(|&rel| is_self_contained(rel));
    if top.is_none() {
        root.roll_back(checkpoint);
    }
    top
}

impl Builder<'_> {
    fn build_node(&mut self, node: usize) -> Option<Built> {
        let mut joined = None;
        let mut accepted = Vec::new();
        for pair in std::mem::take(&mut self.dag.nodes[node].inputs) {
            Backend.poll();
            let Some(rel) = self.join(pair).filter(|rel| !rel.paths().is_empty()) else { continue };
            // Outer joins that commute can make two relations of the same members.
            if *joined.get_or_insert(rel) == rel {
                accepted.push(pair);
            }
        }
        let rel = joined?;
        self.avoid_rescans(rel, &accepted);
        let part = self.part(accepted[0]);
        self.dag.nodes[node].inputs = accepted;
        if !self.root.finish_join(rel) {
            return None;
        }
        if let Guide::Model(model) = self.guide {
            if model.hedges() && qjoin_core::knobs::knob(23, 1.0) > 0.0 {
                rel.paths().for_each(Path::charge_for_rebuilding);
            }
            if let Some(part) = part.filter(|part| {
                model.is_calibrated()
                    || (qjoin_core::knobs::knob(1, 0.0) > 0.0
                        && part.rows > rel.rows() * qjoin_core::knobs::knob(1, 0.0))
            }) {
                rel.set_rows(part.rows);
            }
        }
        Some(Built { rel, part })
    }

    fn inputs(&self, [left, right]: [usize; 2]) -> Option<[Built; 2]> {
        Some([self.built[left]?, self.built[right]?])
    }

    fn join(&self, pair: [usize; 2]) -> Option<Rel> {
        let [left, right] = self.inputs(pair)?.map(|input| input.rel);
        if let Guide::Fixed(joins) = self.guide {
            let [a, b] = pair.map(|input| &self.dag.nodes[input].members);
            for fixed in joins {
                if (&fixed.outer, &fixed.inner) == (a, b) {
                    return self.root.join_as(left, right, fixed.method);
                }
            }
        }
        let (first, second) = parallel_side_first((left, right));
        self.root.join(first, second)
    }

    fn part(&self, pair: [usize; 2]) -> Option<Part> {
        let Guide::Model(model) = self.guide else { return None };
        let [left, right] = self.inputs(pair)?;
        let [left_members, right_members] = pair.map(|input| &self.dag.nodes[input].members[..]);
        let right_relations: Vec<_> = set::iter(right_members.iter().copied()).collect();
        model.join(
            Input { part: &left.part?, members: left_members },
            Input { part: &right.part?, members: right_members },
            &right_relations,
        )
    }

    /// Builds the join again without the nested loops that the model's hedge forbids, if any has
    /// won a place among its paths.
    fn avoid_rescans(&self, join: Rel, pairs: &[[usize; 2]]) {
        let Guide::Model(model) = self.guide else { return };
        let inputs = || pairs.iter().filter_map(|&pair| self.inputs(pair));
        let forbids = |outer: Built, inner: Built| {
            let is_one_row = outer.part.is_some_and(|part| part.is_one_row);
            let scan = inner.rel.cheapest().map_or(0.0, |path| path.scan().cost);
            !is_one_row && model.forbids_rescans(outer.rel.rows(), scan)
        };
        let is_forbidden = |path: Path| {
            let Some([outer, inner]) = path.needless_rescan() else { return false };
            inputs()
                .flat_map(|[a, b]| [[a, b], [b, a]])
                .any(|[a, b]| (a.rel, b.rel) == (outer.rel(), inner.rel()) && forbids(a, b))
        };
        if !join.paths().any(is_forbidden) {
            return;
        }

        join.retain_paths(|path| !path.is_nested_loop());
        for [left, right] in inputs() {
            self.root.join_without_loops([left.rel, right.rel], None);
        }
        // Without a hash or merge join to fall back on, any nested loop will do.
        let has_other_method = is_self_contained(join);
        for [left, right] in inputs() {
            for [outer, inner] in [[left, right], [right, left]] {
                let method = if has_other_method && forbids(outer, inner) {
                    Method::Lookup
                } else {
                    Method::Loop
                };
                self.root.add_loops(join, outer.rel, inner.rel, method);
            }
        }
    }
}

/// PostgreSQL tries the first input as the outer side first, and drops a partial path that is dearer
/// than a complete one found earlier. Later joins may need that path, as the model assumes.
fn parallel_side_first((left, right): (Rel, Rel)) -> (Rel, Rel) {
    if left.partial_paths().is_empty() && !right.partial_paths().is_empty() {
        (right, left)
    } else {
        (left, right)
    }
}

/// Whether the relation has a path that needs no more from outside than its lateral references.
fn is_self_contained(rel: Rel) -> bool {
    rel.paths().any(|path| path.requires().is_subset_of(rel.lateral()))
}
