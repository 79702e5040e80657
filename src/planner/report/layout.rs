//! Reads a search's joins from a finished plan, whoever ordered them, in the form that a pin takes.

use crate::order_syntax::{Name, keyword};
use crate::pg::nodes::plan::{Method, Plan, Statement};
use crate::pg::utils::host::check_stack_depth;
use crate::pg::utils::text::quote_identifier;
use crate::pins::labels::Labels;
use crate::planner::orders::variation::Signature;
use crate::report::Rewritten;
use pgrx::pg_sys::NodeTag;
use qjoin_core::Order;
use qjoin_core::record::STOCK;
use rustc_hash::FxHashMap;
use std::collections::BTreeSet;

/// Where one search's base relations are in a plan.
pub struct Layout {
    /// The name of each base relation. A relation is known by its position here.
    pub names: Vec<Name>,
    /// What a scan reads, by its index in the plan's range table.
    pub relation_at: FxHashMap<usize, ScannedRelation>,
    /// The order that qjoin built, over positions in `names`. `None` if PostgreSQL ordered the search.
    pub built: Option<Order>,
}

/// The relation on whose behalf a range table entry is scanned.
#[derive(Clone, Copy)]
pub struct ScannedRelation {
    /// A position in `Layout::names`.
    pub relation: usize,
    /// False if the entry is only a part of the relation: a partition, or a table inside a subquery.
    pub is_whole: bool,
}

/// Some of a search's relations, as the plan joins them.
#[derive(Clone)]
pub struct Tree {
    pub shape: Shape,
    /// All the relations in the tree, as positions in `Layout::names`.
    relations: Vec<usize>,
    /// The plan node that gives the tree's rows, where that is known.
    pub node: Option<Plan>,
}

#[derive(Clone)]
pub enum Shape {
    /// A position in `Layout::names`.
    Relation(usize),
    Join {
        outer: Box<Tree>,
        inner: Box<Tree>,
        /// `None` for a foreign server's join, and for one that the plan does not show.
        method: Option<Method>,
    },
}

impl Tree {
    fn relation(relation: usize, node: Option<Plan>) -> Self {
        Self { shape: Shape::Relation(relation), relations: vec![relation], node }
    }

    /// Makes the join that has this tree as its outer side.
    pub fn join(self, inner: Self, method: Option<Method>, node: Option<Plan>) -> Self {
        let relations = [self.relations.as_slice(), inner.relations.as_slice()].concat();
        let shape = Shape::Join { outer: Box::new(self), inner: Box::new(inner), method };
        Self { shape, relations, node }
    }

    /// The outer and the inner side, if this is a join.
    pub fn sides(&self) -> Option<[&Self; 2]> {
        match &self.shape {
            Shape::Relation(_) => None,
            Shape::Join { outer, inner, .. } => Some([outer, inner]),
        }
    }

    fn overlaps(&self, other: &Self) -> bool {
        other.relations.iter().any(|relation| self.relations.contains(relation))
    }

    /// Turns `order`, which has more relations than this tree, into a tree. Wherever this tree has the same
    /// join, apart from the relations that it lacks, it decides which side is the outer one, and the method.
    fn completed(&self, order: &Order) -> Option<Self> {
        let mut methods = FxHashMap::default();
        let mut unvisited = vec![self];
        while let Some(tree) = unvisited.pop() {
            if let Shape::Join { outer, inner, method } = &tree.shape {
                methods.insert([self.shared_with(outer), self.shared_with(inner)], *method);
                unvisited.push(outer);
                unvisited.push(inner);
            }
        }

        let mut make_leaf = |&relation: &usize| Some(Self::relation(relation, None));
        let mut make_join = |left: Self, right: Self| {
            let mut sides = [self.shared_with(&left), self.shared_with(&right)];
            if let Some(&method) = methods.get(&sides) {
                return Some(left.join(right, method, None));
            }
            sides.reverse();
            if let Some(&method) = methods.get(&sides) {
                return Some(right.join(left, method, None));
            }
            Some(left.join(right, None, None))
        };
        order.try_fold(&mut make_leaf, &mut make_join)
    }

    /// The relations that are in both trees.
    fn shared_with(&self, other: &Self) -> BTreeSet<usize> {
        let relations = other.relations.iter().copied();
        relations.filter(|relation| self.relations.contains(relation)).collect()
    }

    /// Drops the plan nodes from the whole tree. This is for a tree whose nodes give only one partition's
    /// rows, which must not be taken for those of the relations.
    fn forget_nodes(&mut self) {
        check_stack_depth();
        self.node = None;
        if let Shape::Join { outer, inner, .. } = &mut self.shape {
            outer.forget_nodes();
            inner.forget_nodes();
        }
    }
}

