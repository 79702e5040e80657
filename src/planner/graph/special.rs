//! Outer, semi and anti joins, as ordering rules on the member that is their right-hand side.

use crate::pg::nodes::planner;
use crate::pg::nodes::planner::Clause;
use crate::pg::utils::host::check_for_interrupts;
use crate::planner::graph::clauses::Placed;
use crate::planner::graph::{Extractor, Holders, positive};
use qjoin_core::graph::{Deduplicated, JoinKind, SpecialJoin};

impl Extractor<'_> {
    /// The members on its left, and the one on its right. `None` unless this search makes the join.
    fn sides(&self, join: planner::SpecialJoin) -> Option<(Vec<usize>, usize)> {
        let [right] = self.base_members(join.right()).members[..] else { return None };
        let Holders { members: left, is_complete } = self.base_members(join.left());
        (is_complete && !left.is_empty() && !left.contains(&right)).then_some((left, right))
    }

    /// Marks the right-hand sides.
    pub(super) fn add_ordering_rules(&mut self) {
        for join in self.root.special_joins() {
            let Some((after, right)) = self.sides(join) else { continue };
            let deduplicated = self.rels[right].deduplicated(join);
            self.graph.relations[right].special = Some(SpecialJoin {
                kind: join.kind(),
                after,
                strict: join.is_strict(),
                keys: None,
                deduplicated: deduplicated
                    .map(|path| Deduplicated { rows: path.rows(), cost: path.cost() }),
            });
        }
    }

    /// Whether a WHERE clause on this member has to wait until an outer join has added its NULLs.
    pub(super) fn is_outer_joined(&self, member: usize) -> bool {
        let special = &self.graph.relations[member].special;
        special.as_ref().is_some_and(|join| join.kind != JoinKind::Semi)
    }

    /// Estimates how many left rows each semi and anti join matches.
    pub(super) fn add_match_estimates(&mut self, placed: &[Placed]) {
        for join in self.root.special_joins().filter(|join| join.tests_for_a_match()) {
            check_for_interrupts();
            let Some((left, right)) = self.sides(join) else { continue };
            let rel = self.rels[right];

            // A semi join's conditions count as WHERE clauses, and an anti join's as ON clauses.
            let is_own = |placed: &&Placed| {
                placed.members.contains(&right)
                    && placed.members.iter().all(|member| *member == right || left.contains(member))
                    && placed.clause.is_pushed_down() == (join.kind() == JoinKind::Semi)
            };
            let mut clauses: Vec<Clause> =
                placed.iter().filter(is_own).map(|own| own.clause).collect();
            let is_pair = |own: &Clause| self.base_members(own.mentioned()).members.len() == 2;
            clauses.extend(rel.implied_equalities(join.left()).filter(is_pair));

            let selectivity =
                positive(self.root.selectivity(&clauses, [join.left(), rel.relids()]));
            let matched = self.root.matched_share(&clauses, join, rel).clamp(0.0, 1.0);
            if let Some(special) = &mut self.graph.relations[right].special {
                special.keys = Some(matched / selectivity);
            }
        }
    }
}
