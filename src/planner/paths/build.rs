//! Has PostgreSQL build a graph of joins, from small to large like `standard_join_search`.
//!
//! `add_path` judges between the ways to make a join. Nothing is built on trial and freed, so no
//! path can dangle.

use super::dag::Dag;
use super::joined::{Choice, Joined, Member};
use super::sides;
use crate::pg::utils::guc;
use crate::pg::utils::host::Backend;
use crate::pg::{Method, Path, Rel, Root};
use crate::planner::hedges::Hedges;
use crate::planner::hedges::forecast::Forecast;
use crate::planner::hedges::stages::{Built, Join, ModelRules, rows_wanted};
use qjoin_core::model::{Input, Model, Part};
use qjoin_core::order::Order;
use qjoin_core::set::{self, Members};
use qjoin_core::{Host, search};

const MAX_PARAMETERISED: usize = 12;
/// Costing a merge join takes long, because it reads the ends of indexes. It is left out for a join that
/// adds less than this cost, or this share of the plan's, since it could not save more than that.
const NEGLIGIBLE_COST: f64 = 50.0;
const NEGLIGIBLE_SHARE: f64 = 0.05;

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
    Model {
        model: &'a Model,
        best_cost: f64,
    },
    None,
}

struct Builder<'a> {
    root: Root,
    guide: Guide<'a>,
    hedges: &'a Hedges,
    rules: ModelRules,
    dag: &'a mut Dag,
    members: &'a [Rel],
    built: Vec<Option<Built>>,
    forecast: Forecast,
}

/// Builds the one order that was written down, or that is obvious.
pub fn build_order(
    root: Root,
    order: &Order,
    members: &[Member],
    guide: Guide,
    hedges: &Hedges,
    choice: Choice,
) -> Option<Joined> {
    let mut dag = Dag::of(order);
    let rel = build(root, &mut dag, &Member::rels(members), guide, hedges)?;
    Some(Joined { rel, members: members.to_vec(), dag, candidates: 1, choice })
}

/// Builds every join that PostgreSQL accepts, and drops the others from the graph.
/// If none reaches the top, it leaves the planner as it was.
pub fn build(
    root: Root,
    dag: &mut Dag,
    members: &[Rel],
    guide: Guide,
    hedges: &Hedges,
) -> Option<Rel> {
    let checkpoint = root.checkpoint();
    let mut built = vec![None; dag.nodes.len()];
    let mut forecast = Forecast::new(root);
    for (member, &rel) in members.iter().enumerate() {
        let part =
            if let Guide::Model { model, .. } = guide { Some(*model.start(member)) } else { None };
        forecast.note(Built { rel, part });
        built[member] = Some(Built { rel, part });
    }

    let mut builder =
        Builder { root, guide, hedges, rules: hedges.model_rules(), dag, members, built, forecast };
    for node in builder.dag.joins_by_size() {
        builder.built[node] = builder.build_node(node);
    }

    let top =
        builder.built[builder.dag.top].map(|top| top.rel).filter(|rel| rel.is_self_contained());
    if top.is_none() {
        root.roll_back(checkpoint);
    }
    top
}