impl Layout {
    /// A plan in the form that a pin takes, with an order for each of its searches.
    pub fn text_of_plan(layouts: &[Self], plan: Statement) -> Vec<u8> {
        let order_of = |layout: &Self| Some(layout.text(&layout.tree(plan)?));
        let orders: Vec<_> = layouts.iter().filter_map(order_of).collect();
        let text = orders.join(&b"; "[..]);
        let Some(Rewritten(rewrites)) = plan.attached() else { return text };
        // If this form of the statement has no join, all that its plan can say is which form that is.
        let labels = Labels { is_rewritten: !rewrites.is_empty(), ..Labels::default() };
        labels.added_to(if text.is_empty() { STOCK } else { &text })
    }

    /// Makes the layout of the plan `own` fit `other`, which has the same shape but another range table.
    pub fn move_to(&mut self, own: Statement, other: Statement) {
        let moved = |(from, to): (usize, usize)| Some((to, *self.relation_at.get(&from)?));
        self.relation_at = own.scanned().zip(other.scanned()).filter_map(moved).collect();
    }

    /// The key by which this search is known in another planning of the statement.
    pub fn signature(&self) -> Signature {
        let mut names = self.names.clone();
        names.sort();
        names
    }

    /// Reads from `plan` how all the search's relations are joined. `None` if it scans none of them.
    pub fn tree(&self, plan: Statement) -> Option<Tree> {
        // The search may belong to the main plan or to any subplan.
        let trees = plan.tops().filter_map(|top| self.read(top));
        let mut tree = trees.max_by_key(|tree| tree.relations.len())?;

        // A relation that is known to be empty has no scan, and neither has one made of constants. An order
        // must still name it: where qjoin had put it, or else last.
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

    /// The tree of the search's relations that are scanned at `node` or below it, if there are any.
    fn read(&self, node: Plan) -> Option<Tree> {
        check_stack_depth();
        if let Some(tree) = self.read_scan(node) {
            return Some(tree);
        }

        let mut trees_below = node.children().filter_map(|child| self.read_child(node, child));
        let mut first = trees_below.next()?;
        for next in trees_below {
            if node.is_join() && !first.overlaps(&next) {
                return Some(first.join(next, node.method(), Some(node)));
            }
            // These are partitions, or the joins inside a subquery. The first stands for all.
            first.forget_nodes();
        }
        Some(first)
    }

    /// The tree of the search's relations that `node` itself scans. A foreign or custom scan may read
    /// several, and does not say how it joins them.
    fn read_scan(&self, node: Plan) -> Option<Tree> {
        let mut tree: Option<Tree> = None;
        for index in node.scanned() {
            let Some(scanned) = self.relation_at.get(&index) else {
                continue;
            };
            let leaf_node = if scanned.is_whole { Some(node) } else { None };
            let leaf = Tree::relation(scanned.relation, leaf_node);
            tree = match tree {
                None => Some(leaf),
                Some(earlier) if earlier.overlaps(&leaf) => Some(earlier),
                Some(earlier) => Some(earlier.join(leaf, None, Some(node))),
            };
        }
        tree
    }

    /// Like `read`, for a child of `parent`.
    ///
    /// Where a join's input is a single relation, the input's top node may stand in for the scan. A subquery
    /// may have no node of its own, and a Material node is read more often than the scan below it.
    fn read_child(&self, parent: Plan, child: Plan) -> Option<Tree> {
        let mut tree = self.read(child)?;
        if parent.is_join()
            && matches!(tree.shape, Shape::Relation(_))
            && (tree.node.is_none() || child.tag() == NodeTag::T_Material)
        {
            tree.node = Some(child);
        }
        Some(tree)
    }

    /// Writes `tree` with its join methods, in the syntax that `order_syntax` reads.
    pub fn text(&self, tree: &Tree) -> Vec<u8> {
        check_stack_depth();
        match &tree.shape {
            Shape::Relation(relation) => quote_identifier(&self.names[*relation]),
            Shape::Join { outer, inner, method } => {
                let mut text = self.text(outer);
                text.extend_from_slice(b", ");
                if let Some(method) = *method {
                    text.extend_from_slice(keyword(method).as_bytes());
                    text.push(b' ');
                }
                if inner.relations.len() > 1 {
                    text.push(b'(');
                    text.extend(self.text(inner));
                    text.push(b')');
                } else {
                    text.extend(self.text(inner));
                }
                text
            }
        }
    }

    /// The order of `tree` over the relations' names, without the join methods.
    pub fn order(&self, tree: &Tree) -> Order<Name> {
        check_stack_depth();
        match &tree.shape {
            Shape::Relation(relation) => Order::Relation(self.names[*relation].clone()),
            Shape::Join { outer, inner, .. } => self.order(outer).join(self.order(inner)),
        }
    }
}
