//! A graph as Graphviz text.

use super::{Class, Filter, Graph, Join, JoinKind, Relation};
use crate::order::Order;
use petgraph::dot::{Config, Dot};
use petgraph::graph::{DiGraph, EdgeIndex, EdgeReference, NodeIndex};
use petgraph::unionfind::UnionFind;

/// The attributes of an edge that the chosen order joins on.
const MARKED: &str = "color = \"#c2410c\" penwidth = 2.2";

/// The first nodes are the graph's relations, in its order. The rest are *hubs*.
type Picture = DiGraph<Node, Edge>;

/// A relation, or the hub of a condition over several.
struct Node {
    lines: Vec<String>,
    is_hub: bool,
}

impl Node {
    fn of_relation(relation: &Relation) -> Self {
        let noun = if relation.rows == 1.0 { "row" } else { "rows" };
        let rows = format!("{} {noun}", number(relation.rows));
        Self { lines: vec![relation.name.clone(), rows], is_hub: false }
    }

    fn hub(label: String) -> Self {
        Self { lines: vec![label], is_hub: true }
    }

    fn attributes(&self) -> String {
        let lines: Vec<String> = self.lines.iter().map(|line| escape(line)).collect();
        let shape = if self.is_hub { "ellipse" } else { "box" };
        format!("label = \"{}\" shape = {shape}", lines.join("\\n"))
    }
}

struct Edge {
    label: String,
    /// It points to a relation that must come later.
    is_rule: bool,
    /// The chosen order makes this join.
    is_marked: bool,
}

impl Edge {
    fn condition(label: String) -> Self {
        Self { label, is_rule: false, is_marked: false }
    }

    fn rule(label: String) -> Self {
        Self { label, is_rule: true, is_marked: false }
    }

    fn attributes(&self) -> String {
        let arrow = if self.is_rule { "style = dashed" } else { "dir = none" };
        let emphasis = if self.is_marked { MARKED } else { "" };
        format!("label = \"{}\" {arrow} {emphasis}", self.label)
    }
}

impl Graph {
    /// Shows rows, selectivities and join kinds. With `order`, which holds every relation, each
    /// relation gets its place, and the conditions that its joins are made on stand out.
    pub fn to_dot(&self, order: Option<&Order>) -> String {
        let mut picture = self.picture();
        if let Some(order) = order {
            mark_order(&mut picture, order, self.relations.len());
        }
        let edge_attributes = |_, edge: EdgeReference<Edge>| edge.weight().attributes();
        let node_attributes = |_, (_, node): (NodeIndex, &Node)| node.attributes();
        let config = [Config::NodeNoLabel, Config::EdgeNoLabel];
        let dot = Dot::with_attr_getters(&picture, &config, &edge_attributes, &node_attributes);
        Written(dot).to_string()
    }

    fn picture(&self) -> Picture {
        let mut picture = Picture::new();
        for relation in &self.relations {
            picture.add_node(Node::of_relation(relation));
        }
        for join in &self.joins {
            if join.class.is_none() {
                self.draw_join(&mut picture, join);
            }
        }
        for (index, relation) in self.relations.iter().enumerate() {
            draw_rules(&mut picture, relation, NodeIndex::new(index));
        }
        for class in &self.classes {
            draw_class(&mut picture, class);
        }
        for filter in &self.filters {
            draw_filter(&mut picture, filter);
        }
        picture
    }

    /// Draws a condition between two relations. That of a special join points to its right-hand side.
    fn draw_join(&self, picture: &mut Picture, join: &Join) {
        let selectivity = number(join.selectivity);
        for (from, to) in [(join.right, join.left), (join.left, join.right)] {
            if let Some(special) = &self.relations[to].special
                && special.after.contains(&from)
            {
                let edge = Edge::rule(format!("{}, {selectivity}", kind_name(special.kind)));
                picture.add_edge(NodeIndex::new(from), NodeIndex::new(to), edge);
                return;
            }
        }
        let edge = Edge::condition(selectivity);
        picture.add_edge(NodeIndex::new(join.left), NodeIndex::new(join.right), edge);
    }
}

/// Draws arrows to `node` from the relations that must precede it. A special join gets none where
/// its condition is drawn already.
fn draw_rules(picture: &mut Picture, relation: &Relation, node: NodeIndex) {
    if let Some(special) = &relation.special {
        for &before in &special.after {
            let from = NodeIndex::new(before);
            if picture.find_edge(from, node).is_none() {
                picture.add_edge(from, node, Edge::rule(kind_name(special.kind).into()));
            }
        }
    }
    for &before in &relation.lateral {
        picture.add_edge(NodeIndex::new(before), node, Edge::rule("lateral".into()));
    }
}

