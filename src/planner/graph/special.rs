//! Outer, semi and anti joins, as ordering rules on the member that is their right-hand side.

use super::clauses::Placed;
use super::{Extractor, positive};
use crate::pg::host::Backend;
use crate::pg::nodes::{self, Clause};
use qjoin_core::Host;
use qjoin_core::graph::{Deduplicated, JoinKind, SpecialJoin};

impl Extractor<'_> {
    /// The member that is the join's right-hand side, and those of its left, if this search makes it.
    fn sides(&self, join: nodes::SpecialJoin) -> Option<(usize, Vec<usize>)> {
        let [right] = self.base_members(join.right()).0[..] else { return None };
        let (left, is_inside) = self.base_members(join.left());
        (is_inside && !left.is_empty() && !left.contains(&right)).then_some((right, left))
    }

    /// Marks the right-hand sides.
    pub(super) fn add_ordering_rules(&mut self) {
        for join in self.root.special_joins() {
            let Some((right, after)) = self.sides(join) else { continue };
            let deduplicated = self.root.deduplicated(self.rels[right], join);
            self.graph.relations[right].special = Some(SpecialJoin {
                kind: join.kind(),
                after,
                strict: join.is_strict(),
                keys: None,
                deduplicated: deduplicated
                    .map(|path| Deduplicated { rows: path.rows(), cost: path.scan().cost }),
            });
        }
    }

    /// Whether a WHERE clause on this member has to wait until an outer join has added its NULLs.
    pub(super) fn is_outer_joined(&self, member: usize) -> bool {
        self.graph.relations[member]
            .special
            .as_ref()
            .is_some_and(|join| join.kind != JoinKind::Semi)
    }

    /// Estimates how many left rows each semi and anti join matches.
    pub(super) fn add_match_estimates(&mut self, placed: &[Placed]) {
        for join in self
            .root
            .special_joins()
            .filter(|join| matches!(join.kind(), JoinKind::Semi | JoinKind::Anti))
        {
            Backend.poll();
            let Some((right, left)) = self.sides(join) else { continue };
            let rel = self.rels[right];
            let is_own = |(clause, members): &&Placed| {
                let spans_join = members.contains(&right)
                    && members.iter().all(|m| *m == right || left.contains(m));
                spans_join && clause.is_pushed_down() == (join.kind() == JoinKind::Semi)
            };
            let mut clauses: Vec<Clause> =
                placed.iter().filter(is_own).map(|(clause, _)| *clause).collect();
            let implied = self.root.implied_equalities(join.left(), rel);
            clauses.extend(
                implied.filter(|clause| self.base_members(clause.mentioned()).0.len() == 2),
            );
            let selectivity =
                positive(self.root.selectivity(&clauses, [join.left(), rel.relids()]));
            let matched = self.root.matched_share(&clauses, join, rel).clamp(0.0, 1.0);
            if let Some(special) = &mut self.graph.relations[right].special {
                special.keys = Some(matched / selectivity);
            }
        }
    }
}
