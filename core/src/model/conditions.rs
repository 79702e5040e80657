//! Which conditions apply when two parts are joined, and how selective they are together.

use super::part::{greater, lesser};
use crate::graph::{Class, ClassMember, Column, Filter, Graph};
use crate::set::Members;

/// A member's largest selectivity is with a member that has few distinct values, so a large class
/// need not compare all pairs.
const PARTNERS_COMPARED: usize = 16;

/// All the conditions between two parts. Arrays hold the left part's value, then the right's.
pub(super) struct Link {
    pub selectivity: f64,
    /// Selectivity of the conditions that an outer join applies after adding its NULL rows.
    pub afterwards: f64,
    pub conditions: u16,
    /// How many of the conditions can be hashed or merged.
    pub equalities: u16,
    /// What the other conditions cost for one pair of rows.
    pub other_cost: f64,
    /// What the equated expressions cost for one row.
    pub key_cost: [f64; 2],
    pub spent_width: f64,
    pub bucket: [f64; 2],
    /// The equated columns, as `column_bit`s.
    pub columns: [u64; 2],
    pub sorted_cost: [f64; 2],
}

/// Column numbers past 63 share bits, which at worst makes a join look unique.
#[inline]
pub(super) fn column_bit(number: u16) -> u64 {
    if number == 0 { 0 } else { 1 << (number % 64) }
}

impl Link {
    const NONE: Self = Self {
        selectivity: 1.0,
        afterwards: 1.0,
        conditions: 0,
        equalities: 0,
        other_cost: 0.0,
        key_cost: [0.0; 2],
        spent_width: 0.0,
        bucket: [1.0; 2],
        columns: [0; 2],
        sorted_cost: [f64::INFINITY; 2],
    };

    #[inline]
    fn add(&mut self, columns: Option<[&Column; 2]>, cost: f64) {
        self.conditions = self.conditions.saturating_add(1);
        let Some(columns) = columns else {
            self.other_cost += cost;
            return;
        };
        self.equalities = self.equalities.saturating_add(1);
        for (side, column) in columns.into_iter().enumerate() {
            self.bucket[side] = lesser(self.bucket[side], column.bucket);
            self.key_cost[side] += column.cost;
            self.columns[side] |= column_bit(column.number);
            if let Some(cost) = column.sorted_cost {
                self.sorted_cost[side] = lesser(self.sorted_cost[side], cost);
            }
        }
    }
}

/// A relation's place in an equivalence class.
struct Membership {
    class: usize,
    position: usize,
    /// Other members' relations, with a selectivity that the graph lists for the pair.
    listed: Vec<(usize, f64)>,
    foreign_keys: Vec<(usize, f64)>,
}

/// The conditions that mention one relation.
#[derive(Default)]
struct Incident {
    /// The other relation, and the position in `Graph::joins`.
    joins: Vec<(usize, usize)>,
    classes: Vec<Membership>,
    filters: Vec<usize>,
    corrections: Vec<usize>,
}

struct ClassSummary {
    /// The same for every join on the class, so that a set's width has no order.
    spent_width: f64,
    /// Under C_out, each member's largest selectivity with any other.
    weights: Vec<f64>,
}

/// A factor on the rows of every join that holds these relations. It may be above 1.
struct Correction {
    relations: Vec<usize>,
    factor: f64,
}

pub(super) struct Conditions {
    corrections: Vec<Correction>,
    incident: Vec<Incident>,
    classes: Vec<ClassSummary>,
    is_physical: bool,
}

impl Conditions {
    pub fn new(graph: &Graph, is_physical: bool) -> Self {
        let size = graph.relations.len();
        let mut built = Self {
            incident: (0..size).map(|_| Incident::default()).collect(),
            classes: Vec::new(),
            corrections: Vec::new(),
            is_physical,
        };
        built.index_conditions(graph);
        built.classes =
            (0..graph.classes.len()).map(|class| built.summarise(graph, class)).collect();
        built
    }

    fn index_conditions(&mut self, graph: &Graph) {
        for (index, class) in graph.classes.iter().enumerate() {
            if class.constant {
                continue;
            }
            for (position, member) in class.members.iter().enumerate() {
                self.incident[member.relation].classes.push(Membership {
                    class: index,
                    position,
                    listed: Vec::new(),
                    foreign_keys: Vec::new(),
                });
            }
        }
        for (index, join) in graph.joins.iter().enumerate() {
            for (own, other) in [(join.left, join.right), (join.right, join.left)] {
                let incident = &mut self.incident[own];
                let Some(class) = join.class else {
                    incident.joins.push((other, index));
                    continue;
                };
                if let Ok(at) = incident.classes.binary_search_by_key(&class, |own| own.class) {
                    let own = &mut incident.classes[at];
                    own.listed.push((other, join.selectivity));
                    if join.foreign_key {
                        own.foreign_keys.push((other, join.selectivity));
                    }
                }
            }
        }
        for (index, filter) in graph.filters.iter().enumerate() {
            filter.relations.iter().for_each(|&r| self.incident[r].filters.push(index));
        }
        for own in self.incident.iter_mut().flat_map(|incident| &mut incident.classes) {
            own.listed.sort_by_key(|&(other, _)| other);
        }
    }

    pub fn add_correction(&mut self, relations: Vec<usize>, factor: f64) {
        for &relation in &relations {
            self.incident[relation].corrections.push(self.corrections.len());
        }
        self.corrections.push(Correction { relations, factor });
    }

    pub fn has_corrections(&self) -> bool {
        !self.corrections.is_empty()
    }

