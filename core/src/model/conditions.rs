//! Which conditions apply when two parts are joined, and how selective they are together.

use super::part::{greater, lesser};
use super::rules::{LEFT, RIGHT};
use crate::graph::{Class, Column, Filter, Graph, Join};
use crate::set::Members;

/// Under C_out, a member of a class needs its largest selectivity with any other. That is usually
/// with a member that has few distinct values, so only this many of those are compared. It is exact
/// for a class of ordinary size, and keeps the work for a huge one from growing with its square.
const PARTNERS_COMPARED: usize = 16;

/// All the conditions between two parts. Arrays hold the left part's value, then the right's.
pub(super) struct Link {
    pub selectivity: f64,
    /// Selectivity of the conditions that an outer join applies after adding its NULL rows.
    pub afterwards: f64,
    /// How many conditions the join checks.
    pub conditions: u16,
    /// How many of the conditions can be hashed or merged.
    pub equalities: u16,
    /// What the other conditions cost for one pair of rows.
    pub other_cost: f64,
    /// What the equated expressions cost for one row.
    pub key_cost: [f64; 2],
    /// The bytes that each row sheds, of columns that were needed only for this join.
    pub spent_width: f64,
    /// The least `Column::bucket` of the equated columns.
    pub bucket: [f64; 2],
    /// The equated columns, as `column_bit`s.
    pub columns: [u64; 2],
    /// The least `Column::sorted_cost` of the equated columns.
    pub sorted_cost: [f64; 2],
}

