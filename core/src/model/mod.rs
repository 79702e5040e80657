//! The factored HUBO: the rule that gives any term's coefficient, without the list of terms.
//!
//! The paper's cost polynomial has a term for each join prefix, and a valid assignment activates
//! one term per rank. A [`Part`] sums up a prefix, [`Model::extend`] joins one more relation, and
//! the rise in [`Model::energy`] is that term's coefficient.

mod conditions;
mod disabled;
mod emptiness;
mod hashing;
mod loops;
mod merging;
mod methods;
mod neighbours;
mod no_rescan;
mod part;
mod path_kinds;
mod rules;
mod topology;

pub use disabled::PENALTY;
pub(crate) use emptiness::SURELY_SOME;
pub use emptiness::{Emptiness, LIKELY_EMPTY};
pub use no_rescan::is_risky_rescan;
pub use part::{Change, Input, Part};
pub use path_kinds::{FirstRows, Sorted};

use crate::graph::{Graph, JoinKind, Relation};
use crate::options::CostModel;
use crate::order::Order;
use crate::set::{self, Members, Span};
use conditions::{Conditions, Link};
use methods::Physical;
use neighbours::Neighbours;
use part::{greater, lesser};
use path_kinds::{PATH_KINDS, SERIAL};
use rules::{LEFT, RIGHT, Shape};

/// C_out saturates here, which leaves room to sum any number of prefixes.
const MAX_COUT_ROWS: f64 = 1e300;
/// PostgreSQL's `MAXIMUM_ROWCOUNT`.
const MAX_POSTGRES_ROWS: f64 = 1e100;
/// PostgreSQL rounds all row counts. Above this the model does not, so that prefixes over the
/// same relations agree and can be compared.
const ROUND_BELOW: f64 = 32.0;

/// Far from the floor of one row, where rounding hides nothing.
const MANY_ROWS: f64 = 1e15;

pub struct Model {
    graph: Graph,
    conditions: Conditions,
    neighbours: Neighbours,
    /// `None` under C_out.
    physical: Option<Physical>,
    starts: Vec<Part>,
    /// The relations that have been read, and whether they had rows.
    seen: Vec<(usize, Emptiness)>,
    has_rules: bool,
    /// False around a cycle, where conditions that seem to leave nothing are mostly correlated.
    guesses_empty_joins: bool,
    /// The penalties for disabled scans that every order pays. Only `total` counts them.
    unavoidable: f64,
    may_pay_penalties: bool,
}

impl Model {
    /// A graph without physical costs gets C_out whatever is asked.
    pub fn new(mut graph: Graph, cost_model: CostModel) -> Self {
        let is_physical = cost_model == CostModel::Postgres && graph.has_physical_costs();
        let unavoidable = if is_physical { disabled::remove_unavoidable(&mut graph) } else { 0.0 };
        let mut model = Self {
            conditions: Conditions::new(&graph, is_physical),
            neighbours: Neighbours::new(&graph),
            physical: is_physical.then(|| Physical::new(&graph)),
            starts: Vec::new(),
            seen: Vec::new(),
            has_rules: graph.relations.iter().any(|r| r.special.is_some() || !r.lateral.is_empty()),
            guesses_empty_joins: false,
            unavoidable,
            may_pay_penalties: is_physical && disabled::can_arise(&graph),
            graph,
        };
        model.guesses_empty_joins =
            model.physical.as_ref().is_some_and(|own| own.settings.prefers_empty_first())
                && !model.graph.is_cyclic();
        model.price_scans();
        model
    }

    /// Lets relations that feed one index be crossed. The paper's models have no such joins.
    pub fn allow_shared_lookups(&mut self) {
        if self.physical.is_some() {
            self.neighbours.connect_lookups(&self.graph);
        }
    }

    /// Takes in what a read has shown. Orders that begin with an empty relation become cheaper.
    pub fn observe(&mut self, relation: usize, is_empty: bool) {
        self.seen.push((relation, if is_empty { Emptiness::SEEN } else { Emptiness::UNLIKELY }));
        self.starts[relation] = self.scan(relation as u16, &self.graph.relations[relation]);
    }