    fn summarise(&self, graph: &Graph, index: usize) -> ClassSummary {
        let class = &graph.classes[index];
        let members = &class.members;
        let mut fewest_values: Vec<usize> = (0..members.len()).collect();
        fewest_values
            .sort_by(|&a, &b| members[a].column.distinct.total_cmp(&members[b].column.distinct));
        fewest_values.truncate(PARTNERS_COMPARED);
        let weight = |(position, member): (usize, &ClassMember)| {
            let classes = &self.incident[member.relation].classes;
            let own = &classes[classes.partition_point(|own| own.class < index)];
            let others = fewest_values.iter().copied().filter(|&other| other != position);
            others.map(|other| pair_selectivity(class, own, other)).fold(0.0, f64::max)
        };
        let spent: f64 = members.iter().map(|member| member.column.spent_width).sum();
        ClassSummary {
            spent_width: spent / (members.len() - 1) as f64,
            weights: match self.is_physical || class.constant {
                true => Vec::new(),
                false => members.iter().enumerate().map(weight).collect(),
            },
        }
    }

    #[inline]
    pub fn link<L, R>(&self, graph: &Graph, left: &L, right: &R, right_relations: &[usize]) -> Link
    where
        L: Members + ?Sized,
        R: Members + ?Sized,
    {
        let mut link = Link::NONE;
        for &relation in right_relations {
            let incident = &self.incident[relation];
            for &(_, index) in incident.joins.iter().filter(|(other, _)| left.has(*other)) {
                let join = &graph.joins[index];
                link.selectivity *= join.selectivity;
                if self.is_physical {
                    let columns = join.columns.as_ref();
                    link.spent_width += columns.map_or(0.0, |[a, b]| a.spent_width + b.spent_width);
                    let facing =
                        columns.map(|[a, b]| if join.right == relation { [a, b] } else { [b, a] });
                    link.add(facing, join.cost);
                }
            }
            for own in &incident.classes {
                let class = &graph.classes[own.class];
                let earlier = &class.members[..own.position];
                if right_relations.len() == 1 || !earlier.iter().any(|m| right.has(m.relation)) {
                    self.link_class(&mut link, class, own, left, right);
                }
            }
            for &index in &incident.filters {
                link_filter(&mut link, &graph.filters[index], relation, left, right);
            }
            for correction in incident.corrections.iter().map(|&index| &self.corrections[index]) {
                if completes(&correction.relations, relation, left, right) {
                    link.afterwards *= correction.factor;
                }
            }
        }
        link
    }

    /// Applies one equality of a class. `own` is its first member on the right.
    #[inline]
    fn link_class<L, R>(
        &self,
        link: &mut Link,
        class: &Class,
        own: &Membership,
        left: &L,
        right: &R,
    ) where
        L: Members + ?Sized,
        R: Members + ?Sized,
    {
        let members = &class.members;
        let Some(first) = members.iter().position(|member| left.has(member.relation)) else {
            return;
        };
        let summary = &self.classes[own.class];
        if self.is_physical {
            link.spent_width += summary.spent_width;
            link.add(Some([&members[first].column, &members[own.position].column]), 0.0);
            // PostgreSQL equates the first member of each side, so its estimate depends on the order.
            let foreign_key = own.foreign_keys.iter().find(|(other, _)| left.has(*other));
            link.selectivity *=
                foreign_key.map_or_else(|| pair_selectivity(class, own, first), |key| key.1);
            return;
        }
        // A set pays every member's weight but the largest, so its size has no order.
        let mut largest = [0.0; 2];
        for (member, &weight) in members.iter().zip(&summary.weights) {
            if left.has(member.relation) {
                largest[0] = greater(largest[0], weight);
            } else if right.has(member.relation) {
                largest[1] = greater(largest[1], weight);
            }
        }
        link.selectivity *= lesser(largest[0], largest[1]);
    }
}

#[inline]
fn pair_selectivity(class: &Class, own: &Membership, other: usize) -> f64 {
    let other = &class.members[other];
    match own.listed.binary_search_by_key(&other.relation, |&(relation, _)| relation) {
        Ok(at) => own.listed[at].1,
        Err(_) => class.members[own.position].column.selectivity(&other.column),
    }
}

/// Whether this join is the first to hold all `relations`. So that it counts once, that is true only
/// for the `relation` that is their first on the right.
#[inline]
fn completes<L, R>(relations: &[usize], relation: usize, left: &L, right: &R) -> bool
where
    L: Members + ?Sized,
    R: Members + ?Sized,
{
    relations.iter().all(|&r| left.has(r) || right.has(r))
        && relations.iter().any(|&r| left.has(r))
        && relations.iter().find(|&&r| right.has(r)) == Some(&relation)
}

/// Applies a filter, if this join completes it.
fn link_filter<L, R>(link: &mut Link, filter: &Filter, relation: usize, left: &L, right: &R)
where
    L: Members + ?Sized,
    R: Members + ?Sized,
{
    if !completes(&filter.relations, relation, left, right) {
        return;
    }
    if filter.on {
        link.selectivity *= filter.selectivity;
    } else {
        link.afterwards *= filter.selectivity;
    }

    let columns = filter.operands.as_ref().and_then(|[a, b]| {
        [[a, b], [b, a]].into_iter().find(|[on_left, on_right]| {
            on_left.relations.iter().all(|&r| left.has(r))
                && on_right.relations.iter().all(|&r| right.has(r))
        })
    });
    link.add(columns.map(|operands| operands.map(|operand| &operand.column)), filter.cost);
}
