//! Graphs to and from JSON, where relations go by name.

use super::{Graph, Join, ordered_pair};
use crate::error::{Error, Result};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::de::IgnoredAny;
use std::collections::BTreeMap;

/// Longer input is refused unread.
const MAX_JSON_BYTES: usize = 32 << 20;

/// Unknown keys are ignored, but joins under a wrong key would silently become cross products. So a
/// graph without `joins` may have no unknown key.
fn check_joins_not_misspelt(text: &str) -> Result<()> {
    let fields: BTreeMap<String, IgnoredAny> = parse_object(text, "graph")?;
    if fields.contains_key("joins") {
        return Ok(());
    }
    for key in fields.keys() {
        if !matches!(key.as_str(), "relations" | "classes" | "filters" | "costs") {
            let problem = format!("missing, and \"{key}\" is not a known key");
            return Err(Error::invalid("joins", problem));
        }
    }
    Ok(())
}

impl Graph {
    /// Reads and checks a graph. An error names the field at fault.
    pub fn from_json(text: &str) -> Result<Self> {
        let named: Graph<String> = parse_object(text, "graph")?;
        if named.joins.is_empty() && named.relations.len() > 1 {
            check_joins_not_misspelt(text)?;
        }
        let mut positions = FxHashMap::default();
        for (index, relation) in named.relations.iter().enumerate() {
            if positions.insert(relation.name.as_str(), index).is_some() {
                let problem = format!("duplicate relation name \"{}\"", relation.name);
                return Err(Error::invalid(format!("relations[{index}].name"), problem));
            }
        }
        let graph = named.rename(&|name, path| match positions.get(name.as_str()) {
            Some(&position) => Ok(position),
            None => Err(Error::invalid(path.to_string(), format!("unknown relation \"{name}\""))),
        })?;
        graph.validate()?;
        Ok(graph)
    }

    /// Writes the graph with every pair of a class listed, so `joins` shows the whole shape.
    pub fn to_json(&self) -> String {
        let mut complete = self.clone();
        complete.list_class_pairs();
        let named = complete
            .rename(&|&index, _| Ok(self.relations[index].name.clone()))
            .expect("naming a relation cannot fail");
        serde_json::to_string(&named).expect("a graph has only string keys")
    }

    /// Adds a join for each pair of a class that has none.
    pub fn list_class_pairs(&mut self) {
        let mut listed = FxHashSet::default();
        for join in &self.joins {
            if let Some(class) = join.class {
                listed.insert((class, ordered_pair(join.left, join.right)));
            }
        }

        for (index, class) in self.classes.iter().enumerate() {
            if class.constant {
                continue;
            }
            for (position, left) in class.members.iter().enumerate() {
                for right in &class.members[position + 1..] {
                    if listed.contains(&(index, ordered_pair(left.relation, right.relation))) {
                        continue;
                    }
                    self.joins.push(Join {
                        left: left.relation,
                        right: right.relation,
                        selectivity: left.column.selectivity(&right.column),
                        class: Some(index),
                        ..Join::default()
                    });
                }
            }
        }
    }
}

/// Parses a JSON object, naming the field in any error. `what` names the whole.
pub(crate) fn parse_object<T: serde::de::DeserializeOwned>(text: &str, what: &str) -> Result<T> {
    if text.len() > MAX_JSON_BYTES {
        return Err(Error::TooLarge {
            problem: format!("the {what} is longer than {} MB", MAX_JSON_BYTES >> 20),
            hint: "Use a smaller query.",
        });
    }
    if !text.trim_start().starts_with('{') {
        return Err(Error::invalid(what, "expected a JSON object"));
    }
    let mut reader = serde_json::Deserializer::from_str(text);
    serde_path_to_error::deserialize(&mut reader).map_err(|error| explain(&error, what))
}

/// Words serde's error for a user of SQL.
fn explain(error: &serde_path_to_error::Error<serde_json::Error>, what: &str) -> Error {
    let is_at_top = error.path().iter().next().is_none();
    let field = if is_at_top { what.to_owned() } else { error.path().to_string() };

    // Line and column refer to jsonb's own rendering, which the user never saw.
    let message = error.inner().to_string();
    let problem = match message.rsplit_once(" at line ") {
        Some((problem, _position)) => problem,
        None => &message,
    };
    Error::invalid(field, problem.replace("f64", "a number"))
}