    fn price_scans(&mut self) {
        let relations = self.graph.relations.iter().enumerate();
        self.starts =
            relations.map(|(index, relation)| self.scan(index as u16, relation)).collect();
    }

    fn scan(&self, index: u16, relation: &Relation) -> Part {
        let mut part = Part {
            rows: relation.rows.min(MAX_COUT_ROWS),
            unrounded_rows: 0.0,
            width: 0.0,
            cost: path_kinds::serial_only(0.0),
            single: Some(index),
            waiting: relation.special.as_ref().map(|_| index),
            leader_only: false,
            is_one_row: false,
            has_sort_key: false,
            emptiness: Emptiness::UNLIKELY,
        };
        if let (Some(physical), Some(access)) = (&self.physical, &relation.access) {
            part.rows = part.rows.clamp(1.0, MAX_POSTGRES_ROWS);
            part.unrounded_rows = part.rows;
            part.width = access.width;
            part.cost = physical.path_kinds.scan_costs(access);
            part.leader_only = access.leader_only;
            part.has_sort_key = access.has_sort_key;
            part.is_one_row = access.unique_keys.iter().any(Vec::is_empty);
            if physical.settings.prefers_empty_first() {
                part.emptiness = match self.seen.iter().find(|seen| seen.0 == usize::from(index)) {
                    Some(&(_, emptiness)) => emptiness,
                    None if access.may_be_empty => Emptiness::LIKELY,
                    None if part.is_one_row || !access.is_selective => Emptiness::UNLIKELY,
                    None => Emptiness::of(part.rows),
                };
            }
            if physical.path_kinds.sorted() == Sorted::Anyhow {
                physical.sort_midway(&mut part);
            }
        }
        part
    }

    /// Runs `search` with energy meaning the cost of the first rows only. `None` under C_out.
    pub fn for_first_rows<T>(
        &mut self,
        goal: FirstRows,
        search: impl FnOnce(&Self) -> T,
    ) -> Option<T> {
        let whole = std::mem::replace(&mut self.physical.as_mut()?.path_kinds, goal.path_kinds());
        self.price_scans();
        let found = search(self);
        self.physical.as_mut()?.path_kinds = whole;
        self.price_scans();
        Some(found)
    }

    pub fn graph(&self) -> &Graph {
        &self.graph
    }

    pub fn size(&self) -> usize {
        self.starts.len()
    }

    pub fn cost_model(&self) -> CostModel {
        if self.physical.is_some() { CostModel::Postgres } else { CostModel::Cout }
    }

    /// Whether any relation is tied down by an outer, semi or anti join, or by LATERAL.
    pub fn has_ordering_rules(&self) -> bool {
        self.has_rules
    }

    /// The bitset of relations that joining `relation` to is no cross product.
    #[inline]
    pub fn neighbours(&self, relation: usize) -> &[u64] {
        self.neighbours.of(relation)
    }

    /// One relation on its own.
    #[inline]
    pub fn start(&self, relation: usize) -> &Part {
        &self.starts[relation]
    }

    /// Joins `relation` to a prefix. `None` if a rule forbids it; cross products are allowed.
    #[inline]
    pub fn extend<M: Members + ?Sized>(
        &self,
        part: &Part,
        members: &M,
        relation: usize,
    ) -> Option<Part> {
        let right = Input { part: self.start(relation), members: &relation };
        self.join(Input { part, members }, right, &[relation])
    }

    /// Joins two disjoint spans of `sequence`.
    pub fn join_spans(
        &self,
        sequence: &[usize],
        left: Input<Span>,
        right: Input<Span>,
    ) -> Option<Part> {
        let is_left_larger = left.members.size() >= right.members.size();
        let (large, small) = if is_left_larger { (left, right) } else { (right, left) };
        let relations = &sequence[small.members.start..small.members.end];
        self.join(large, small, relations)
    }

