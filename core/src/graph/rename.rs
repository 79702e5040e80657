//! Copies a graph with its references to relations changed, from names to positions or back.
//!
//! Each function is given the path of its part in the JSON, such as `joins[3]`, so that an unknown
//! name can be reported with its place. A path is formatted only if there is an error.

use super::{
    Access, Class, ClassMember, Filter, Graph, Join, Lookup, Operand, Relation, SpecialJoin,
};
use crate::error::Result;
use std::fmt::Arguments;

/// Changes one reference, given its path.
type Rename<'a, Old, New> = &'a dyn Fn(&Old, Arguments) -> Result<New>;

/// Converts each item of the list at `path`, and gives it its own path.
fn convert_list<Old, New>(
    items: &[Old],
    path: Arguments,
    convert: impl Fn(&Old, Arguments) -> Result<New>,
) -> Result<Vec<New>> {
    let mut converted = Vec::with_capacity(items.len());
    for (index, item) in items.iter().enumerate() {
        converted.push(convert(item, format_args!("{path}[{index}]"))?);
    }
    Ok(converted)
}

impl<Old> Graph<Old> {
    pub(super) fn rename<New>(&self, rename: Rename<Old, New>) -> Result<Graph<New>> {
        let relations =
            convert_list(&self.relations, format_args!("relations"), |relation, path| {
                relation.rename(path, rename)
            })?;
        let joins = convert_list(&self.joins, format_args!("joins"), |join, path| {
            join.rename(path, rename)
        })?;
        let classes = convert_list(&self.classes, format_args!("classes"), |class, path| {
            class.rename(path, rename)
        })?;
        let filters = convert_list(&self.filters, format_args!("filters"), |filter, path| {
            filter.rename(path, rename)
        })?;
        Ok(Graph { relations, joins, classes, filters, costs: self.costs })
    }
}

impl<Old> Relation<Old> {
    fn rename<New>(&self, path: Arguments, rename: Rename<Old, New>) -> Result<Relation<New>> {
        let lateral = convert_list(&self.lateral, format_args!("{path}.lateral"), rename)?;
        let special = match &self.special {
            Some(special) => Some(special.rename(format_args!("{path}.special"), rename)?),
            None => None,
        };
        let access = match &self.access {
            Some(access) => Some(access.rename(format_args!("{path}.access"), rename)?),
            None => None,
        };
        Ok(Relation { name: self.name.clone(), rows: self.rows, lateral, special, access })
    }
}

impl<Old> SpecialJoin<Old> {
    fn rename<New>(&self, path: Arguments, rename: Rename<Old, New>) -> Result<SpecialJoin<New>> {
        Ok(SpecialJoin {
            kind: self.kind,
            after: convert_list(&self.after, format_args!("{path}.after"), rename)?,
            strict: self.strict,
            keys: self.keys,
            deduplicated: self.deduplicated,
        })
    }
}

impl<Old> Access<Old> {
    fn rename<New>(&self, path: Arguments, rename: Rename<Old, New>) -> Result<Access<New>> {
        let lookups =
            convert_list(&self.lookups, format_args!("{path}.lookups"), |lookup, path| {
                lookup.rename(path, rename)
            })?;
        Ok(Access {
            scan: self.scan,
            width: self.width,
            fast_start: self.fast_start,
            ordered: self.ordered,
            has_sort_key: self.has_sort_key,
            may_be_empty: self.may_be_empty,
            is_selective: self.is_selective,
            parallel: self.parallel,
            leader_only: self.leader_only,
            lookups,
            unique_keys: self.unique_keys.clone(),
        })
    }
}

impl<Old> Lookup<Old> {
    fn rename<New>(&self, path: Arguments, rename: Rename<Old, New>) -> Result<Lookup<New>> {
        Ok(Lookup {
            requires: convert_list(&self.requires, format_args!("{path}.requires"), rename)?,
            scan: self.scan,
            rows: self.rows,
            setup: self.setup,
            conditions: self.conditions,
            distinct: self.distinct,
        })
    }
}

impl<Old> Join<Old> {
    fn rename<New>(&self, path: Arguments, rename: Rename<Old, New>) -> Result<Join<New>> {
        Ok(Join {
            left: rename(&self.left, format_args!("{path}.left"))?,
            right: rename(&self.right, format_args!("{path}.right"))?,
            selectivity: self.selectivity,
            class: self.class,
            foreign_key: self.foreign_key,
            columns: self.columns,
            cost: self.cost,
        })
    }
}

impl<Old> Class<Old> {
    fn rename<New>(&self, path: Arguments, rename: Rename<Old, New>) -> Result<Class<New>> {
        let members =
            convert_list(&self.members, format_args!("{path}.members"), |member, path| {
                let relation = rename(&member.relation, format_args!("{path}.relation"))?;
                Ok(ClassMember { relation, column: member.column })
            })?;
        Ok(Class { members, constant: self.constant })
    }
}

impl<Old> Filter<Old> {
    fn rename<New>(&self, path: Arguments, rename: Rename<Old, New>) -> Result<Filter<New>> {
        let relations = convert_list(&self.relations, format_args!("{path}.relations"), rename)?;
        let operands = match &self.operands {
            Some([left, right]) => Some([
                left.rename(format_args!("{path}.operands[0]"), rename)?,
                right.rename(format_args!("{path}.operands[1]"), rename)?,
            ]),
            None => None,
        };
        Ok(Filter {
            relations,
            selectivity: self.selectivity,
            on: self.on,
            operands,
            cost: self.cost,
        })
    }
}

impl<Old> Operand<Old> {
    fn rename<New>(&self, path: Arguments, rename: Rename<Old, New>) -> Result<Operand<New>> {
        let relations = convert_list(&self.relations, format_args!("{path}.relations"), rename)?;
        Ok(Operand { relations, column: self.column })
    }
}
