//! Outer, semi and anti joins, as ordering rules on the member that is their right-hand side.

use crate::pg::nodes::planner;
use crate::pg::nodes::planner::Clause;
use crate::pg::utils::host::check_for_interrupts;
use crate::planner::graph::clauses::Placed;
use crate::planner::graph::{Extractor, Holders, positive};
use qjoin_core::graph::{Deduplicated, JoinKind, SpecialJoin};

/// The members on the two sides of a special join.
struct Sides {
    /// Those that must be joined before it.
    left: Vec<usize>,
    right: usize,
}

impl Extractor<'_> {
    /// The sides of `join`, if this search makes it. It may also lie inside one member, or around the search.
    fn sides(&self, join: planner::SpecialJoin) -> Option<Sides> {
        let [right] = self.base_members(join.right()).members[..] else {
            return None;
        };
        let Holders { members: left, is_complete } = self.base_members(join.left());
        if !is_complete || left.is_empty() || left.contains(&right) {
            return None;
        }
        Some(Sides { left, right })
    }

    /// Marks each right-hand side with the kind of its join, and with the members that must come before it.
    pub(super) fn add_ordering_rules(&mut self) {
        for join in self.root.special_joins() {
            let Some(Sides { left, right }) = self.sides(join) else {
                continue;
            };
            let unique_path = self.rels[right].deduplicated(join);
            let deduplicated =
                unique_path.map(|path| Deduplicated { rows: path.rows(), cost: path.cost() });
            self.graph.relations[right].special = Some(SpecialJoin {
                kind: join.kind(),
                after: left,
                strict: join.is_strict(),
                // `add_match_estimates` sets this, once the clauses are known.
                keys: None,
                deduplicated,
            });
        }
    }

    /// Whether a WHERE clause on this member has to wait until an outer join has added its NULLs.
    pub(super) fn is_outer_joined(&self, member: usize) -> bool {
        let special = &self.graph.relations[member].special;
        special.as_ref().is_some_and(|join| join.kind != JoinKind::Semi)
    }

    /// Estimates how many left rows each semi and anti join matches. `placed` are the search's clauses.
    ///
    /// The graph has that share as a multiple of the selectivity that the clauses would have in an inner join.
    pub(super) fn add_match_estimates(&mut self, placed: &[Placed]) {
        for join in self.root.special_joins().filter(|join| join.tests_for_a_match()) {
            check_for_interrupts();
            let Some(sides) = self.sides(join) else {
                continue;
            };
            let rel = self.rels[sides.right];
            let clauses = self.conditions_of(join, &sides, placed);
            let selectivity =
                positive(self.root.selectivity(&clauses, [join.left(), rel.relids()]));
            let matched_share = self.root.matched_share(&clauses, join, rel).clamp(0.0, 1.0);
            if let Some(special) = &mut self.graph.relations[sides.right].special {
                special.keys = Some(matched_share / selectivity);
            }
        }
    }

    /// The clauses that decide whether a row has a match in a semi or anti join.
    fn conditions_of(
        &self,
        join: planner::SpecialJoin,
        sides: &Sides,
        placed: &[Placed],
    ) -> Vec<Clause> {
        let is_in_join = |member: &usize| *member == sides.right || sides.left.contains(member);
        let is_semi = join.kind() == JoinKind::Semi;
        let mut clauses = Vec::new();
        for Placed { clause, members } in placed {
            // A semi join's conditions count as WHERE clauses, and an anti join's as ON clauses.
            if members.contains(&sides.right)
                && members.iter().all(is_in_join)
                && clause.is_pushed_down() == is_semi
            {
                clauses.push(*clause);
            }
        }
        // A semi join's equalities are in classes. Those over more than two members were among `placed`.
        for clause in self.rels[sides.right].implied_equalities(join.left()) {
            if self.base_members(clause.mentioned()).members.len() == 2 {
                clauses.push(clause);
            }
        }
        clauses
    }
}
