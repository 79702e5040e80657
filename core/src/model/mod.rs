//! The factored HUBO: the rule that gives any term's coefficient, without the list of terms.
//!
//! The paper's cost polynomial has a term for each join prefix, and a valid assignment activates
//! one term per rank. A [`Part`] sums up a prefix, [`Model::extend`] joins one more relation, and
//! the rise in [`Model::energy`] is that term's coefficient.

mod conditions;
mod methods;
mod rules;
mod tracks;

use crate::graph::{Graph, JoinKind};
use crate::options::CostModel;
use crate::order::Order;
use crate::set::{self, Members, Span};
use conditions::{Conditions, Link};
use methods::Physical;
pub use tracks::FirstRows;
use tracks::{SERIAL, TRACKS};

/// C_out saturates here, which leaves room to sum any number of prefixes.
const MAX_COUT_ROWS: f64 = 1e300;
/// PostgreSQL's `MAXIMUM_ROWCOUNT`.
const MAX_POSTGRES_ROWS: f64 = 1e100;
/// PostgreSQL rounds all row counts. Above this the model does not, so that prefixes over the
/// same relations agree and can be compared.
const ROUND_BELOW: f64 = 32.0;
/// Row counts this close differ only by the order of multiplication.
const ROWS_TOLERANCE: f64 = 1e-12;

/// What the model must remember of some joined relations to price later joins.
#[derive(Clone, Copy, Debug)]
pub struct Part {
    pub rows: f64,
    width: f64,
    /// The cheapest cost on each track. Under C_out, the sizes of all joins below this one.
    cost: [f64; TRACKS],
    /// The relation, if there is only one.
    single: Option<u16>,
    /// A relation whose special join still waits for its left-hand side.
    waiting: Option<u16>,
    leader_only: bool,
}

impl Part {
    /// Whether every way to go on from `other`, over the same relations, is as cheap from here.
    #[inline]
    pub fn dominates(&self, other: &Part) -> bool {
        self.can_replace(other) && (0..TRACKS).all(|t| self.cost[t] <= other.cost[t])
    }

    #[inline]
    fn can_replace(&self, other: &Part) -> bool {
        self.waiting == other.waiting && self.rows <= other.rows * (1.0 + ROWS_TOLERANCE)
    }

    /// Bounds on how the energy of a whole order changes if this part replaces `old` in it.
    #[inline]
    pub fn change_from(&self, old: &Part) -> (f64, f64) {
        let (mut least, mut most) = (f64::INFINITY, f64::NEG_INFINITY);
        for (new, old) in self.cost.iter().zip(&old.cost) {
            // A track that is closed in both gives NaN, which `min` and `max` pass over.
            least = least.min(new - old);
            most = most.max(new - old);
        }
        (
            if old.can_replace(self) { least } else { f64::NEG_INFINITY },
            if self.can_replace(old) { most } else { f64::INFINITY },
        )
    }

    /// Whether a special join in it still lacks its left-hand side.
    pub fn is_waiting(&self) -> bool {
        self.waiting.is_some()
    }

    #[inline]
    pub fn add_cost(&mut self, cost: f64) {
        self.cost.iter_mut().for_each(|each| *each += cost);
    }

    #[inline]
    fn least_cost(&self) -> f64 {
        self.cost.into_iter().fold(f64::INFINITY, lesser)
    }

    /// The paper's C_out: the sizes of all its joins.
    #[inline]
    fn cout(&self) -> f64 {
        self.cost[SERIAL] + if self.single.is_some() { 0.0 } else { self.rows }
    }
}

/// `f64::min` as one instruction. A NaN in `candidate` loses.
#[inline]
fn lesser(best: f64, candidate: f64) -> f64 {
    if candidate < best { candidate } else { best }
}

#[inline]
fn greater(best: f64, candidate: f64) -> f64 {
    if candidate > best { candidate } else { best }
}

/// One input of a join.
struct Input<'a, M: ?Sized> {
    part: &'a Part,
    members: &'a M,
}

pub struct Model {
    graph: Graph,
    conditions: Conditions,
    /// `None` under C_out.
    physical: Option<Physical>,
    starts: Vec<Part>,
    has_rules: bool,
}

impl Model {
    /// A graph without physical costs gets C_out whatever is asked.
    pub fn new(graph: Graph, cost_model: CostModel) -> Self {
        let is_physical = cost_model == CostModel::Postgres && graph.has_physical_costs();
        let mut model = Self {
            conditions: Conditions::new(&graph, is_physical),
            physical: is_physical.then(|| Physical::new(&graph)),
            starts: Vec::new(),
            has_rules: graph.relations.iter().any(|r| r.special.is_some() || !r.lateral.is_empty()),
            graph,
        };
        model.price_scans();
        model
    }

    fn price_scans(&mut self) {
        let start = |(index, relation): (usize, &crate::graph::Relation)| {
            let mut part = Part {
                rows: relation.rows.min(MAX_COUT_ROWS),
                width: 0.0,
                cost: tracks::serial_only(0.0),
                single: Some(index as u16),
                waiting: relation.special.as_ref().map(|_| index as u16),
                leader_only: false,
            };
            if let (Some(physical), Some(access)) = (&self.physical, &relation.access) {
                part.rows = part.rows.clamp(1.0, MAX_POSTGRES_ROWS);
                part.width = access.width;
                part.cost = physical.tracks.scan_costs(access);
                part.leader_only = access.leader_only;
            }
            part
        };
        self.starts = self.graph.relations.iter().enumerate().map(start).collect();
    }

