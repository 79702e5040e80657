//! Has PostgreSQL build a graph of joins, from small to large like `standard_join_search`.
//!
//! `add_path` judges between the ways to make a join, so each is finished before another is built over it.

use crate::pg::nodes::path::Path;
use crate::pg::nodes::plan::Method;
use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::optimizer::join_methods::without_merging;
use crate::pg::utils::guc;
use crate::pg::utils::host::check_for_interrupts;
use crate::planner::hedges::Hedge;
use crate::planner::hedges::forecast::Forecast;
use crate::planner::hedges::set::Hedges;
use crate::planner::hedges::stages::{Built, BuiltJoin, ModelRules, rows_wanted};
use crate::planner::paths::dag::Dag;
use crate::planner::paths::joined::{Choice, Joined, Member};
use crate::planner::paths::sides;
use qjoin_core::model::{Input, Model, Part};
use qjoin_core::set::{self, Members};
use qjoin_core::{Order, search};

const MAX_PARAMETERISED: usize = 12;
/// Costing a merge join takes long, because it reads the ends of indexes. It is left out for a join that
/// adds less than this cost, or this share of the plan's, since it could not save more than that.
const NEGLIGIBLE_COST: f64 = 50.0;
const NEGLIGIBLE_SHARE: f64 = 0.05;

/// One join's outer and inner side, as bitsets of members, and its method.
pub type FixedJoin = (Vec<u64>, Vec<u64>, Method);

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

type Stage = fn(&dyn Hedge, &mut BuiltJoin) -> bool;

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
    order: &Order,
    members: &[Member],
    guide: Guide,
    hedges: &Hedges,
) -> Option<Joined> {
    let mut dag = Dag::of(order);
    let rel = build(&mut dag, &Member::rels(members), guide, hedges)?;
    let is_written = matches!(guide, Guide::Fixed(_));
    let choice = if is_written { Choice::Written } else { Choice::Obvious { is_one_row: false } };
    Some(Joined { rel, members: members.to_vec(), dag, candidates: 1, choice })
}

/// Builds every join that PostgreSQL accepts, and drops the others from the graph.
/// If none reaches the top, it leaves the planner as it was.
pub fn build(dag: &mut Dag, members: &[Rel], guide: Guide, hedges: &Hedges) -> Option<Rel> {
    let root = members[0].root();
    let checkpoint = root.checkpoint();
    let (mut built, mut forecast) = (vec![None; dag.nodes.len()], Forecast::default());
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
        root.roll_back(&checkpoint);
    }
    top
}

impl Builder<'_> {
    fn build_node(&mut self, node: usize) -> Option<Built> {
        let rel = self.make_paths(node)?;
        let inputs: Vec<_> =
            self.dag.nodes[node].inputs.iter().filter_map(|&pair| self.inputs(pair)).collect();
        // A hedge that rules out a nested loop falls back on a hash join.
        if guc::cost_settings().enable_hashjoin {
            let mut pairs = self.dag.nodes[node].inputs.iter().zip(&inputs);
            let may_merge = pairs.any(|(&pair, &inputs)| self.may_gain_by_merging(pair, inputs));
            let _without_merging = (!may_merge).then(without_merging);
            self.hedge(node, rel, &inputs, |hedge, join| hedge.choose_paths(join));
        }
        let part = self.part_of(node);
        self.forecast.note(Built { rel, part });
        self.thin_parameterised_paths(node, rel);

        let is_serial = self.hedge(node, rel, &inputs, |hedge, join| hedge.withholds_workers(join));
        // Any other join keeps its partial paths, since those above it may have enough work for the workers.
        if is_serial && node == self.dag.top {
            let partial: Vec<_> = rel.partial_pathlist().collect();
            rel.take_paths(|path| partial.contains(&path));
        }
        rel.finish(!is_serial).then_some(())?;
        if let (Guide::Model { model, .. }, Some(part)) = (self.guide, part)
            && model.is_calibrated()
        {
            rel.set_rows(part.rows);
        }
        self.hedge(node, rel, &inputs, |hedge, join| hedge.after_join(join));
        Some(Built { rel, part })
    }

    /// Runs one stage of the hedges on a join.
    fn hedge(&mut self, node: usize, rel: Rel, inputs: &[[Built; 2]], stage: Stage) -> bool {
        let (is_top, sorts_midway, rules) =
            (node == self.dag.top, self.dag.sorts_midway, self.rules);
        let (forecast, offers) = (&mut self.forecast, &self.hedges.offers);
        let mut join = BuiltJoin { rel, inputs, is_top, sorts_midway, rules, forecast, offers };
        self.hedges.apply(|hedge| stage(hedge, &mut join))
    }

    /// Joins each of the node's pairs, and leaves it those that PostgreSQL accepts.
    fn make_paths(&mut self, node: usize) -> Option<Rel> {
        let (mut joined, mut accepted) = (None, Vec::new());
        for pair in std::mem::take(&mut self.dag.nodes[node].inputs) {
            check_for_interrupts();
            let Some(rel) = self.join(pair).filter(|rel| rel.pathlist().next().is_some()) else {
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
        let others =
            pairs.filter(|pair| pair.contains(&node)).flatten().filter(|&&own| own != node);
        let partners: Vec<_> = others.map(|&other| &self.dag.nodes[other].members[..]).collect();
        join.take_paths(|path| {
            let is_needed = |(_, member): &(usize, &Rel)| {
                member.relids().overlaps(path.required_outer())
                    && !member.relids().overlaps(join.lateral())
            };
            let needed = || self.members.iter().enumerate().filter(is_needed);
            needed().next().is_some()
                && !partners.iter().any(|partner| needed().all(|(at, _)| partner.has(at)))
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
            for &(.., method) in joins.iter().filter(|(outer, inner, _)| (outer, inner) == (a, b)) {
                let join = left.join_as(right, method)?;
                if join.pathlist().next().is_some() || !self.share_a_constant(left, right) {
                    return Some(join);
                }
            }
        }
        let [first, second] = sides::in_order([left, right]);
        if self.may_gain_by_merging(pair, inputs) {
            return first.join(second);
        }
        let unmerged = without_merging();
        let join = first.join(second)?;
        drop(unmerged);
        // Some equalities can be merged but not hashed. Such a join would be left with a loop that
        // compares all pairs of rows, so it is made again with merging.
        let compares_all_pairs =
            |path: Path| path.rescan().is_some() && path.needless_rescan().is_none();
        let is_one_row = inputs.iter().any(|input| input.is_one_row());
        match !is_one_row && join.plain_paths().next().is_none_or(compares_all_pairs) {
            true => first.join(second),
            false => Some(join),
        }
    }

    fn may_gain_by_merging(&self, pair: [usize; 2], inputs: [Built; 2]) -> bool {
        // With a single outer row, a nested loop reads its inner side once, which no merge join beats.
        if inputs.iter().any(|input| input.is_one_row()) {
            return false;
        }
        let Guide::Model { model, best_cost } = self.guide else { return true };
        let gives_order = self.root.query_pathkeys().next().is_some_and(|key| {
            inputs.iter().all(|input| key.class().relids().overlaps(input.rel.relids()))
        });
        let [left, right] = inputs.map(|input| input.part.map_or(0.0, |part| model.energy(&part)));
        let whole = self.part(model, pair).map(|part| model.energy(&part));
        let step = whole.map_or(f64::INFINITY, |whole| whole - left.max(right));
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