/// A column's bit in a set of columns. An expression, which has the number 0, gets none. Numbers
/// past 63 share bits, which at worst makes a join look unique.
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

    /// Counts a condition that can be neither hashed nor merged.
    #[inline]
    fn add_other(&mut self, cost: f64) {
        self.conditions = self.conditions.saturating_add(1);
        self.other_cost += cost;
    }

    /// Counts an equality between a column of the left part and one of the right.
    #[inline]
    fn add_equality(&mut self, columns: [&Column; 2]) {
        self.conditions = self.conditions.saturating_add(1);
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

/// Another member of a class, and the selectivity that the graph lists for the pair.
#[derive(Clone, Copy)]
struct Partner {
    relation: usize,
    selectivity: f64,
}

/// A relation's place in an equivalence class.
struct Membership {
    /// The position in `Graph::classes`.
    class: usize,
    /// The position in `Class::members`.
    position: usize,
    /// In ascending order of their relations.
    partners: Vec<Partner>,
    /// Those of the partners that a foreign key leads to or from.
    foreign_keys: Vec<Partner>,
}

/// A condition between two relations, as one of them sees it.
struct IncidentJoin {
    other_relation: usize,
    /// The position in `Graph::joins`.
    index: usize,
}

/// The conditions that mention one relation.
#[derive(Default)]
struct Incident {
    /// Those that belong to no class.
    joins: Vec<IncidentJoin>,
    /// In ascending order of their classes.
    classes: Vec<Membership>,
    /// Positions in `Graph::filters`.
    filters: Vec<usize>,
    /// Positions in `Conditions::corrections`.
    corrections: Vec<usize>,
}

impl Incident {
    /// Records the join at `index`, which leads from this relation to `other_relation`.
    fn add_join(&mut self, index: usize, join: &Join, other_relation: usize) {
        let Some(class) = join.class else {
            self.joins.push(IncidentJoin { other_relation, index });
            return;
        };
        // A class with a constant has no memberships.
        let Ok(place) = self.classes.binary_search_by_key(&class, |member| member.class) else {
            return;
        };
        let membership = &mut self.classes[place];
        let partner = Partner { relation: other_relation, selectivity: join.selectivity };
        membership.partners.push(partner);
        if join.foreign_key {
            membership.foreign_keys.push(partner);
        }
    }
}

/// What is computed once for each equivalence class.
struct ClassSummary {
    /// Every join on the class sheds the same, so that a set's width does not depend on its order.
    spent_width: f64,
    /// Under C_out, each member's largest selectivity with any other.
    weights: Vec<f64>,
}

/// A factor on the rows of every join that holds these relations. It may be above 1.
struct Correction {
    relations: Vec<usize>,
    factor: f64,
}

/// The graph's conditions, indexed so that a join looks only at those of its smaller input.
pub(super) struct Conditions {
    corrections: Vec<Correction>,
    /// One for each relation.
    incident: Vec<Incident>,
    /// One for each of `Graph::classes`.
    classes: Vec<ClassSummary>,
    is_physical: bool,
}

impl Conditions {
    pub fn new(graph: &Graph, is_physical: bool) -> Self {
        let mut conditions = Self {
            incident: incident_conditions(graph),
            classes: Vec::with_capacity(graph.classes.len()),
            corrections: Vec::new(),
            is_physical,
        };
        for (index, class) in graph.classes.iter().enumerate() {
            let summary = conditions.summarise(class, index);
            conditions.classes.push(summary);
        }
        conditions
    }

    /// Multiplies the rows of every join that holds all of `relations` by `factor`.
    pub fn add_correction(&mut self, relations: Vec<usize>, factor: f64) {
        for &relation in &relations {
            self.incident[relation].corrections.push(self.corrections.len());
        }
        self.corrections.push(Correction { relations, factor });
    }

    pub fn has_corrections(&self) -> bool {
        !self.corrections.is_empty()
    }

    fn summarise(&self, class: &Class, index: usize) -> ClassSummary {
        let spent_width: f64 = class.members.iter().map(|member| member.column.spent_width).sum();
        let joins = class.members.len() - 1;
        let needs_weights = !self.is_physical && !class.constant;
        ClassSummary {
            spent_width: spent_width / joins as f64,
            weights: if needs_weights { self.weights(class, index) } else { Vec::new() },
        }
    }

    /// For each member of the class at `index`, its largest selectivity with any other.
    fn weights(&self, class: &Class, index: usize) -> Vec<f64> {
        let distinct = |position: usize| class.members[position].column.distinct;
        let mut fewest_values: Vec<usize> = (0..class.members.len()).collect();
        fewest_values.sort_by(|&a, &b| distinct(a).total_cmp(&distinct(b)));
        fewest_values.truncate(PARTNERS_COMPARED);

        let mut weights = Vec::with_capacity(class.members.len());
        for (position, member) in class.members.iter().enumerate() {
            let memberships = &self.incident[member.relation].classes;
            let place = memberships.partition_point(|membership| membership.class < index);
            let mut largest: f64 = 0.0;
            for &other in &fewest_values {
                if other != position {
                    largest = largest.max(pair_selectivity(class, &memberships[place], other));
                }
            }
            weights.push(largest);
        }
        weights
    }

    /// Gathers the conditions that the join of `left` and `right` checks, like
    /// `build_joinrel_restrictlist`. `right_relations` lists the members of `right`.
    #[inline]
    pub fn link<L, R>(&self, graph: &Graph, left: &L, right: &R, right_relations: &[usize]) -> Link
    where
        L: Members + ?Sized,
        R: Members + ?Sized,
    {
        let mut link = Link::NONE;
        for &relation in right_relations {
            let incident = &self.incident[relation];
            for join in &incident.joins {
                if left.has(join.other_relation) {
                    self.link_join(&mut link, &graph.joins[join.index], relation);
                }
            }
            for membership in &incident.classes {
                // A class counts once, for its first member on the right.
                let class = &graph.classes[membership.class];
                let earlier = &class.members[..membership.position];
                let is_first = right_relations.len() == 1
                    || !earlier.iter().any(|member| right.has(member.relation));
                if is_first {
                    self.link_class(&mut link, class, membership, left, right);
                }
            }
            for &index in &incident.filters {
                link_filter(&mut link, &graph.filters[index], relation, left, right);
            }
            for &index in &incident.corrections {
                let correction = &self.corrections[index];
                if completes(&correction.relations, relation, left, right) {
                    link.afterwards *= correction.factor;
                }
            }
        }
        link
    }

    /// Applies a condition between `right_relation` and a relation on the left.
    #[inline]
    fn link_join(&self, link: &mut Link, join: &Join, right_relation: usize) {
        link.selectivity *= join.selectivity;
        if !self.is_physical {
            return;
        }
        let Some([first, second]) = &join.columns else {
            link.add_other(join.cost);
            return;
        };
        link.spent_width += first.spent_width + second.spent_width;
        let columns = if join.right == right_relation { [first, second] } else { [second, first] };
        link.add_equality(columns);
    }

    /// Applies one equality of a class, if the left has a member of it too. `on_right` is its first
    /// member on the right.
    #[inline]
    fn link_class<L, R>(
        &self,
        link: &mut Link,
        class: &Class,
        on_right: &Membership,
        left: &L,
        right: &R,
    ) where
        L: Members + ?Sized,
        R: Members + ?Sized,
    {
        let members = &class.members;
        let Some(on_left) = members.iter().position(|member| left.has(member.relation)) else {
            return;
        };
        let summary = &self.classes[on_right.class];

        if self.is_physical {
            // PostgreSQL equates the first member of each side, so its estimate depends on the order.
            link.spent_width += summary.spent_width;
            link.add_equality([&members[on_left].column, &members[on_right.position].column]);
            let foreign_key = on_right.foreign_keys.iter().find(|key| left.has(key.relation));
            link.selectivity *= match foreign_key {
                Some(key) => key.selectivity,
                None => pair_selectivity(class, on_right, on_left),
            };
            return;
        }

        // Under C_out a set's size must not depend on its order. So a set is multiplied by every
        // member's weight but the largest, and a join adds the lesser of its sides' largest.
        let mut largest = [0.0; 2];
        for (member, &weight) in members.iter().zip(&summary.weights) {
            if left.has(member.relation) {
                largest[LEFT] = greater(largest[LEFT], weight);
            } else if right.has(member.relation) {
                largest[RIGHT] = greater(largest[RIGHT], weight);
            }
        }
        link.selectivity *= lesser(largest[LEFT], largest[RIGHT]);
    }
}

/// For each relation, the conditions of the graph that mention it.
fn incident_conditions(graph: &Graph) -> Vec<Incident> {
    let mut incident = Vec::new();
    incident.resize_with(graph.relations.len(), Incident::default);

    for (index, class) in graph.classes.iter().enumerate() {
        // The scans filter on the constant, which leaves nothing for a join to check.
        if class.constant {
            continue;
        }
        for (position, member) in class.members.iter().enumerate() {
            incident[member.relation].classes.push(Membership {
                class: index,
                position,
                partners: Vec::new(),
                foreign_keys: Vec::new(),
            });
        }
    }
    for (index, join) in graph.joins.iter().enumerate() {
        incident[join.left].add_join(index, join, join.right);
        incident[join.right].add_join(index, join, join.left);
    }
    for (index, filter) in graph.filters.iter().enumerate() {
        for &relation in &filter.relations {
            incident[relation].filters.push(index);
        }
    }

    for conditions in &mut incident {
        for membership in &mut conditions.classes {
            membership.partners.sort_by_key(|partner| partner.relation);
        }
    }
    incident
}

/// The selectivity between one member of a class and the member at `other_position`: the one that
/// the graph lists, or else one from the columns' statistics.
#[inline]
fn pair_selectivity(class: &Class, membership: &Membership, other_position: usize) -> f64 {
    let other = &class.members[other_position];
    match membership.partners.binary_search_by_key(&other.relation, |partner| partner.relation) {
        Ok(place) => membership.partners[place].selectivity,
        Err(_) => class.members[membership.position].column.selectivity(&other.column),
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
    relations.iter().all(|&needed| left.has(needed) || right.has(needed))
        && left.has_any(relations)
        && relations.iter().find(|&&needed| right.has(needed)) == Some(&relation)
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

    // An equality can be hashed only if each input supplies one whole operand.
    if let Some([first, second]) = &filter.operands {
        for [on_left, on_right] in [[first, second], [second, first]] {
            if left.has_all(&on_left.relations) && right.has_all(&on_right.relations) {
                link.add_equality([&on_left.column, &on_right.column]);
                return;
            }
        }
    }
    link.add_other(filter.cost);
}
