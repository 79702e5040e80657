//! The join conditions that are not simple members of an equivalence class: ON clauses of outer
//! joins, inequalities, and anything over three or more relations.
//!
//! A clause that applies as soon as two members meet becomes a `Join` of the graph. Any other becomes a `Filter`.

use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::planner::{Class, Clause};
use crate::pg::nodes::relids::Relids;
use crate::pg::utils::host::check_for_interrupts;
use crate::planner::graph::{Extractor, Holders, positive};
use qjoin_core::graph::{Column, Filter, Join, Operand};
use rustc_hash::FxHashSet;
use std::collections::BTreeMap;

/// A clause, with the members that must be joined before it applies.
pub(super) struct Placed {
    pub clause: Clause,
    pub members: Vec<usize>,
}

impl Extractor<'_> {
    /// Adds the clauses to the graph, and returns them. The ordering rules must be there already.
    pub(super) fn add_clauses(&mut self) -> Vec<Placed> {
        let placed = self.placed_clauses();
        let mut by_pair: BTreeMap<[usize; 2], Vec<Clause>> = BTreeMap::new();
        for Placed { clause, members } in &placed {
            check_for_interrupts();
            match self.as_pair(*clause, members) {
                Some(pair) => by_pair.entry(pair).or_default().push(*clause),
                None => self.add_filter(*clause, members),
            }
        }
        for (pair, clauses) in by_pair {
            check_for_interrupts();
            self.add_pair(pair, &clauses);
        }
        placed
    }

    /// Each clause that some join of this search applies, once.
    fn placed_clauses(&self) -> Vec<Placed> {
        let loose = self.rels.iter().flat_map(|rel| rel.joininfo());

        // PostgreSQL keeps a.x + b.y = c.z in an equivalence class. The graph's classes hold only
        // expressions of one member each, so such an equality is added here.
        let is_for_joins = |class: &Class| class.members().len() > 1 && !class.has_constant();
        let is_compound = |clause: &Clause| {
            self.sole_member(clause.left()).is_none() || self.sole_member(clause.right()).is_none()
        };
        let classes = self.root.classes().filter(is_for_joins);
        let compound = classes.flat_map(Class::sources).filter(is_compound);

        let mut seen = FxHashSet::default();
        let mut placed = Vec::new();
        for clause in loose.chain(compound) {
            let Holders { members, is_complete } = self.members(clause.required());
            if !is_complete || members.len() < 2 || clause.is_pseudoconstant() {
                continue;
            }
            // A clause is in the `joininfo` of each relation that it needs.
            let is_new = seen.insert(clause.identity());
            if is_new {
                placed.push(Placed { clause, members });
            }
        }
        placed
    }

    /// The two members that the clause joins, if it can be applied as soon as those two meet. `needed` are all
    /// the members that PostgreSQL requires for it.
    fn as_pair(&self, clause: Clause, needed: &[usize]) -> Option<[usize; 2]> {
        // A WHERE clause must wait for the NULLs of an outer join, so it cannot be a condition of that join.
        if clause.is_pushed_down() {
            let pair: [usize; 2] = needed.try_into().ok()?;
            if pair.iter().any(|&member| self.is_outer_joined(member)) {
                return None;
            }
            return Some(pair);
        }

        // An ON clause also needs the rest of its join's left-hand side, but no legal order leaves that out.
        // So only the members that it mentions count.
        let mentioned = self.base_members(clause.mentioned()).members;
        let pair: [usize; 2] = mentioned.try_into().ok()?;
        // One of the two must be the right-hand side of the clause's own join. Any other member that the
        // clause needs has to come before that one, so it is the member that no other waits for.
        let is_right_side = |member: usize| {
            self.is_outer_joined(member)
                && !needed.iter().any(|&other| self.waits_for(other, member))
        };
        if pair.into_iter().any(is_right_side) { Some(pair) } else { None }
    }

    /// Whether `member` is the right-hand side of a special join that has `other` on its left.
    fn waits_for(&self, member: usize, other: usize) -> bool {
        let special = &self.graph.relations[member].special;
        special.as_ref().is_some_and(|join| join.after.contains(&other))
    }

    /// Adds an edge for each clause between two members. PostgreSQL estimates the clauses together, since
    /// one foreign key may cover several of them. So the first edge carries the selectivity of them all.
    fn add_pair(&mut self, [left, right]: [usize; 2], clauses: &[Clause]) {
        let of_all = positive(self.root.selectivity(clauses, self.relids_of(left, right)));
        for (position, &clause) in clauses.iter().enumerate() {
            let selectivity = if position == 0 { of_all } else { 1.0 };
            let columns = self.equated_columns(clause, left);
            // The model knows what an equality of columns costs.
            let cost =
                if columns.is_some() { 0.0 } else { self.root.expression_cost(clause.node()) };
            let join = Join { left, right, selectivity, columns, cost, ..Join::default() };
            self.graph.joins.push(join);
        }
    }

    /// If a clause between two members equates an expression of each, those two, with that of `left` first.
    fn equated_columns(&mut self, clause: Clause, left: usize) -> Option<[Column; 2]> {
        let [first, second] = self.operands(clause)?;
        if first.relations.len() != 1 || second.relations.len() != 1 {
            return None;
        }
        if first.relations[0] == left {
            Some([first.column, second.column])
        } else {
            Some([second.column, first.column])
        }
    }

    /// Adds a clause that applies once all of `members` are joined.
    fn add_filter(&mut self, clause: Clause, members: &[usize]) {
        // The estimators want the two sides of a join. A clause without sides of its own is taken to join its
        // first member to the others.
        let others = members[1..].iter().map(|&member| self.rels[member].relids()).collect();
        let sides = if clause.can_join() {
            [clause.left(), clause.right()]
        } else {
            [self.rels[members[0]].relids(), others]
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

    /// The two sides of the clause, if it is an equality that a hash or merge join can use.
    fn operands(&mut self, clause: Clause) -> Option<[Operand; 2]> {
        let [left, right] = clause.operands()?;
        if !clause.is_join_equality() {
            return None;
        }
        let left = self.operand(left, clause.left(), clause.left_class());
        let right = self.operand(right, clause.right(), clause.right_class());
        Some([left, right])
    }

    /// One side of an equality. `relids` are the relations that `expr` reads, and `class` sorts by it.
    fn operand(&mut self, expr: Expr, relids: Relids, class: Option<Class>) -> Operand {
        let relations = self.base_members(relids).members;
        let sole_member = if relations.len() == 1 { Some(relations[0]) } else { None };
        let described = self.describe_column(expr, sole_member, class.map(Class::current));
        Operand { column: described.column, relations }
    }
}
