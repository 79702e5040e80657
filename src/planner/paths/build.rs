//! Has PostgreSQL build a graph of joins, from small to large like `standard_join_search`.
//!
//! `add_path` judges between the ways to make a join, and frees the paths that lose. So each join is finished
//! before another is built over it.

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
use crate::planner::paths::thinning::thin_parameterized_paths;
use qjoin_core::model::{Input, Model, Part};
use qjoin_core::{Order, search, set};

/// No merge join is costed for a join that adds at most this cost. Costing one takes long, because it reads the
/// ends of indexes, and it cannot save more than the join adds. The value is a judgement: a lower one slows the
/// planning of short queries, and a higher one lets them miss a merge join that matters.
const NEGLIGIBLE_COST: f64 = 50.0;
/// Nor is one costed for a join that adds at most this share of the whole plan's cost. This is the most that a
/// plan can lose at one join, and is well within the error of the estimates. A lower share would have large
/// searches cost merge joins that make no difference to them.
const NEGLIGIBLE_SHARE: f64 = 0.05;

/// A join whose sides and method a user or a pin has written down.
pub struct FixedJoin {
    /// The outer side, as a bitset of members.
    pub outer: Vec<u64>,
    /// The inner side, likewise.
    pub inner: Vec<u64>,
    pub method: Method,
}

/// What decides how each join runs, besides PostgreSQL's costing.
#[derive(Clone, Copy)]
pub enum Guide<'a> {
    /// The order is written down, and these of its joins have a method too.
    Fixed(&'a [FixedJoin]),
    /// The model says which row estimates not to trust, and which joins cost too little to matter.
    Model {
        model: &'a Model,
        /// What the best order costs in that model.
        best_cost: f64,
    },
    None,
}

/// Calls one of the methods that a hedge has for a join.
type Stage = fn(&dyn Hedge, &mut BuiltJoin) -> bool;

/// The state of `build`. A `node` is a position in `dag.nodes`, and a `pair` is the two nodes that a join is
/// made from.
struct Builder<'a> {
    root: Root,
    guide: Guide<'a>,
    hedges: &'a Hedges,
    rules: ModelRules,
    dag: &'a mut Dag,
    members: &'a [Rel],
    /// The finished relation of each node. `None` before its turn, and if PostgreSQL has refused it.
    built: Vec<Option<Built>>,
    forecast: Forecast,
}

/// Builds the one order that was written down, or that is obvious. `None` if PostgreSQL refuses it.
pub fn build_order(
    order: &Order,
    members: &[Member],
    guide: Guide,
    hedges: &Hedges,
) -> Option<Joined> {
    let mut dag = Dag::of(order);
    let rel = build(&mut dag, &Member::rels(members), guide, hedges)?;
    let choice = match guide {
        Guide::Fixed(_) => Choice::Written,
        Guide::Model { .. } | Guide::None => Choice::Obvious { is_one_row: false },
    };
    Some(Joined { rel, members: members.to_vec(), dag, candidates: 1, choice })
}

/// Builds every join of `dag` that PostgreSQL accepts, drops the others from it, and returns the join of all
/// the `members`. If no order reaches the top, it returns `None` and leaves the planner as it was.
pub fn build(dag: &mut Dag, members: &[Rel], guide: Guide, hedges: &Hedges) -> Option<Rel> {
    let root = members[0].root();
    let checkpoint = root.checkpoint();

    // The first nodes are the members, whose paths are there already.
    let mut built = vec![None; dag.nodes.len()];
    let mut forecast = Forecast::default();
    for (member, &rel) in members.iter().enumerate() {
        let part = match guide {
            Guide::Model { model, .. } => Some(*model.start(member)),
            Guide::Fixed(_) | Guide::None => None,
        };
        let input = Built { rel, part };
        forecast.note(input);
        built[member] = Some(input);
    }

    let rules = hedges.model_rules();
    let mut builder = Builder { root, guide, hedges, rules, dag, members, built, forecast };
    for node in builder.dag.joins_by_size() {
        builder.built[node] = builder.build_node(node);
    }

    if let Some(top) = builder.built[builder.dag.top]
        && top.rel.is_self_contained()
    {
        return Some(top.rel);
    }
    root.roll_back(&checkpoint);
    None
}

