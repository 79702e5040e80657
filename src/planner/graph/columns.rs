//! The statistics of a column that is one side of an equality.

use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::planner::{Class, Rel};
use crate::pg::optimizer::statistics::Statistics;
use crate::planner::graph::Extractor;
use qjoin_core::graph::Column;

impl Extractor<'_> {
    /// `member` holds all that `expr` reads, and `class` is the one that sorts by it. The flag says whether
    /// the column has common values.
    pub(super) fn column(
        &mut self,
        expr: Expr,
        member: Option<usize>,
        class: Option<Class>,
    ) -> (Column, bool) {
        let rel = member.map(|member| self.rels[member]);
        let (bucket, has_common_values) = self.root.hash_bucket(expr, rel.map_or(0.0, Rel::rows));
        let mut statistics = Statistics::new(self.root, expr);
        let var = expr.as_var();
        let number = match var {
            Some(var) if rel.is_some_and(Rel::is_base) => var.number().max(0) as u16,
            _ => 0,
        };

        // A subquery has no indexes, but its GROUP BY or DISTINCT can make a column unique.
        if let Some(member) = member.filter(|_| statistics.is_unique() && number > 0)
            && let Some(access) = &mut self.graph.relations[member].access
            && !access.unique_keys.iter().any(|key| key[..] == [number])
        {
            access.unique_keys.push(vec![number]);
        }

        let column = Column {
            number,
            distinct: statistics.distinct(),
            null_fraction: statistics.null_fraction().clamp(0.0, 1.0),
            bucket,
            spent_width: var.and_then(|var| self.root.join_only_width(var)).unwrap_or(0.0),
            cost: if var.is_some() { 0.0 } else { self.root.expression_cost(expr) },
            sorted_cost: rel.zip(class).and_then(|(rel, class)| sorted_cost(rel, class)),
        };
        (column, has_common_values)
    }
}

/// The cost of the cheapest full read in the order of `class`.
fn sorted_cost(rel: Rel, class: Class) -> Option<f64> {
    let sorted = rel
        .plain_paths()
        .filter(|path| path.pathkeys().next().is_some_and(|key| key.class() == class));
    sorted.map(|path| path.cost()).reduce(f64::min)
}
