//! The statistics of a column, or of an expression, that is one side of an equality.

use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::planner::{Class, Rel};
use crate::pg::optimizer::statistics::Statistics;
use crate::planner::graph::Extractor;
use qjoin_core::graph::Column;

/// What the statistics say of one side of an equality.
pub(super) struct Described {
    pub column: Column,
    /// It has a list of most common values, so its count of distinct values does not tell all.
    pub has_common_values: bool,
}

impl Extractor<'_> {
    /// Looks up the statistics of `expr`. If they show it to be a unique column, the member gains a unique key.
    ///
    /// `member` is the one that holds all that `expr` reads, if there is one. `class` is the equivalence class by
    /// which a path that is sorted by `expr` is known.
    pub(super) fn describe_column(
        &mut self,
        expr: Expr,
        member: Option<usize>,
        class: Option<Class>,
    ) -> Described {
        let rel = member.map(|member| self.rels[member]);
        let (bucket, has_common_values) = self.root.hash_bucket(expr, rel.map_or(0.0, Rel::rows));
        let mut statistics = Statistics::new(self.root, expr);

        // Only a base relation's own columns have a number. Anything else gets 0.
        let var = expr.as_var();
        let number = match var {
            Some(var) if rel.is_some_and(Rel::is_base) => var.number().max(0) as u16,
            _ => 0,
        };

        // A subquery has no indexes, but its GROUP BY or DISTINCT can make a column unique.
        if let Some(member) = member
            && statistics.is_unique()
            && number > 0
        {
            self.add_unique_key(member, number);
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
        Described { column, has_common_values }
    }

    /// Makes one column a unique key of a member, unless it is one already.
    fn add_unique_key(&mut self, member: usize, number: u16) {
        if let Some(access) = &mut self.graph.relations[member].access
            && !access.unique_keys.iter().any(|key| *key == [number])
        {
            access.unique_keys.push(vec![number]);
        }
    }
}

/// The cost of the cheapest full read of `rel` that is sorted by `class`, if there is one.
fn sorted_cost(rel: Rel, class: Class) -> Option<f64> {
    let sorted = rel
        .plain_paths()
        .filter(|path| path.pathkeys().next().is_some_and(|key| key.class() == class));
    sorted.map(|path| path.cost()).reduce(f64::min)
}
