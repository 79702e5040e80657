//! Reads a search's joins from a finished plan, whoever ordered them, in the form that a pin takes.

use crate::order_syntax::{Name, keyword};
use crate::pg::nodes::plan::{Method, Plan, Statement};
use crate::pg::utils::host::check_stack_depth;
use crate::pg::utils::text::quote_identifier;
use crate::planner::orders::variation::Signature;
use pgrx::pg_sys::NodeTag;
use qjoin_core::Order;
use rustc_hash::FxHashMap;
use std::collections::BTreeSet;

/// Where one search's base relations are in a plan.
pub struct Layout {
    pub names: Vec<Name>,
    /// By the plan's range table index. The flag is false for a partition, or a table inside a subquery.
    pub relation_at: FxHashMap<usize, (usize, bool)>,
    /// Over positions in `names`, if qjoin has ordered the search.
    pub built: Option<Order>,
}

#[derive(Clone)]
pub struct Tree {
    pub shape: Shape,
    /// Positions in `Layout::names`.
    relations: Vec<usize>,
    /// The node that gives its rows, where that is known.
    pub node: Option<Plan>,
}

#[derive(Clone)]
pub enum Shape {
    Relation(usize),
    /// A foreign server's join has no method.
    Join {
        outer: Box<Tree>,
        inner: Box<Tree>,
        method: Option<Method>,
    },
}

impl Tree {
    fn relation(relation: usize, node: Option<Plan>) -> Self {
        Self { shape: Shape::Relation(relation), relations: vec![relation], node }
    }

    pub fn join(self, inner: Self, method: Option<Method>, node: Option<Plan>) -> Self {
        let relations = [&self.relations[..], &inner.relations].concat();
        let shape = Shape::Join { outer: self.into(), inner: inner.into(), method };
        Self { shape, relations, node }
    }

    /// `order`, which has more relations, with this tree's sides and methods wherever it has the join.
    fn completed(&self, order: &Order) -> Option<Self> {
        let scanned = |side: &Self| -> BTreeSet<usize> {
            side.relations.iter().copied().filter(|own| self.relations.contains(own)).collect()
        };
        let (mut methods, mut unseen) = (FxHashMap::default(), vec![self]);
        while let Some(tree) = unseen.pop() {
            if let Shape::Join { outer, inner, method } = &tree.shape {
                methods.insert([scanned(outer), scanned(inner)], *method);
                unseen.extend([&**outer, inner]);
            }
        }
        order.try_fold(&mut |&relation| Some(Self::relation(relation, None)), &mut |a, b| {
            let method = |outer, inner| methods.get(&[scanned(outer), scanned(inner)]).copied();
            Some(match (method(&a, &b), method(&b, &a)) {
                (None, Some(method)) => b.join(a, method, None),
                (method, _) => a.join(b, method.flatten(), None),
            })
        })
    }

    /// For a tree that shows only one partition's rows.
    fn forget_nodes(&mut self) {
        check_stack_depth();
        self.node = None;
        if let Shape::Join { outer, inner, .. } = &mut self.shape {
            outer.forget_nodes();
            inner.forget_nodes();
        }
    }

    pub fn sides(&self) -> Option<[&Self; 2]> {
        if let Shape::Join { outer, inner, .. } = &self.shape { Some([outer, inner]) } else { None }
    }

    fn overlaps(&self, other: &Self) -> bool {
        other.relations.iter().any(|relation| self.relations.contains(relation))
    }
}

impl Layout {
    pub fn signature(&self) -> Signature {
        let mut names = self.names.clone();
        names.sort();
        names
    }

    /// `None` if the plan scans none of the relations.
    pub fn tree(&self, plan: Statement) -> Option<Tree> {
        let trees = plan.tops().filter_map(|node| self.read(node));
        let mut tree = trees.max_by_key(|tree| tree.relations.len())?;
        // A relation that is known to be empty has no scan, and neither has one made of constants.
        if tree.relations.len() < self.names.len()
            && let Some(built) = &self.built
        {
            return tree.completed(built);
        }
        for relation in 0..self.names.len() {
            if !tree.relations.contains(&relation) {
                tree = tree.join(Tree::relation(relation, None), None, None);
            }
        }
        Some(tree)
    }

    fn read(&self, node: Plan) -> Option<Tree> {
        check_stack_depth();
        let scanned = node.scanned().filter_map(|index| self.relation_at.get(&index));
        let own =
            scanned.map(|&(relation, is_whole)| Tree::relation(relation, is_whole.then_some(node)));
        let own = own.reduce(|a, b| if a.overlaps(&b) { a } else { a.join(b, None, Some(node)) });
        if own.is_some() {
            return own;
        }

        let mut below = node.children().filter_map(|child| {
            let mut tree = self.read(child)?;
            // A subquery may have no node of its own, and a stored inner side is read more often.
            if node.is_join()
                && matches!(tree.shape, Shape::Relation(_))
                && (tree.node.is_none() || child.tag() == NodeTag::T_Material)
            {
                tree.node = Some(child);
            }
            Some(tree)
        });
        let mut first = below.next()?;
        for next in below {
            if node.is_join() && !first.overlaps(&next) {
                return Some(first.join(next, node.method(), Some(node)));
            }
            // These are partitions, or the joins inside a subquery. The first stands for all.
            first.forget_nodes();
        }
        Some(first)
    }

    /// As `order_syntax` reads it.
    pub fn text(&self, tree: &Tree) -> Vec<u8> {
        check_stack_depth();
        match &tree.shape {
            Shape::Relation(relation) => quote_identifier(&self.names[*relation]),
            Shape::Join { outer, inner, method } => {
                let method = method.map_or(String::new(), |method| format!("{} ", keyword(method)));
                let (open, close) = if inner.relations.len() > 1 { ("(", ")") } else { ("", "") };
                let middle = format!(", {method}{open}");
                [&self.text(outer), middle.as_bytes(), &self.text(inner), close.as_bytes()].concat()
            }
        }
    }

    pub fn order(&self, tree: &Tree) -> Order<Name> {
        check_stack_depth();
        match &tree.shape {
            Shape::Relation(relation) => Order::Relation(self.names[*relation].clone()),
            Shape::Join { outer, inner, .. } => self.order(outer).join(self.order(inner)),
        }
    }
}
