//! A graph as Graphviz text.

use super::{Graph, JoinKind};
use crate::order::Order;
use petgraph::dot::{Config, Dot};
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::unionfind::UnionFind;

const MARKED: &str = "color = \"#c2410c\" penwidth = 2.2";

/// A relation, or a condition over several.
struct Node {
    lines: Vec<String>,
    is_condition: bool,
}

struct Edge {
    label: String,
    /// It points to a relation that must come later.
    is_rule: bool,
    /// The chosen order makes this join.
    is_marked: bool,
}

impl Graph {
    /// Shows rows, selectivities and join kinds. With `order`, which holds every relation, each
    /// relation gets its place, and the conditions that its joins are made on stand out.
    pub fn to_dot(&self, order: Option<&Order>) -> String {
        let mut picture = self.picture();
        if let Some(order) = order {
            self.mark(&mut picture, order);
        }
        let edge = |_, edge: petgraph::graph::EdgeReference<Edge>| {
            let Edge { label, is_rule, is_marked } = edge.weight();
            let arrow = if *is_rule { "style = dashed" } else { "dir = none" };
            format!("label = \"{label}\" {arrow} {}", if *is_marked { MARKED } else { "" })
        };
        let node = |_, (_, node): (NodeIndex, &Node)| {
            let lines: Vec<_> = node.lines.iter().map(|line| escape(line)).collect();
            let shape = if node.is_condition { "ellipse" } else { "box" };
            format!("label = \"{}\" shape = {shape}", lines.join("\\n"))
        };
        let config = [Config::NodeNoLabel, Config::EdgeNoLabel];
        let dot = Dot::with_attr_getters(&picture, &config, &edge, &node);
        Written(dot).to_string()
    }

    fn picture(&self) -> DiGraph<Node, Edge> {
        let mut picture = DiGraph::new();
        for relation in &self.relations {
            let noun = if relation.rows == 1.0 { "row" } else { "rows" };
            let rows = format!("{} {noun}", number(relation.rows));
            picture
                .add_node(Node { lines: vec![relation.name.clone(), rows], is_condition: false });
        }
        let edge = |label: String, is_rule| Edge { label, is_rule, is_marked: false };
        let kind_between = |before: usize, after: usize| {
            let special = self.relations[after].special.as_ref()?;
            special.after.contains(&before).then(|| kind_name(special.kind))
        };

        for join in self.joins.iter().filter(|join| join.class.is_none()) {
            let reversed = kind_between(join.right, join.left).is_some();
            let (from, to) =
                if reversed { (join.right, join.left) } else { (join.left, join.right) };
            let kind = kind_between(from, to);
            let label = format!(
                "{}{}",
                kind.map_or(String::new(), |kind| format!("{kind}, ")),
                number(join.selectivity)
            );
            picture.add_edge(NodeIndex::new(from), NodeIndex::new(to), edge(label, kind.is_some()));
        }
        for (index, relation) in self.relations.iter().enumerate() {
            let special = relation
                .special
                .iter()
                .flat_map(|join| join.after.iter().map(|&before| (before, kind_name(join.kind))));
            for (before, kind) in
                special.chain(relation.lateral.iter().map(|&before| (before, "lateral")))
            {
                let (from, to) = (NodeIndex::new(before), NodeIndex::new(index));
                if kind == "lateral" || picture.find_edge(from, to).is_none() {
                    picture.add_edge(from, to, edge(kind.into(), true));
                }
            }
        }

        // A class has an edge for each member, and not one for each pair.
        for class in &self.classes {
            let text = if class.constant { "= constant" } else { "=" };
            let hub = picture.add_node(Node { lines: vec![text.into()], is_condition: true });
            for member in &class.members {
                let label = if class.constant {
                    String::new()
                } else {
                    number(1.0 / member.column.distinct.max(1.0))
                };
                picture.add_edge(NodeIndex::new(member.relation), hub, edge(label, false));
            }
        }
        for filter in &self.filters {
            let hub = picture
                .add_node(Node { lines: vec![number(filter.selectivity)], is_condition: true });
            for &relation in &filter.relations {
                picture.add_edge(NodeIndex::new(relation), hub, edge(String::new(), false));
            }
        }
        picture
    }

    /// Marks a spanning forest: for each of the order's joins, the first link between its sides.
    fn mark(&self, picture: &mut DiGraph<Node, Edge>, order: &Order) {
        for (place, relation) in order.sequence().into_iter().enumerate() {
            let name = &mut picture[NodeIndex::new(relation)].lines[0];
            *name = format!("{}. {name}", place + 1);
        }
        let mut joined = UnionFind::new(self.relations.len());
        order.try_fold(&mut |&relation| Some(relation), &mut |left, right| {
            let side_of = |node: NodeIndex| {
                (node.index() < self.relations.len()).then(|| joined.find(node.index()))
            };
            let sides = [left, right].map(|relation| Some(joined.find(relation)));
            let direct = picture.edge_indices().find(|&edge| {
                let ends = picture.edge_endpoints(edge).map(|(a, b)| [side_of(a), side_of(b)]);
                ends == Some(sides) || ends == Some([sides[1], sides[0]])
            });
            let through = |hub: NodeIndex| {
                let [a, b] = sides.map(|side| {
                    picture.neighbors_undirected(hub).find(|&member| side_of(member) == side)
                });
                Some(vec![picture.find_edge(a?, hub)?, picture.find_edge(b?, hub)?])
            };
            let mut hubs = picture.node_indices().skip(self.relations.len());
            for edge in
                direct.map(|edge| vec![edge]).or_else(|| hubs.find_map(through)).unwrap_or_default()
            {
                picture[edge].is_marked = true;
            }
            joined.union(left, right);
            Some(left)
        });
    }
}

/// Writes the picture with the labels that the attributes give, and no others.
struct Written<'a>(Dot<'a, &'a DiGraph<Node, Edge>>);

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
