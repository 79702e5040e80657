//! What is known of a row that a query level's FROM and WHERE give.

use crate::pg::nodes::parse::{Expr, Query, View};
use crate::pg::rewrite::read::Entries;
use crate::pg::utils::host::check_stack_depth;
use pgrx::pg_sys::JoinType::{JOIN_INNER, JOIN_LEFT, JOIN_RIGHT};

/// The inputs of a node of a join tree. A mention of an entry has none.
pub fn inputs(node: Expr) -> Vec<Expr> {
    match node.view() {
        View::FromExpr(from) => from.items().collect(),
        View::JoinExpr(join) => vec![join.larg(), join.rarg()],
        _ => Vec::new(),
    }
}

/// The conjuncts of a node's WHERE or ON clause.
pub fn conditions(node: Expr) -> Vec<Expr> {
    let condition = match node.view() {
        View::FromExpr(from) => from.quals(),
        View::JoinExpr(join) => join.quals(),
        _ => None,
    };
    condition.map_or_else(Vec::new, Expr::conjuncts)
}

/// The inputs that a node never fills with NULLs.
fn preserved_inputs(node: Expr) -> Vec<Expr> {
    let View::JoinExpr(join) = node.view() else { return inputs(node) };
    match join.kind() {
        JOIN_INNER => inputs(node),
        JOIN_LEFT => vec![join.larg()],
        JOIN_RIGHT => vec![join.rarg()],
        _ => Vec::new(),
    }
}

fn mentioned(nodes: impl Iterator<Item = Expr>) -> Entries {
    let relid = |node: Expr| match node.view() {
        View::RangeTblRef(reference) => Some(reference.relid()),
        _ => None,
    };
    nodes.filter_map(relid).collect()
}

/// All entries that are joined at or below a node.
pub fn entries(node: Expr) -> Entries {
    mentioned(node.tree(inputs))
}

/// Those that no outer join at or below the node fills with NULLs.
pub fn preserved_entries(node: Expr) -> Entries {
    mentioned(node.tree(preserved_inputs))
}

/// All nodes of a level's join tree.
pub fn nodes(level: Query) -> impl Iterator<Item = Expr> {
    level.join_tree().node().tree(inputs)
}

/// What holds for every row that passes a level's WHERE.
#[derive(Default)]
pub struct Known {
    /// The entries of which it has a real row, and not the NULLs of an outer join.
    pub present: Entries,
    /// Conjuncts of WHERE and ON clauses that are true for it.
    pub conditions: Vec<Expr>,
}

impl Known {
    /// What holds if the `assumed` conditions are true for the row too.
    ///
    /// A true condition shows that the entries in which it is strict are present. If one is on the
    /// nullable side of an outer join, that join has found a match, so its ON clause is true as well.
    /// That may show further entries to be present.
    pub fn assuming(level: Query, assumed: &[Expr]) -> Self {
        let mut proven = Entries::new();
        loop {
            let mut known = Self { present: Entries::new(), conditions: assumed.to_vec() };
            known.add(level.join_tree().node(), &proven);
            let count = proven.len();
            proven.extend(known.conditions.iter().flat_map(|condition| condition.strict_entries()));
            if proven.len() == count {
                return known;
            }
        }
    }

    /// Adds what follows from the row's having a real row of this node in it.
    fn add(&mut self, node: Expr, proven: &Entries) {
        check_stack_depth();
        if let View::RangeTblRef(reference) = node.view() {
            self.present.insert(reference.relid());
        }
        let preserved = preserved_inputs(node);
        let mut has_all_inputs = true;
        for input in inputs(node) {
            if preserved.contains(&input) || !entries(input).is_disjoint(proven) {
                self.add(input, proven);
            } else {
                has_all_inputs = false;
            }
        }
        if has_all_inputs {
            self.conditions.extend(conditions(node));
        }
    }
}