    /// Joins two disjoint parts, as `make_join_rel` does. `None` if a rule forbids it.
    /// `right_relations` lists the members of `right`, which should be the smaller input.
    #[inline]
    pub fn join<L: Members + ?Sized, R: Members + ?Sized>(
        &self,
        left: Input<L>,
        right: Input<R>,
        right_relations: &[usize],
    ) -> Option<Part> {
        let shape = if self.has_rules { self.legal_shape(&left, &right)? } else { Shape::INNER };
        let mut link =
            self.conditions.link(&self.graph, left.members, right.members, right_relations);
        // PostgreSQL would size this cross product as a semi join, far too low.
        if shape.must_deduplicate && link.conditions == 0 && self.physical.is_some() {
            return None;
        }
        if matches!(shape.kind, JoinKind::Inner | JoinKind::Semi) {
            link.selectivity *= link.afterwards;
            link.afterwards = 1.0;
        }

        let rows = join_size(&shape, &link, [left.part.rows, right.part.rows]);
        let mut joined = Part {
            rows: lesser(MAX_COUT_ROWS, rows),
            unrounded_rows: 0.0,
            width: left.part.width + right.part.width - link.spent_width,
            cost: path_kinds::serial_only(0.0),
            single: None,
            waiting: shape.waiting,
            leader_only: left.part.leader_only || right.part.leader_only,
            is_one_row: false,
            has_sort_key: left.part.has_sort_key || right.part.has_sort_key,
            emptiness: Emptiness::UNLIKELY,
        };
        if let Some(physical) = &self.physical {
            joined.rows = clamp_rows(rows);
            joined.is_one_row = keeps_one_row(physical, &shape, &link, [left.part, right.part]);
            joined.unrounded_rows = lesser(
                MAX_POSTGRES_ROWS,
                join_size(&shape, &link, [left.part.unrounded_rows, right.part.unrounded_rows]),
            );
            let inputs = [left.part, right.part];
            if physical.settings.prefers_empty_first() {
                joined.emptiness = match self.guesses_empty_joins {
                    true => emptiness::of_join(&shape, inputs, joined.unrounded_rows),
                    false => emptiness::of_inputs(&shape, inputs),
                };
            }
            physical.price(&shape, &link, left, right, &mut joined);
            // A penalty must stay whole, and a plan that streams reads its sides together.
            if joined.emptiness > Emptiness::UNLIKELY
                && !self.may_pay_penalties
                && !physical.path_kinds.is_for_first_rows()
            {
                emptiness::discount(&shape, inputs, &mut joined);
            }
        } else {
            joined.cost[SERIAL] = left.part.cout() + right.part.cout();
        }
        (joined.least_cost() < f64::INFINITY).then_some(joined)
    }

    /// Makes `join` give the rows that `rows` returns for its estimate. Any join that holds all its
    /// relations changes by the same factor, so smaller joins must be calibrated first.
    pub fn calibrate(&mut self, join: &Order, rows: impl FnOnce(f64) -> f64) {
        if let Some(part) = self.evaluate(join) {
            let (estimate, wanted) = (part.unrounded_rows, rows(part.rows));
            // No factor mends an estimate of zero.
            if wanted != part.rows && estimate > 0.0 {
                self.conditions.add_correction(join.sequence(), wanted / estimate);
            }
        }
    }

    pub fn is_calibrated(&self) -> bool {
        self.conditions.has_corrections()
    }

    /// The sum of a prefix's coefficients. It never falls as the prefix grows.
    #[inline]
    pub fn energy(&self, prefix: &Part) -> f64 {
        if self.physical.is_some() { prefix.least_cost() } else { prefix.cout() }
    }

    /// Energy, and a guess at what carrying the part's rows through `joins` more joins costs.
    /// Energy alone favours parts that put off the work.
    #[inline]
    pub fn outlook(&self, part: &Part, joins: usize) -> f64 {
        let row_cost = self.physical.as_ref().map_or(0.0, Physical::typical_row_cost);
        self.energy(part) + part.rows * row_cost * joins as f64
    }