impl Builder<'_> {
    /// Makes the paths of one join, lets the hedges act on them, and finishes it. Every smaller node must
    /// have had its turn. `None` if the join is illegal, or is left without a path.
    fn build_node(&mut self, node: usize) -> Option<Built> {
        let rel = self.make_paths(node)?;
        let pairs = &self.dag.nodes[node].inputs;
        let inputs: Vec<_> = pairs.iter().filter_map(|&pair| self.inputs(pair)).collect();

        self.let_hedges_choose_paths(node, rel, &inputs);
        let part = self.part_of_node(node);
        self.forecast.note(Built { rel, part });
        thin_parameterized_paths(self.dag, self.members, node, rel);

        // A join without workers gets no Gather. Only the top one also loses its partial paths, since the joins
        // above any other may have enough work for the workers.
        let is_serial =
            self.run_hedges(node, rel, &inputs, |hedge, join| hedge.withholds_workers(join));
        if is_serial && node == self.dag.top {
            let partial_paths: Vec<_> = rel.partial_pathlist().collect();
            rel.take_paths(|path| partial_paths.contains(&path));
        }
        let may_gather = !is_serial;
        let is_finished = rel.finish(may_gather);
        if !is_finished {
            return None;
        }

        // A calibrated model knows rows that an earlier run has seen. The joins above are costed from those.
        if let Guide::Model { model, .. } = self.guide
            && let Some(part) = part
            && model.is_calibrated()
        {
            rel.set_rows(part.rows);
        }
        self.run_hedges(node, rel, &inputs, |hedge, join| hedge.after_join(join));
        Some(Built { rel, part })
    }

    /// Lets the hedges drop and add paths of a join that is not finished yet.
    fn let_hedges_choose_paths(&mut self, node: usize, rel: Rel, inputs: &[[Built; 2]]) {
        // A hedge that rules out a nested loop falls back on a hash join.
        if !guc::cost_settings().enable_hashjoin {
            return;
        }
        // A hedge may make the join again, and should then cost no merge join that `join_by_cost` left out.
        let mut pairs = self.dag.nodes[node].inputs.iter().zip(inputs);
        let may_merge = pairs.any(|(&pair, &inputs)| self.may_gain_by_merging(pair, inputs));
        let _merging_off = if may_merge { None } else { Some(without_merging()) };
        self.run_hedges(node, rel, inputs, |hedge, join| hedge.choose_paths(join));
    }

    /// Runs one stage of the hedges on a join, and returns whether any of them acted.
    fn run_hedges(&mut self, node: usize, rel: Rel, inputs: &[[Built; 2]], stage: Stage) -> bool {
        let mut join = BuiltJoin {
            rel,
            inputs,
            is_top: node == self.dag.top,
            sorts_midway: self.dag.sorts_midway,
            rules: self.rules,
            forecast: &mut self.forecast,
            offers: &self.hedges.offers,
        };
        self.hedges.apply(|hedge| stage(hedge, &mut join))
    }

    /// Joins each of the node's pairs, and leaves the node only those that PostgreSQL accepts. Returns the
    /// unfinished join relation, unless it accepts none.
    fn make_paths(&mut self, node: usize) -> Option<Rel> {
        let pairs = std::mem::take(&mut self.dag.nodes[node].inputs);
        let mut first_rel = None;
        let mut accepted = Vec::new();
        for pair in pairs {
            check_for_interrupts();
            let Some(rel) = self.join(pair) else {
                continue;
            };
            if !has_path(rel) {
                continue;
            }
            if first_rel.is_none() {
                first_rel = Some(rel);
            }
            // Outer joins that commute can make two relations of the same members. The node is the first.
            if first_rel == Some(rel) {
                accepted.push(pair);
            }
        }
        self.dag.nodes[node].inputs = accepted;
        first_rel
    }

    /// The finished relations of a pair. `None` if PostgreSQL has refused either.
    fn inputs(&self, [left, right]: [usize; 2]) -> Option<[Built; 2]> {
        Some([self.built[left]?, self.built[right]?])
    }

    /// Adds the paths for one pair to its join relation, by the written method if there is one. Returns `None`
    /// if the join is illegal. If the written method is impossible, the result has no path.
    fn join(&self, pair: [usize; 2]) -> Option<Rel> {
        let inputs = self.inputs(pair)?;
        if let Guide::Fixed(fixed_joins) = self.guide {
            let [outer, inner] = inputs.map(|input| input.rel);
            let [outer_members, inner_members] = pair.map(|input| &self.dag.nodes[input].members);
            for fixed in fixed_joins {
                if fixed.outer != *outer_members || fixed.inner != *inner_members {
                    continue;
                }
                let join = outer.join_as(inner, fixed.method)?;
                // `IN (7)` where the pin had `IN (1, 2)` can turn the join's condition into a filter on each
                // side. That leaves nothing to hash, merge or look up. The order still holds, so in that one
                // case the method is given up.
                if has_path(join) || !self.share_a_constant(outer, inner) {
                    return Some(join);
                }
            }
        }
        self.join_by_cost(pair, inputs)
    }

    /// Joins a pair by whatever sides and methods PostgreSQL finds cheapest. To plan faster, it leaves out
    /// merge joins where they have little to gain.
    fn join_by_cost(&self, pair: [usize; 2], inputs: [Built; 2]) -> Option<Rel> {
        let [first, second] = sides::in_order(inputs.map(|input| input.rel));
        if self.may_gain_by_merging(pair, inputs) {
            return first.join(second);
        }
        let join = {
            let _merging_off = without_merging();
            first.join(second)?
        };

        // Some equalities can be merged but not hashed. Such a join would be left with a loop that
        // compares all pairs of rows, so it is made again with merging.
        let has_one_row_input = inputs.iter().any(|input| input.is_one_row());
        if !has_one_row_input && lacks_a_fast_path(join) {
            return first.join(second);
        }
        Some(join)
    }

    /// Whether a merge join of a pair could gain enough to be worth the time that costing it takes.
    fn may_gain_by_merging(&self, pair: [usize; 2], inputs: [Built; 2]) -> bool {
        // With a single outer row, a nested loop reads its inner side once, which no merge join beats.
        if inputs.iter().any(|input| input.is_one_row()) {
            return false;
        }
        // Only a model tells beforehand what the join costs.
        let Guide::Model { model, best_cost } = self.guide else {
            return true;
        };

        // A merge join on the query's first sort key may also save the final sort.
        if let Some(sort_key) = self.root.query_pathkeys().next()
            && inputs.iter().all(|input| sort_key.class().relids().overlaps(input.rel.relids()))
        {
            return true;
        }

        let [left_cost, right_cost] =
            inputs.map(|input| input.part.map_or(0.0, |part| model.energy(&part)));
        let added_cost = match self.part_of_pair(model, pair) {
            Some(join) => model.energy(&join) - left_cost.max(right_cost),
            None => f64::INFINITY,
        };
        added_cost > NEGLIGIBLE_COST.max(NEGLIGIBLE_SHARE * best_cost)
    }

    /// Whether an equivalence class makes a column of each relation equal to the same constant.
    fn share_a_constant(&self, left: Rel, right: Rel) -> bool {
        self.root.classes().any(|class| {
            class.has_constant()
                && class.relids().overlaps(left.relids())
                && class.relids().overlaps(right.relids())
        })
    }

    /// The model's view of a join, if there is a model. Like PostgreSQL's row estimate, it comes from the first
    /// pair that builds the join, so the node must have one.
    fn part_of_node(&self, node: usize) -> Option<Part> {
        let Guide::Model { model, .. } = self.guide else {
            return None;
        };
        let pairs = &self.dag.nodes[node].inputs;
        let mut part = self.part_of_pair(model, pairs[0])?;

        // The join is empty if any way to it meets an empty input.
        for &pair in &pairs[1..] {
            if let Some(other) = self.part_of_pair(model, pair) {
                part.emptiness = part.emptiness.max(other.emptiness);
            }
        }
        // A plan for a LIMIT counts on finding rows, so there the ways that were not built count too.
        if node == self.dag.top && rows_wanted(self.root).is_some() {
            part.emptiness = part.emptiness.max(search::emptiness(model));
        }
        Some(part)
    }

    /// The model's view of the join of one pair. `None` if the model's rules forbid it, or one of its inputs.
    fn part_of_pair(&self, model: &Model, pair: [usize; 2]) -> Option<Part> {
        let [left, right] = self.inputs(pair)?;
        let [left_members, right_members] =
            pair.map(|input| self.dag.nodes[input].members.as_slice());
        let right_relations: Vec<_> = set::iter(right_members.iter().copied()).collect();
        model.join(
            Input { part: &left.part?, members: left_members },
            Input { part: &right.part?, members: right_members },
            &right_relations,
        )
    }
}

fn has_path(rel: Rel) -> bool {
    rel.pathlist().next().is_some()
}

/// Whether a join has no unparameterized path, or the cheapest is a nested loop that compares all pairs of rows
/// for want of a clause to hash.
fn lacks_a_fast_path(join: Rel) -> bool {
    let Some(cheapest) = join.plain_paths().next() else {
        return true;
    };
    cheapest.rescan().is_some() && cheapest.needless_rescan().is_none()
}
