//! The checks that a graph from outside must pass before the solvers trust it.
//!
//! Each check is given the path of its field in the JSON, such as `joins[3].cost`, for its error. A
//! path is formatted only if there is one.

use super::{
    Access, Class, Column, CostSettings, Filter, Graph, Join, JoinKind, Lookup, MAX_RELATIONS,
    Relation, Scan, SpecialJoin,
};
use crate::error::{Error, Result};
use rustc_hash::FxHashSet;
use std::fmt::Arguments;

/// Keeps sums and products of costs finite.
const MAX_COST: f64 = 1e150;

/// A class's position, and a relation that has a member in it.
type Memberships = FxHashSet<(usize, usize)>;

impl Graph {
    /// Reports the first fault. It assumes that every reference is to a relation of the graph.
    pub(super) fn validate(&self) -> Result<()> {
        let count = self.relations.len();
        if count == 0 {
            return Err(Error::invalid("relations", "is empty"));
        }
        if count > MAX_RELATIONS {
            return Err(Error::TooLarge {
                problem: format!("the graph has {count} relations; the limit is {MAX_RELATIONS}"),
                hint: "Use a smaller query.",
            });
        }

        for (index, relation) in self.relations.iter().enumerate() {
            check_relation(relation, index, format_args!("relations[{index}]"))?;
        }
        let mut memberships = Memberships::default();
        for (index, class) in self.classes.iter().enumerate() {
            check_class(class, format_args!("classes[{index}]"))?;
            for member in &class.members {
                memberships.insert((index, member.relation));
            }
        }
        for (index, join) in self.joins.iter().enumerate() {
            check_join(join, self, &memberships, format_args!("joins[{index}]"))?;
        }
        for (index, filter) in self.filters.iter().enumerate() {
            check_filter(filter, format_args!("filters[{index}]"))?;
        }
        if let Some(costs) = &self.costs {
            check_cost_settings(costs)?;
        }
        Ok(())
    }
}

/// `index` is the relation's position in the graph, here and in the checks of its parts.
fn check_relation(relation: &Relation, index: usize, path: Arguments) -> Result<()> {
    if relation.name.is_empty() {
        return Err(Error::invalid(format!("{path}.name"), "is empty"));
    }
    if relation.rows < 0.0 || relation.rows.is_nan() {
        let problem = format!("must not be negative, but is {:?}", relation.rows);
        return Err(Error::invalid(format!("{path}.rows"), problem));
    }
    check_other_relations(&relation.lateral, index, format_args!("{path}.lateral"))?;
    if let Some(special) = &relation.special {
        check_special_join(special, index, format_args!("{path}.special"))?;
    }
    if let Some(access) = &relation.access {
        check_access(access, index, format_args!("{path}.access"))?;
    }
    Ok(())
}

fn check_special_join(special: &SpecialJoin, index: usize, path: Arguments) -> Result<()> {
    if special.kind == JoinKind::Inner {
        return Err(Error::invalid(format!("{path}.kind"), "must be left, full, semi or anti"));
    }
    if special.after.is_empty() {
        return Err(Error::invalid(format!("{path}.after"), "is empty"));
    }
    check_other_relations(&special.after, index, format_args!("{path}.after"))?;
    if let Some(keys) = special.keys {
        check_amount(keys, format_args!("{path}.keys"))?;
    }
    if let Some(deduplicated) = special.deduplicated {
        check_amount(deduplicated.rows, format_args!("{path}.deduplicated.rows"))?;
        check_amount(deduplicated.cost, format_args!("{path}.deduplicated.cost"))?;
    }
    Ok(())
}

fn check_access(access: &Access, index: usize, path: Arguments) -> Result<()> {
    check_scan(&access.scan, format_args!("{path}.scan"))?;
    if let Some(scan) = &access.fast_start {
        check_scan(scan, format_args!("{path}.fast_start"))?;
    }
    if let Some(scan) = &access.ordered {
        check_scan(scan, format_args!("{path}.ordered"))?;
    }
    check_amount(access.width, format_args!("{path}.width"))?;
    if let Some(parallel) = access.parallel {
        check_amount(parallel.cost, format_args!("{path}.parallel.cost"))?;
        if parallel.workers == 0 {
            return Err(Error::invalid(format!("{path}.parallel.workers"), "must be at least 1"));
        }
    }
    for (position, lookup) in access.lookups.iter().enumerate() {
        check_lookup(lookup, index, format_args!("{path}.lookups[{position}]"))?;
    }
    Ok(())
}

fn check_lookup(lookup: &Lookup, index: usize, path: Arguments) -> Result<()> {
    check_scan(&lookup.scan, format_args!("{path}.scan"))?;
    check_amount(lookup.setup, format_args!("{path}.setup"))?;
    check_amount(lookup.rows, format_args!("{path}.rows"))?;
    if let Some(distinct) = lookup.distinct {
        check_amount(distinct, format_args!("{path}.distinct"))?;
    }
    check_other_relations(&lookup.requires, index, format_args!("{path}.requires"))
}