    /// The coefficient of the term that extends `prefix` to `next`.
    pub fn coefficient(&self, prefix: &Part, next: &Part, is_last: bool) -> f64 {
        if self.physical.is_none() {
            return next.rows;
        }
        let before = if prefix.single.is_some() { 0.0 } else { self.energy(prefix) };
        greater(0.0, if is_last { self.total(next) } else { self.energy(next) } - before)
    }

    /// How joining `relation` to a stream of `rows` rows of `partner` acts on each row: the rows it
    /// becomes, and what it costs. Ordering rules are taken as met.
    pub fn per_row_effect(&self, partner: usize, relation: usize, rows: f64) -> Option<(f64, f64)> {
        let members = set::of(self.size(), self.prerequisites(relation).chain([partner]));
        let cost = [0.0; PATH_KINDS];
        let stream = |rows| Part {
            rows,
            unrounded_rows: rows,
            cost,
            single: None,
            waiting: None,
            is_one_row: false,
            ..*self.start(partner)
        };
        let next = self.extend(&stream(rows), &members[..], relation)?;
        let Some(_) = self.physical else { return Some((next.rows / rows, next.rows / rows)) };
        let wide = self.extend(&stream(MANY_ROWS), &members[..], relation)?;
        Some((wide.rows / MANY_ROWS, self.without_penalties(self.energy(&next)) / rows))
    }

    /// Whether an order may begin with `relation` and go on with any of its neighbours.
    pub fn can_lead(&self, relation: usize) -> bool {
        let keeps_order =
            self.physical.as_ref().is_none_or(|p| p.path_kinds.can_lead(self.start(relation)));
        keeps_order && self.prerequisites(relation).next().is_none()
    }

    /// The energy of a part that holds every relation.
    pub fn total(&self, whole: &Part) -> f64 {
        match self.physical {
            Some(_) => self.objective(whole) + self.unavoidable,
            None => whole.cout(),
        }
    }

    /// What solvers minimise: `total`, less what all orders share. That can be large enough to
    /// round every difference between orders away.
    #[inline]
    pub fn objective(&self, whole: &Part) -> f64 {
        match &self.physical {
            Some(physical) => physical.finish(whole),
            None if self.has_rules => whole.cout(),
            None => whole.cost[SERIAL],
        }
    }

    /// The part of an objective that is work, and so what a share of it should be taken of.
    #[inline]
    pub fn without_penalties(&self, objective: f64) -> f64 {
        if self.may_pay_penalties { objective % PENALTY } else { objective }
    }

    /// `objective` with its work multiplied by `factor`.
    #[inline]
    pub fn scaled(&self, objective: f64, factor: f64) -> f64 {
        objective + self.without_penalties(objective) * (factor - 1.0)
    }

    /// Whether an order with this objective has a disabled node.
    pub fn has_penalty(&self, objective: f64) -> bool {
        self.unavoidable > 0.0 || self.without_penalties(objective) < objective
    }

    /// About the most that a better order could save: all but one read of each relation.
    /// C_out has no unit of time, so there it is infinite.
    pub fn possible_gain(&self, objective: f64) -> f64 {
        if self.physical.is_none() {
            return f64::INFINITY;
        }
        let cheapest_read = |(relation, start): (&Relation, &Part)| {
            let lookups = relation.access.iter().flat_map(|access| &access.lookups);
            lookups.map(|lookup| lookup.scan.cost).fold(start.least_cost(), lesser)
        };
        let reads: f64 = self.graph.relations.iter().zip(&self.starts).map(cheapest_read).sum();
        greater(0.0, objective - reads)
    }

    /// Prices any tree over distinct relations. `None` if a rule forbids one of its joins.
    pub fn evaluate(&self, order: &Order) -> Option<Part> {
        let sequence = order.sequence();
        let mut position_of = vec![usize::MAX / 2; self.size()];
        for (position, &relation) in sequence.iter().enumerate() {
            position_of[relation] = position;
        }
        let span = |start, end| Span { position_of: &position_of, start, end };
        let (whole, _) = order.try_fold(
            &mut |&r| Some((*self.start(r), span(position_of[r], position_of[r] + 1))),
            &mut |(left, left_span), (right, right_span)| {
                let left = Input { part: &left, members: &left_span };
                let right = Input { part: &right, members: &right_span };
                let joined = self.join_spans(&sequence, left, right)?;
                Some((joined, span(left_span.start, right_span.end)))
            },
        )?;
        Some(whole)
    }

