//! The join conditions that are not simple members of an equivalence class: ON clauses of outer
//! joins, inequalities, and anything over three or more relations.

use crate::pg::nodes::planner::{Class, Clause};
use crate::pg::utils::host::check_for_interrupts;
use crate::planner::graph::{Extractor, Holders, positive};
use qjoin_core::graph::{Filter, Join, Operand};
use rustc_hash::FxHashSet;
use std::collections::BTreeMap;

/// A clause, with the members that must be joined before it applies.
pub(super) struct Placed {
    pub clause: Clause,
    pub members: Vec<usize>,
}

impl Extractor<'_> {
    /// Adds the clauses to the graph, and returns them.
    pub(super) fn add_clauses(&mut self) -> Vec<Placed> {
        let placed = self.placed_clauses();
        let mut pairs: BTreeMap<[usize; 2], Vec<Clause>> = BTreeMap::new();
        for Placed { clause, members } in &placed {
            check_for_interrupts();
            match self.as_pair(*clause, members) {
                Some(pair) => pairs.entry(pair).or_default().push(*clause),
                None => self.add_filter(*clause, members),
            }
        }
        for (pair, clauses) in pairs {
            check_for_interrupts();
            self.add_pair(pair, &clauses);
        }
        placed
    }

    fn placed_clauses(&self) -> Vec<Placed> {
        let loose = self.rels.iter().flat_map(|rel| rel.joininfo());
        // PostgreSQL keeps a.x + b.y = c.z in an equivalence class. The graph's classes hold only
        // expressions of one member each, so such an equality is added here.
        let classes =
            self.root.classes().filter(|class| class.members().len() > 1 && !class.has_constant());
        let is_compound = |clause: &Clause| {
            [clause.left(), clause.right()].iter().any(|&side| self.sole_member(side).is_none())
        };
        let compound = classes.flat_map(Class::sources).filter(is_compound);

        let mut seen = FxHashSet::default();
        let mut placed = Vec::new();
        for clause in loose.chain(compound) {
            let Holders { members, is_complete } = self.members(clause.required());
            let applies = is_complete && members.len() > 1 && !clause.is_pseudoconstant();
            if applies && seen.insert(clause.identity()) {
                placed.push(Placed { clause, members });
            }
        }
        placed
    }

    /// The two members that the clause joins, if it can be applied as soon as those two meet. An ON
    /// clause also needs the rest of its join's left-hand side, but no legal order leaves that out.
    fn as_pair(&self, clause: Clause, members: &[usize]) -> Option<[usize; 2]> {
        if clause.is_pushed_down() {
            let pair: [usize; 2] = members.try_into().ok()?;
            return (!pair.iter().any(|&member| self.is_outer_joined(member))).then_some(pair);
        }
        let pair: [usize; 2] = self.base_members(clause.mentioned()).members.try_into().ok()?;
        // One of the two must be the right-hand side of the clause's own join. Any other member that the
        // clause needs has to come before that one, so it is the member that no other waits for.
        let after = |member: usize| {
            self.graph.relations[member].special.iter().flat_map(|join| &join.after)
        };
        let is_right_side = |member: usize| {
            self.is_outer_joined(member)
                && members.iter().all(|&other| after(other).all(|&r| r != member))
        };
        pair.into_iter().any(is_right_side).then_some(pair)
    }

    /// Adds an edge for each clause between two members. PostgreSQL estimates the clauses together, since
    /// one foreign key may cover several of them.
    fn add_pair(&mut self, [left, right]: [usize; 2], clauses: &[Clause]) {
        let sides = [left, right].map(|member| self.rels[member].relids());
        let mut selectivity = positive(self.root.selectivity(clauses, sides));
        for &clause in clauses {
            let columns = self.operands(clause).and_then(|[a, b]| {
                match (&a.relations[..], &b.relations[..]) {
                    (&[first], &[_]) if first == left => Some([a.column, b.column]),
                    ([_], [_]) => Some([b.column, a.column]),
                    _ => None,
                }
            });
            let cost =
                if columns.is_some() { 0.0 } else { self.root.expression_cost(clause.node()) };
            // The first clause carries the selectivity of them all.
            let selectivity = std::mem::replace(&mut selectivity, 1.0);
            let join = Join { left, right, selectivity, columns, cost, ..Join::default() };
            self.graph.joins.push(join);
        }
    }

    fn add_filter(&mut self, clause: Clause, members: &[usize]) {
        let rest = members[1..].iter().map(|&member| self.rels[member].relids()).collect();
        let sides = if clause.can_join() {
            [clause.left(), clause.right()]
        } else {
            [self.rels[members[0]].relids(), rest]
        };
        let filter = Filter {
            relations: members.to_vec(),
            selectivity: positive(self.root.selectivity(&[clause], sides)),
            on: !clause.is_pushed_down(),
            operands: self.operands(clause),
            cost: self.root.expression_cost(clause.node()),
        };
        self.graph.filters.push(filter);
    }

    /// The sides of an equality that a hash or merge join can use.
    fn operands(&mut self, clause: Clause) -> Option<[Operand; 2]> {
        let [left, right] = clause.operands().filter(|_| clause.is_join_equality())?;
        let sides = [
            (left, clause.left(), clause.left_class()),
            (right, clause.right(), clause.right_class()),
        ];
        Some(sides.map(|(expr, relids, class)| {
            let relations = self.base_members(relids).members;
            let member = relations.first().copied().filter(|_| relations.len() == 1);
            let (column, _) = self.column(expr, member, class.map(Class::current));
            Operand { column, relations }
        }))
    }
}