fn check_scan(scan: &Scan, path: Arguments) -> Result<()> {
    check_amount(scan.cost, format_args!("{path}.cost"))?;
    if !(0.0..=scan.cost).contains(&scan.startup) {
        return Err(Error::invalid(format!("{path}.startup"), "must be between 0 and cost"));
    }
    Ok(())
}

fn check_class(class: &Class, path: Arguments) -> Result<()> {
    let relations: Vec<usize> = class.members.iter().map(|member| member.relation).collect();
    check_several_relations(&relations, format_args!("{path}.members"))?;
    for (position, member) in class.members.iter().enumerate() {
        check_column(&member.column, format_args!("{path}.members[{position}].column"))?;
    }
    Ok(())
}

fn check_join(
    join: &Join,
    graph: &Graph,
    memberships: &Memberships,
    path: Arguments,
) -> Result<()> {
    if join.left == join.right {
        let name = &graph.relations[join.left].name;
        return Err(Error::invalid(
            path.to_string(),
            format!("left and right are both \"{name}\""),
        ));
    }
    check_selectivity(join.selectivity, format_args!("{path}.selectivity"))?;
    check_amount(join.cost, format_args!("{path}.cost"))?;
    for (side, column) in join.columns.iter().flatten().enumerate() {
        check_column(column, format_args!("{path}.columns[{side}]"))?;
    }
    if let Some(class) = join.class {
        let is_member = |relation: usize| memberships.contains(&(class, relation));
        if !is_member(join.left) || !is_member(join.right) {
            let problem = format!("classes[{class}] does not hold both relations");
            return Err(Error::invalid(format!("{path}.class"), problem));
        }
    }
    Ok(())
}

fn check_filter(filter: &Filter, path: Arguments) -> Result<()> {
    check_several_relations(&filter.relations, format_args!("{path}.relations"))?;
    check_selectivity(filter.selectivity, format_args!("{path}.selectivity"))?;
    check_amount(filter.cost, format_args!("{path}.cost"))?;
    for (side, operand) in filter.operands.iter().flatten().enumerate() {
        check_column(&operand.column, format_args!("{path}.operands[{side}].column"))?;
    }
    Ok(())
}

fn check_column(column: &Column, path: Arguments) -> Result<()> {
    check_amount(column.distinct, format_args!("{path}.distinct"))?;
    check_amount(column.spent_width, format_args!("{path}.spent_width"))?;
    check_amount(column.cost, format_args!("{path}.cost"))?;
    if let Some(cost) = column.sorted_cost {
        check_amount(cost, format_args!("{path}.sorted_cost"))?;
    }
    check_share(column.null_fraction, format_args!("{path}.null_fraction"))?;
    check_share(column.bucket, format_args!("{path}.bucket"))
}

fn check_cost_settings(costs: &CostSettings) -> Result<()> {
    let numbers = [
        ("cpu_tuple_cost", costs.cpu_tuple_cost),
        ("cpu_operator_cost", costs.cpu_operator_cost),
        ("seq_page_cost", costs.seq_page_cost),
        ("random_page_cost", costs.random_page_cost),
        ("parallel_setup_cost", costs.parallel_setup_cost),
        ("parallel_tuple_cost", costs.parallel_tuple_cost),
        ("work_mem", costs.work_mem),
        ("hash_mem", costs.hash_mem),
        ("result_row_cost", costs.result_row_cost),
    ];
    for (name, value) in numbers {
        check_amount(value, format_args!("costs.{name}"))?;
    }
    Ok(())
}

/// Checks the relations that the one at `index` refers to.
fn check_other_relations(relations: &[usize], index: usize, path: Arguments) -> Result<()> {
    if relations.contains(&index) {
        return Err(Error::invalid(path.to_string(), "names the relation itself"));
    }
    check_no_repeats(relations, path)
}

/// Checks the relations of a class or a filter.
fn check_several_relations(relations: &[usize], path: Arguments) -> Result<()> {
    check_no_repeats(relations, path)?;
    if relations.len() < 2 {
        return Err(Error::invalid(path.to_string(), "needs at least 2 relations"));
    }
    Ok(())
}

fn check_no_repeats(relations: &[usize], path: Arguments) -> Result<()> {
    let distinct: FxHashSet<&usize> = relations.iter().collect();
    if distinct.len() < relations.len() {
        return Err(Error::invalid(path.to_string(), "names a relation twice"));
    }
    Ok(())
}

/// Checks a cost, a count or a size.
fn check_amount(value: f64, path: Arguments) -> Result<()> {
    if (0.0..=MAX_COST).contains(&value) {
        return Ok(());
    }
    let problem = format!("must be between 0 and {MAX_COST:e}, not {value:?}");
    Err(Error::invalid(path.to_string(), problem))
}

fn check_share(value: f64, path: Arguments) -> Result<()> {
    if (0.0..=1.0).contains(&value) {
        return Ok(());
    }
    Err(Error::invalid(path.to_string(), format!("must be between 0 and 1, not {value:?}")))
}

fn check_selectivity(value: f64, path: Arguments) -> Result<()> {
    if value > 0.0 && value <= 1.0 {
        return Ok(());
    }
    Err(Error::invalid(path.to_string(), format!("must be above 0 and at most 1, not {value:?}")))
}
