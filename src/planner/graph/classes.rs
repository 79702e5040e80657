//! Equivalence classes: the equalities of inner joins.

use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::planner;
use crate::pg::nodes::planner::Clause;
use crate::pg::nodes::relids::Relids;
use crate::pg::utils::host::check_for_interrupts;
use crate::planner::graph::{Extractor, positive};
use qjoin_core::graph::{Class, ClassMember, Column, Join};
use rustc_hash::FxHashMap;

/// Comparing two lists of common values is slow, so a class gets this many pairs for each member.
const EXACT_PAIRS_PER_MEMBER: usize = 4;

/// For each class and pair of members, the selectivity that a foreign key gives it.
type ForeignKeys = FxHashMap<(planner::Class, usize, usize), f64>;

impl Extractor<'_> {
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
    fn expressions(&self, class: planner::Class) -> Vec<(usize, Expr)> {
        let mut found = Vec::new();
        for candidate in class.members().filter(|candidate| !candidate.is_child()) {
            if let Some(member) = self.sole_member(candidate.relids())
                && found.iter().all(|&(known, _)| known != member)
            {
                found.push((member, candidate.expr()));
            }
        }
        found
    }

    fn add_class(&mut self, class: planner::Class, foreign_keys: &ForeignKeys) {
        let mut found = self.expressions(class);
        if found.len() < 2 {
            return;
        }
        if class.has_constant() {
            let member =
                |&(relation, _): &(usize, _)| ClassMember { relation, column: Column::default() };
            let members = found.iter().map(member).collect();
            self.graph.classes.push(Class { members, constant: true });
            return;
        }

        // PostgreSQL prefers to join on plain columns.
        found.sort_by_key(|(_, expr)| expr.as_var().is_none());
        let (mut members, mut has_common_values) = (Vec::new(), Vec::new());
        for (relation, expr) in found {
            let (column, has_any) = self.column(expr, Some(relation), Some(class));
            members.push(ClassMember { relation, column });
            has_common_values.push(has_any);
        }
        let mut joins = self.listed_pairs(class, &members, &has_common_values, foreign_keys);

        // A class of two is a plain join.
        if let [left, right] = &members[..] {
            let listed = joins.first().map(|join| join.selectivity);
            self.graph.joins.push(Join {
                left: left.relation,
                right: right.relation,
                selectivity: listed.unwrap_or_else(|| left.column.selectivity(&right.column)),
                columns: Some([left.column, right.column]),
                ..Join::default()
            });
        } else {
            self.graph.joins.append(&mut joins);
            self.graph.classes.push(Class { members, constant: false });
        }
    }

    /// The pairs whose selectivity does not follow from their counts of distinct values.
    fn listed_pairs(
        &self,
        class: planner::Class,
        members: &[ClassMember],
        has_common_values: &[bool],
        foreign_keys: &ForeignKeys,
    ) -> Vec<Join> {
        let mut joins = Vec::new();
        let corrected = class.corrected_equalities();
        let mut exact_pairs_left = EXACT_PAIRS_PER_MEMBER * members.len();
        for (first, a) in members.iter().enumerate() {
            check_for_interrupts();
            for (second, b) in members.iter().enumerate().skip(first + 1) {
                let (left, right) = (a.relation, b.relation);
                let foreign_key = foreign_keys.get(&(class, left.min(right), left.max(right)));
                let spans = |relids: Relids| {
                    [left, right].iter().all(|&own| relids.overlaps(self.rels[own].relids()))
                };
                let are_common = has_common_values[first] && has_common_values[second];
                let selectivity = match (foreign_key, corrected.iter().find(|own| spans(own.0))) {
                    (Some(&selectivity), _) => selectivity,
                    (_, Some(&(_, corrected))) => positive(corrected),
                    _ if are_common && exact_pairs_left > 0 => {
                        exact_pairs_left -= 1;
                        self.pair_selectivity(class, left, right)
                    }
                    _ => continue,
                };
                let (class, foreign_key) = (Some(self.graph.classes.len()), foreign_key.is_some());
                joins.push(Join {
                    left,
                    right,
                    selectivity,
                    class,
                    foreign_key,
                    ..Join::default()
                });
            }
        }
        joins
    }

    fn equalities(&self, left: usize, right: usize) -> (impl Iterator<Item = Clause>, [Relids; 2]) {
        let sides = [left, right].map(|member| self.rels[member].relids());
        (self.rels[right].implied_equalities(sides[0]), sides)
    }

    fn pair_selectivity(&self, class: planner::Class, left: usize, right: usize) -> f64 {
        let (clauses, sides) = self.equalities(left, right);
        let own: Vec<_> = clauses.filter(|clause| clause.derived_from() == Some(class)).collect();
        positive(self.root.selectivity(&own, sides))
    }

    /// A key over several columns spreads its selectivity evenly over their classes.
    fn foreign_keys(&self) -> ForeignKeys {
        let mut found = ForeignKeys::default();
        for key in self.root.foreign_keys().filter(|key| key.class_columns() > 0) {
            check_for_interrupts();
            let member = |relid| self.sole_member(self.root.relation(relid)?.relids());
            let pair = member(key.referencing()).zip(member(key.referenced()));
            let Some((left, right)) = pair.filter(|(a, b)| a != b) else { continue };
            let (clauses, sides) = self.equalities(left, right);
            let clauses: Vec<_> = clauses.collect();
            let each =
                positive(self.root.selectivity(&clauses, sides)).powf(1.0 / clauses.len() as f64);
            let classes = clauses.iter().filter_map(|clause| clause.derived_from());
            found.extend(classes.map(|class| ((class, left.min(right), left.max(right)), each)));
        }
        found
    }
}