    /// Runs `search` with energy meaning the cost of the first rows only. `None` under C_out.
    pub fn for_first_rows<T>(
        &mut self,
        goal: FirstRows,
        search: impl FnOnce(&Self) -> T,
    ) -> Option<T> {
        let whole = std::mem::replace(&mut self.physical.as_mut()?.tracks, goal.tracks());
        self.price_scans();
        let found = search(self);
        self.physical.as_mut()?.tracks = whole;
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
        self.conditions.neighbours(relation)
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
        left: (&Part, &Span),
        right: (&Part, &Span),
    ) -> Option<Part> {
        let size = |span: &Span| span.end - span.start;
        let (large, small) =
            if size(left.1) >= size(right.1) { (left, right) } else { (right, left) };
        self.join(
            Input { part: large.0, members: large.1 },
            Input { part: small.0, members: small.1 },
            &sequence[small.1.start..small.1.end],
        )
    }

    #[inline]
    fn join<L: Members + ?Sized, R: Members>(
        &self,
        left: Input<L>,
        right: Input<R>,
        right_relations: &[usize],
    ) -> Option<Part> {
        let shape =
            if self.has_rules { self.legal_shape(&left, &right)? } else { rules::Shape::INNER };
        let mut link =
            self.conditions.link(&self.graph, left.members, right.members, right_relations);
        if matches!(shape.kind, JoinKind::Inner | JoinKind::Semi) {
            link.selectivity *= std::mem::replace(&mut link.afterwards, 1.0);
        }
        let mut joined = Part {
            rows: self.rows(&shape, &link, [left.part.rows, right.part.rows]),
            width: left.part.width + right.part.width - link.spent_width,
            cost: tracks::serial_only(0.0),
            single: None,
            waiting: shape.waiting,
            leader_only: left.part.leader_only || right.part.leader_only,
        };
        match &self.physical {
            Some(physical) => physical.price(&shape, &link, left, right, &mut joined),
            None => joined.cost[SERIAL] = left.part.cout() + right.part.cout(),
        }
        (joined.least_cost() < f64::INFINITY).then_some(joined)
    }

    /// The paper's equation 1, with PostgreSQL's rules for the other join kinds.
    #[inline]
    fn rows(&self, shape: &rules::Shape, link: &Link, inputs: [f64; 2]) -> f64 {
        let (preserved, other) = (inputs[1 - shape.special_side], inputs[shape.special_side]);
        let pairs = preserved * (other * link.selectivity);
        let rows = match shape.kind {
            JoinKind::Inner => pairs,
            JoinKind::Left => greater(pairs, preserved) * link.afterwards,
            JoinKind::Full => greater(pairs, greater(preserved, other)) * link.afterwards,
            JoinKind::Semi => preserved * shape.matched_share(link),
            JoinKind::Anti => preserved * (1.0 - shape.matched_share(link)) * link.afterwards,
        };
        if self.physical.is_none() {
            lesser(MAX_COUT_ROWS, rows)
        } else if rows < ROUND_BELOW {
            f64::from((rows + 0.5) as u32).max(1.0)
        } else {
            lesser(MAX_POSTGRES_ROWS, rows)
        }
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
        let mut members = set::empty(self.size());
        self.prerequisites(relation).chain([partner]).for_each(|r| set::insert(&mut members, r));
        let cost = [0.0; TRACKS];
        let stream = Part { rows, cost, single: None, waiting: None, ..*self.start(partner) };
        let next = self.extend(&stream, &members[..], relation)?;
        let Some(_) = self.physical else { return Some((next.rows / rows, next.rows / rows)) };
        // Far from the floor of one row, where rounding hides nothing.
        let wide = self.extend(&Part { rows: 1e15, ..stream }, &members[..], relation)?;
        Some((wide.rows / 1e15, self.energy(&next) / rows))
    }

    /// Whether an order may begin with `relation` and go on with any of its neighbours.
    pub fn can_lead(&self, relation: usize) -> bool {
        let keeps_order =
            self.physical.as_ref().is_none_or(|p| p.tracks.can_lead(self.start(relation)));
        keeps_order && self.prerequisites(relation).next().is_none()
    }

    /// The energy of a part that holds every relation.
    #[inline]
    pub fn total(&self, whole: &Part) -> f64 {
        match &self.physical {
            Some(physical) => physical.tracks.finish(whole, &physical.settings),
            None => whole.cout(),
        }
    }

    /// What solvers minimise: `total`, less the result's size where all orders share it.
    /// That size can be large enough to round every difference between orders away.
    #[inline]
    pub fn objective(&self, whole: &Part) -> f64 {
        match self.physical.is_none() && !self.has_rules {
            true => whole.cost[SERIAL],
            false => self.total(whole),
        }
    }

    /// Prices any tree over distinct relations. `None` if a rule forbids one of its joins.
    pub fn evaluate(&self, order: &Order) -> Option<Part> {
        let sequence = order.sequence();
        let mut position_of = vec![usize::MAX / 2; self.size()];
        sequence.iter().enumerate().for_each(|(at, &relation)| position_of[relation] = at);
        let span = |start, end| Span { position_of: &position_of, start, end };
        let folded = order.try_fold(
            &mut |&r| Some((*self.start(r), span(position_of[r], position_of[r] + 1))),
            &mut |left, right| {
                let part = self.join_spans(&sequence, (&left.0, &left.1), (&right.0, &right.1))?;
                Some((part, span(left.1.start, right.1.end)))
            },
        );
        folded.map(|(part, _)| part)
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
