//! Graphs to and from JSON, where relations go by name.

use super::{
    Access, Class, ClassMember, Filter, Graph, Join, Lookup, Operand, Relation, SpecialJoin,
};
use crate::error::{Error, Result};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::de::IgnoredAny;
use std::collections::BTreeMap;

/// Longer input is refused unread.
const MAX_JSON_BYTES: usize = 32 << 20;

/// Renames one reference. The closure gives the field's path, for an error.
type Rename<'a, A, B> = &'a dyn Fn(&A, &dyn Fn() -> String) -> Result<B>;

/// Unknown keys are ignored, but joins under a wrong key would silently become cross products.
fn check_joins_not_misspelt(text: &str) -> Result<()> {
    let keys: BTreeMap<String, IgnoredAny> = parse_object(text, "graph")?;
    let is_known = |key: &str| matches!(key, "relations" | "classes" | "filters" | "costs");
    match keys.keys().find(|key| !is_known(key)) {
        Some(key) if !keys.contains_key("joins") => {
            Err(Error::invalid("joins", format!("missing, and \"{key}\" is not a known key")))
        }
        _ => Ok(()),
    }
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
        let graph = named.rename(&|name, path| {
            let unknown = || Error::invalid(path(), format!("unknown relation \"{name}\""));
            positions.get(name.as_str()).copied().ok_or_else(unknown)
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
        let key = |class, a: usize, b: usize| (class, a.min(b), a.max(b));
        let listed: FxHashSet<_> = (self.joins.iter())
            .filter_map(|join| Some(key(join.class?, join.left, join.right)))
            .collect();
        for (index, class) in self.classes.iter().enumerate() {
            let members = if class.constant { &[][..] } else { &class.members };
            for (position, a) in members.iter().enumerate() {
                for b in &members[position + 1..] {
                    if !listed.contains(&key(index, a.relation, b.relation)) {
                        self.joins.push(Join {
                            left: a.relation,
                            right: b.relation,
                            selectivity: a.column.selectivity(&b.column),
                            class: Some(index),
                            ..Join::default()
                        });
                    }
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
    serde_path_to_error::deserialize(&mut reader).map_err(|error| {
        let at_top = error.path().iter().next().is_none();
        let field = if at_top { what.to_owned() } else { error.path().to_string() };
        // Line and column refer to jsonb's own rendering, which the user never saw.
        let message = error.inner().to_string();
        let problem = message.rsplit_once(" at line ").map_or(&*message, |(start, _)| start);
        Error::invalid(field, problem.replace("f64", "a number"))
    })
}

fn map_each<A, B>(items: &[A], map: impl Fn(usize, &A) -> Result<B>) -> Result<Vec<B>> {
    items.iter().enumerate().map(|(index, item)| map(index, item)).collect()
}

fn rename_all<A, B>(
    names: &[A],
    rename: Rename<A, B>,
    path: impl Fn() -> String,
) -> Result<Vec<B>> {
    map_each(names, |index, name| rename(name, &|| format!("{}[{index}]", path())))
}

impl<A> Graph<A> {
    fn rename<B>(&self, rename: Rename<A, B>) -> Result<Graph<B>> {
        Ok(Graph {
            relations: map_each(&self.relations, |at, relation| relation.rename(at, rename))?,
            joins: map_each(&self.joins, |at, join| {
                Ok(Join {
                    left: rename(&join.left, &|| format!("joins[{at}].left"))?,
                    right: rename(&join.right, &|| format!("joins[{at}].right"))?,
                    selectivity: join.selectivity,
                    class: join.class,
                    foreign_key: join.foreign_key,
                    columns: join.columns,
                    cost: join.cost,
                })
            })?,
            classes: map_each(&self.classes, |at, class| {
                let members = map_each(&class.members, |index, member| {
                    let path = || format!("classes[{at}].members[{index}].relation");
                    let relation = rename(&member.relation, &path)?;
                    Ok(ClassMember { relation, column: member.column })
                })?;
                Ok(Class { members, constant: class.constant })
            })?,
            filters: map_each(&self.filters, |at, filter| filter.rename(at, rename))?,
            costs: self.costs,
        })
    }
}

impl<A> Relation<A> {
    fn rename<B>(&self, at: usize, rename: Rename<A, B>) -> Result<Relation<B>> {
        let special = self.special.as_ref().map(|special| {
            let path = || format!("relations[{at}].special.after");
            Ok(SpecialJoin {
                kind: special.kind,
                after: rename_all(&special.after, rename, path)?,
                strict: special.strict,
                keys: special.keys,
                deduplicated: special.deduplicated,
            })
        });
        let access = self.access.as_ref().map(|access| {
            let lookups = map_each(&access.lookups, |index, lookup| {
                let path = || format!("relations[{at}].access.lookups[{index}].requires");
                Ok(Lookup {
                    setup: lookup.setup,
                    requires: rename_all(&lookup.requires, rename, path)?,
                    scan: lookup.scan,
                    rows: lookup.rows,
                    conditions: lookup.conditions,
                    distinct: lookup.distinct,
                })
            })?;
            Ok(Access {
                scan: access.scan,
                width: access.width,
                fast_start: access.fast_start,
                ordered: access.ordered,
                has_sort_key: access.has_sort_key,
                may_be_empty: access.may_be_empty,
                is_selective: access.is_selective,
                parallel: access.parallel,
                leader_only: access.leader_only,
                lookups,
                unique_keys: access.unique_keys.clone(),
            })
        });
        Ok(Relation {
            name: self.name.clone(),
            rows: self.rows,
            lateral: rename_all(&self.lateral, rename, || format!("relations[{at}].lateral"))?,
            special: special.transpose()?,
            access: access.transpose()?,
        })
    }
}

impl<A> Filter<A> {
    fn rename<B>(&self, at: usize, rename: Rename<A, B>) -> Result<Filter<B>> {
        let operand = |side: usize, operand: &Operand<A>| -> Result<Operand<B>> {
            let path = || format!("filters[{at}].operands[{side}].relations");
            let relations = rename_all(&operand.relations, rename, path)?;
            Ok(Operand { relations, column: operand.column })
        };
        let path = || format!("filters[{at}].relations");
        Ok(Filter {
            relations: rename_all(&self.relations, rename, path)?,
            selectivity: self.selectivity,
            on: self.on,
            operands: match &self.operands {
                Some([left, right]) => Some([operand(0, left)?, operand(1, right)?]),
                None => None,
            },
            cost: self.cost,
        })
    }
}