    /// The rows of each prefix of a legal order, without any floor or hedge.
    pub fn sizes(&self, sequence: &[usize]) -> Vec<f64> {
        let position_of = set::positions(sequence);
        let mut part = *self.start(sequence[0]);
        let mut sizes = vec![part.rows];
        for (end, &relation) in sequence.iter().enumerate().skip(1) {
            let members = Span { position_of: &position_of, start: 0, end };
            let wide =
                Part { rows: MANY_ROWS, unrounded_rows: MANY_ROWS, is_one_row: false, ..part };
            let Some(next) = self.extend(&wide, &members, relation) else { break };
            sizes.push(sizes[end - 1] * next.rows / MANY_ROWS);
            part = next;
        }
        sizes
    }

    /// Whether f64 held every step of this order: no row count out of range, and no
    /// coefficient too small to change the sum.
    pub fn resolves(&self, sequence: &[usize]) -> bool {
        let position_of = set::positions(sequence);
        let limit = if self.physical.is_some() { MAX_POSTGRES_ROWS } else { MAX_COUT_ROWS };
        let mut part = *self.start(sequence[0]);
        let mut smallest = f64::INFINITY;
        for (end, &relation) in sequence.iter().enumerate().skip(1) {
            let members = Span { position_of: &position_of, start: 0, end };
            let Some(next) = self.extend(&part, &members, relation) else { return false };
            let underflowed =
                !next.rows.is_normal() && part.rows > 0.0 && self.start(relation).rows > 0.0;
            if next.rows >= limit || (underflowed && !self.has_rules) {
                return false;
            }
            if end == 1 {
                smallest = self.energy(&next);
            }
            part = next;
        }
        smallest == 0.0 || smallest > self.objective(&part) * f64::EPSILON
    }

    /// What sorting the result would cost, or 0 under C_out.
    pub fn sort_cost(&self, whole: &Part) -> f64 {
        self.physical.as_ref().map_or(0.0, |physical| physical.sort(whole.rows, whole.width))
    }
}

/// The paper's equation 1, with the rules of `calc_joinrel_size_estimate` for other join kinds.
#[inline]
fn join_size(shape: &Shape, link: &Link, inputs: [f64; 2]) -> f64 {
    let (preserved, other) = (inputs[1 - shape.special_side], inputs[shape.special_side]);
    let pairs = preserved * (other * link.selectivity);
    match shape.kind {
        JoinKind::Inner => pairs,
        JoinKind::Left => greater(pairs, preserved) * link.afterwards,
        JoinKind::Full => greater(pairs, greater(preserved, other)) * link.afterwards,
        JoinKind::Semi => preserved * shape.matched_share(link),
        JoinKind::Anti => preserved * (1.0 - shape.matched_share(link)) * link.afterwards,
    }
}

/// PostgreSQL's `clamp_row_est`.
#[inline]
fn clamp_rows(rows: f64) -> f64 {
    if rows < ROUND_BELOW {
        f64::from((rows + 0.5) as u32).max(1.0)
    } else {
        lesser(MAX_POSTGRES_ROWS, rows)
    }
}

/// Whether one input has at most one row, and the join cannot multiply it.
#[inline]
fn keeps_one_row(physical: &Physical, shape: &Shape, link: &Link, inputs: [&Part; 2]) -> bool {
    let keeps = |own: usize, other: usize| {
        inputs[own].is_one_row
            && (inputs[other].is_one_row || physical.is_unique(inputs[other], link.columns[other]))
    };
    let preserved = 1 - shape.special_side;
    match shape.kind {
        JoinKind::Inner => keeps(LEFT, RIGHT) || keeps(RIGHT, LEFT),
        JoinKind::Left => keeps(preserved, shape.special_side),
        JoinKind::Semi | JoinKind::Anti => inputs[preserved].is_one_row,
        JoinKind::Full => false,
    }
}
