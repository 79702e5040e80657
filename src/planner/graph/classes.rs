//! Equivalence classes: the equalities of inner joins.
//!
//! A class stays one object in the graph, because k equal columns give k(k-1)/2 pairs but a join applies only
//! one. The selectivity of most pairs follows from the columns' counts of distinct values. Only the others are
//! listed.

use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::planner;
use crate::pg::nodes::planner::Clause;
use crate::pg::nodes::relids::Relids;
use crate::pg::utils::host::check_for_interrupts;
use crate::planner::graph::{Extractor, positive};
use qjoin_core::graph::{Class, ClassMember, Column, Join};
use rustc_hash::FxHashMap;

/// For each member of a class, PostgreSQL is asked for the selectivity of this many pairs with common values.
/// Comparing two lists of those is slow, and a class's pairs grow with the square of its members. With 4, a class
/// of up to nine members has all its pairs, and the time for a larger one grows only with its size.
const EXACT_PAIRS_PER_MEMBER: usize = 4;

/// The selectivity that a foreign key gives to two members of a class.
type ForeignKeys = FxHashMap<ClassPair, f64>;

/// Two of the search's members in a class, in no particular order.
#[derive(PartialEq, Eq, Hash)]
struct ClassPair {
    class: planner::Class,
    members: [usize; 2],
}

impl ClassPair {
    fn new(class: planner::Class, left: usize, right: usize) -> Self {
        Self { class, members: [left.min(right), left.max(right)] }
    }
}

/// The expression by which one of the search's members takes part in a class.
struct MemberExpr {
    member: usize,
    expr: Expr,
}

impl Extractor<'_> {
    /// Adds each class that joins members of this search.
    pub(super) fn add_classes(&mut self) {
        let foreign_keys = self.foreign_keys();
        for class in self.root.classes() {
            if class.members().len() > 1 && !class.is_volatile() {
                check_for_interrupts();
                self.add_class(class, &foreign_keys);
            }
        }
    }

    /// For each member, the first expression of the class that reads nothing else.
    fn expressions(&self, class: planner::Class) -> Vec<MemberExpr> {
        let mut found: Vec<MemberExpr> = Vec::new();
        for candidate in class.members() {
            if !candidate.is_child()
                && let Some(member) = self.sole_member(candidate.relids())
                && found.iter().all(|earlier| earlier.member != member)
            {
                found.push(MemberExpr { member, expr: candidate.expr() });
            }
        }
        found
    }

    /// Adds one class, unless fewer than two members take part in it.
    fn add_class(&mut self, class: planner::Class, foreign_keys: &ForeignKeys) {
        let mut expressions = self.expressions(class);
        if expressions.len() < 2 {
            return;
        }

        // With a constant, each scan filters on it and no join checks anything, so no statistics are needed.
        if class.has_constant() {
            let mut members = Vec::with_capacity(expressions.len());
            for MemberExpr { member, .. } in expressions {
                members.push(ClassMember { relation: member, column: Column::default() });
            }
            self.graph.classes.push(Class { members, constant: true });
            return;
        }

        // PostgreSQL prefers to join on plain columns, so those come first.
        expressions.sort_by_key(|found| found.expr.as_var().is_none());
        let mut members = Vec::new();
        let mut has_common_values = Vec::new();
        for MemberExpr { member, expr } in expressions {
            let described = self.describe_column(expr, Some(member), Some(class));
            members.push(ClassMember { relation: member, column: described.column });
            has_common_values.push(described.has_common_values);
        }
        let mut listed = self.listed_pairs(class, &members, &has_common_values, foreign_keys);

        // A class of two is a plain join.
        if let [left, right] = members.as_slice() {
            let selectivity = match listed.first() {
                Some(join) => join.selectivity,
                None => left.column.selectivity(&right.column),
            };
            self.graph.joins.push(Join {
                left: left.relation,
                right: right.relation,
                selectivity,
                columns: Some([left.column, right.column]),
                ..Join::default()
            });
        } else {
            self.graph.joins.append(&mut listed);
            self.graph.classes.push(Class { members, constant: false });
        }
    }

    /// The pairs whose selectivity does not follow from their counts of distinct values: those with a foreign
    /// key, those that a probe has corrected, and those with common values on both sides.
    ///
    /// `has_common_values` has an item for each of `members`. The class must be the next to be added.
    fn listed_pairs(
        &self,
        class: planner::Class,
        members: &[ClassMember],
        has_common_values: &[bool],
        foreign_keys: &ForeignKeys,
    ) -> Vec<Join> {
        let corrections = class.corrected_equalities();
        let mut exact_pairs_left = EXACT_PAIRS_PER_MEMBER * members.len();
        let mut joins = Vec::new();
        for first in 0..members.len() {
            check_for_interrupts();
            for second in first + 1..members.len() {
                let left = members[first].relation;
                let right = members[second].relation;
                let foreign_key = foreign_keys.get(&ClassPair::new(class, left, right));
                let correction = corrections.iter().find(|(relids, _)| {
                    relids.overlaps(self.rels[left].relids())
                        && relids.overlaps(self.rels[right].relids())
                });
                let both_have_common_values = has_common_values[first] && has_common_values[second];

                let selectivity = if let Some(&selectivity) = foreign_key {
                    selectivity
                } else if let Some(&(_, corrected)) = correction {
                    positive(corrected)
                } else if both_have_common_values && exact_pairs_left > 0 {
                    exact_pairs_left -= 1;
                    self.pair_selectivity(class, left, right)
                } else {
                    continue;
                };
                joins.push(Join {
                    left,
                    right,
                    selectivity,
                    class: Some(self.graph.classes.len()),
                    foreign_key: foreign_key.is_some(),
                    ..Join::default()
                });
            }
        }
        joins
    }

    /// The relations of two members, as the sides of their join.
    pub(super) fn relids_of(&self, left: usize, right: usize) -> [Relids; 2] {
        [self.rels[left].relids(), self.rels[right].relids()]
    }

    /// The equalities that PostgreSQL derives from all its classes to join two members.
    fn equalities(&self, left: usize, right: usize) -> impl Iterator<Item = Clause> {
        self.rels[right].implied_equalities(self.rels[left].relids())
    }

    /// PostgreSQL's own estimate for the equality that `class` gives two members.
    fn pair_selectivity(&self, class: planner::Class, left: usize, right: usize) -> f64 {
        let is_from_class = |clause: &Clause| clause.derived_from() == Some(class);
        let clauses: Vec<_> = self.equalities(left, right).filter(is_from_class).collect();
        positive(self.root.selectivity(&clauses, self.relids_of(left, right)))
    }

    /// Estimates the join of each two members that a foreign key links. PostgreSQL estimates a key over several
    /// columns as a whole, so its selectivity is spread evenly over their classes.
    fn foreign_keys(&self) -> ForeignKeys {
        let member_of = |relid| self.sole_member(self.root.relation(relid)?.relids());
        let mut found = ForeignKeys::default();
        for key in self.root.foreign_keys().filter(|key| key.class_columns() > 0) {
            check_for_interrupts();
            let Some(left) = member_of(key.referencing()) else {
                continue;
            };
            let Some(right) = member_of(key.referenced()) else {
                continue;
            };
            if left == right {
                continue;
            }

            let clauses: Vec<_> = self.equalities(left, right).collect();
            let whole = positive(self.root.selectivity(&clauses, self.relids_of(left, right)));
            let per_clause = whole.powf(1.0 / clauses.len() as f64);
            for class in clauses.iter().filter_map(|clause| clause.derived_from()) {
                found.insert(ClassPair::new(class, left, right), per_clause);
            }
        }
        found
    }
}