/// Draws a class as a hub with an edge for each member, since one for each pair would be too many.
fn draw_class(picture: &mut Picture, class: &Class) {
    let text = if class.constant { "= constant" } else { "=" };
    let hub = picture.add_node(Node::hub(text.into()));
    for member in &class.members {
        let selectivity = 1.0 / member.column.distinct.max(1.0);
        let label = if class.constant { String::new() } else { number(selectivity) };
        picture.add_edge(NodeIndex::new(member.relation), hub, Edge::condition(label));
    }
}

fn draw_filter(picture: &mut Picture, filter: &Filter) {
    let hub = picture.add_node(Node::hub(number(filter.selectivity)));
    for &relation in &filter.relations {
        picture.add_edge(NodeIndex::new(relation), hub, Edge::condition(String::new()));
    }
}

/// Numbers the relations by their place in `order`, and marks one link for each of its joins.
fn mark_order(picture: &mut Picture, order: &Order, relations: usize) {
    for (place, relation) in order.sequence().into_iter().enumerate() {
        let name = &mut picture[NodeIndex::new(relation)].lines[0];
        *name = format!("{}. {name}", place + 1);
    }

    // Any one of its relations stands for a side of a join, and `joined` finds the others.
    let mut joined = UnionFind::new(relations);
    let mut mark_join = |left: usize, right: usize| {
        for edge in first_link(picture, &joined, left, right) {
            picture[edge].is_marked = true;
        }
        joined.union(left, right);
        Some(left)
    };
    order.try_fold(&mut |&relation| Some(relation), &mut mark_join);
}

/// The first link between the side that holds `left` and the one that holds `right`. That is one
/// edge, or else two through a hub. A cross product has none.
fn first_link(
    picture: &Picture,
    joined: &UnionFind<usize>,
    left: usize,
    right: usize,
) -> Vec<EdgeIndex> {
    let is_with = |node: NodeIndex, relation: usize| {
        !picture[node].is_hub && joined.equiv(node.index(), relation)
    };

    for edge in picture.edge_indices() {
        let Some((from, to)) = picture.edge_endpoints(edge) else { continue };
        let leads_right = is_with(from, left) && is_with(to, right);
        let leads_left = is_with(from, right) && is_with(to, left);
        if leads_right || leads_left {
            return vec![edge];
        }
    }

    for hub in picture.node_indices().filter(|&node| picture[node].is_hub) {
        let spoke_from = |relation: usize| {
            let member = picture.neighbors_undirected(hub).find(|&node| is_with(node, relation))?;
            picture.find_edge(member, hub)
        };
        if let (Some(from_left), Some(from_right)) = (spoke_from(left), spoke_from(right)) {
            return vec![from_left, from_right];
        }
    }
    Vec::new()
}

/// Writes the picture with the labels that the attributes give, and no others.
struct Written<'a>(Dot<'a, &'a Picture>);

impl std::fmt::Display for Written<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.graph_fmt(formatter, |_, _| Ok(()), |_, _| Ok(()))
    }
}

fn kind_name(kind: JoinKind) -> &'static str {
    match kind {
        JoinKind::Inner => "inner",
        JoinKind::Left => "left",
        JoinKind::Full => "full",
        JoinKind::Semi => "semi",
        JoinKind::Anti => "anti",
    }
}

/// Whole numbers in full, and others to two digits.
fn number(value: f64) -> String {
    if value == 0.0 || (1.0..1e12).contains(&value) {
        format!("{value:.0}")
    } else if (0.01..1.0).contains(&value) {
        format!("{value:.2}")
    } else {
        format!("{value:.1e}")
    }
}

/// Graphviz reads backslash escapes and HTML entities in a quoted label.
fn escape(text: &str) -> String {
    let escaped = |character: char| match character {
        '"' => "\\\"".to_owned(),
        '\\' => "\\\\".to_owned(),
        '&' => "&amp;".to_owned(),
        '\n' => "\\n".to_owned(),
        // These have no place in the XML of an SVG.
        control if control.is_control() => {
            control.escape_default().to_string().replace('\\', "\\\\")
        }
        other => other.to_string(),
    };
    text.chars().map(escaped).collect()
}