impl Builder<'_> {
    fn build_node(&mut self, node: usize) -> Option<Built> {
        let rel = self.make_paths(node)?;
        let inputs: Vec<_> =
            self.dag.nodes[node].inputs.iter().filter_map(|&pair| self.inputs(pair)).collect();
        let hedges = self.hedges;
        // A hedge that rules out a nested loop falls back on a hash join.
        if guc::cost_settings().enable_hashjoin {
            let mut pairs = self.dag.nodes[node].inputs.iter().zip(&inputs);
            let may_merge = pairs.any(|(&pair, &inputs)| self.may_gain_by_merging(pair, inputs));
            let _without_merging = (!may_merge).then(|| self.root.without_merging());
            hedges.choose_paths(&mut self.for_hedges(node, rel, &inputs));
        }
        let part = self.part_of(node);
        self.forecast.note(Built { rel, part });
        self.thin_parameterised_paths(node, rel);

        let is_serial = hedges.withhold_workers(&mut self.for_hedges(node, rel, &inputs));
        let withheld = is_serial.then(|| rel.take_partial_paths());
        self.root.finish_join(rel).then_some(())?;
        // The joins above may have enough work for the workers.
        if let Some(partial_paths) = withheld.filter(|_| node != self.dag.top) {
            rel.add_paths([], partial_paths);
        }
        if let (Guide::Model { model, .. }, Some(part)) = (self.guide, part)
            && model.is_calibrated()
        {
            rel.set_rows(part.rows);
        }
        hedges.after_join(&mut self.for_hedges(node, rel, &inputs));
        Some(Built { rel, part })
    }

    fn for_hedges<'a>(&'a mut self, node: usize, rel: Rel, inputs: &'a [[Built; 2]]) -> Join<'a> {
        Join {
            root: self.root,
            rel,
            inputs,
            is_top: node == self.dag.top,
            sorts_midway: self.dag.sorts_midway,
            rules: self.rules,
            forecast: &mut self.forecast,
            offers: &self.hedges.offers,
        }
    }

    /// Joins each of the node's pairs, and leaves it those that PostgreSQL accepts.
    fn make_paths(&mut self, node: usize) -> Option<Rel> {
        let (mut joined, mut accepted) = (None, Vec::new());
        for pair in std::mem::take(&mut self.dag.nodes[node].inputs) {
            Backend.poll();
            let Some(rel) = self.join(pair).filter(|rel| !rel.pathlist().is_empty()) else {
                continue;
            };
            // Outer joins that commute can make two relations of the same members.
            if *joined.get_or_insert(rel) == rel {
                accepted.push(pair);
            }
        }
        self.dag.nodes[node].inputs = accepted;
        joined
    }

    /// In a dense graph, parameterized paths multiply with each join until planning takes minutes.
    /// Past a limit, a path stays only if one of the next joins supplies all its parameters.
    fn thin_parameterised_paths(&self, node: usize, join: Rel) {
        if join.pathlist().filter(|path| path.param_info().is_some()).count() <= MAX_PARAMETERISED {
            return;
        }
        let pairs = self.dag.nodes.iter().flat_map(|each| &each.inputs);
        let partners: Vec<_> = pairs
            .filter(|pair| pair.contains(&node))
            .map(|&[left, right]| {
                &self.dag.nodes[if left == node { right } else { left }].members[..]
            })
            .collect();
        join.retain_paths(|path| {
            let is_needed = |(_, member): &(usize, &Rel)| {
                member.relids().overlaps(path.required_outer())
                    && !member.relids().overlaps(join.lateral())
            };
            let needed = || self.members.iter().enumerate().filter(is_needed);
            needed().next().is_none()
                || partners.iter().any(|partner| needed().all(|(at, _)| partner.has(at)))
        });
    }

    fn inputs(&self, [left, right]: [usize; 2]) -> Option<[Built; 2]> {
        Some([self.built[left]?, self.built[right]?])
    }

    fn join(&self, pair: [usize; 2]) -> Option<Rel> {
        let inputs = self.inputs(pair)?;
        let [left, right] = inputs.map(|input| input.rel);
        if let Guide::Fixed(joins) = self.guide {
            let [a, b] = pair.map(|input| &self.dag.nodes[input].members);
            for fixed in joins {
                if (&fixed.outer, &fixed.inner) == (a, b) {
                    let join = self.root.join_as(left, right, fixed.method)?;
                    if !join.pathlist().is_empty() || !self.share_a_constant(left, right) {
                        return Some(join);
                    }
                }
            }
        }
        let [first, second] = sides::in_order(self.root, [left, right]);
        if self.may_gain_by_merging(pair, inputs) {
            return self.root.join(first, second);
        }
        let without_merging = self.root.without_merging();
        let join = self.root.join(first, second)?;
        drop(without_merging);
        // Some equalities can be merged but not hashed. Such a join would be left with a loop that
        // compares all pairs of rows, so it is made again with merging.
        let compares_all_pairs =
            |path: Path| path.rescan().is_some() && path.needless_rescan().is_none();
        let is_one_row = inputs.iter().any(|input| input.is_one_row(self.root));
        match !is_one_row && join.plain_paths().next().is_none_or(compares_all_pairs) {
            true => self.root.join(first, second),
            false => Some(join),
        }
    }

    fn may_gain_by_merging(&self, pair: [usize; 2], inputs: [Built; 2]) -> bool {
        // With a single outer row, a nested loop reads its inner side once, which no merge join beats.
        if inputs.iter().any(|input| input.is_one_row(self.root)) {
            return false;
        }
        let Guide::Model { model, best_cost } = self.guide else { return true };
        let gives_order = self.root.query_pathkeys().next().is_some_and(|key| {
            inputs.iter().all(|input| key.class().relids().overlaps(input.rel.relids()))
        });
        let [left, right] = inputs.map(|input| input.part.map_or(0.0, |part| model.energy(&part)));
        let step = self
            .part(model, pair)
            .map_or(f64::INFINITY, |part| model.energy(&part) - left.max(right));
        gives_order || step > NEGLIGIBLE_COST.max(NEGLIGIBLE_SHARE * best_cost)
    }

    /// `IN (7)` where the pin had `IN (1, 2)` can turn the join's condition into a filter on each
    /// side. That leaves nothing to hash, merge or look up, but the order still holds.
    fn share_a_constant(&self, left: Rel, right: Rel) -> bool {
        self.root.classes().any(|class| {
            class.has_constant()
                && [left, right].iter().all(|rel| class.relids().overlaps(rel.relids()))
        })
    }

    /// The model's view of a join, from the first pair that builds it.
    fn part_of(&self, node: usize) -> Option<Part> {
        let Guide::Model { model, .. } = self.guide else { return None };
        let pairs = &self.dag.nodes[node].inputs;
        let mut part = self.part(model, pairs[0])?;
        // The join is empty if any way to it meets an empty input.
        let others = pairs[1..].iter().filter_map(|&pair| self.part(model, pair));
        part.emptiness = others.map(|other| other.emptiness).fold(part.emptiness, Ord::max);
        if node == self.dag.top && rows_wanted(self.root).is_some() {
            part.emptiness = part.emptiness.max(search::emptiness(model));
        }
        Some(part)
    }

    fn part(&self, model: &Model, pair: [usize; 2]) -> Option<Part> {
        let [left, right] = self.inputs(pair)?;
        let [left_members, right_members] = pair.map(|input| &self.dag.nodes[input].members[..]);
        let right_relations: Vec<_> = set::iter(right_members.iter().copied()).collect();
        model.join(
            Input { part: &left.part?, members: left_members },
            Input { part: &right.part?, members: right_members },
            &right_relations,
        )
    }
}
