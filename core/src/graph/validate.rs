//! The checks that a graph from outside must pass before the solvers trust it.

use super::{Access, Column, CostSettings, Graph, JoinKind, MAX_RELATIONS, Relation, Scan};
use crate::error::{Error, Result};
use rustc_hash::FxHashSet;
use std::fmt::Arguments;

/// Keeps sums and products of costs finite.
const MAX_COST: f64 = 1e150;

fn require(holds: bool, field: Arguments, problem: Arguments) -> Result<()> {
    match holds {
        true => Ok(()),
        false => Err(Error::invalid(field.to_string(), problem.to_string())),
    }
}

fn amount(value: f64, field: Arguments) -> Result<()> {
    let problem = format_args!("must be between 0 and {MAX_COST:e}, not {value:?}");
    require((0.0..=MAX_COST).contains(&value), field, problem)
}

fn selectivity(value: f64, field: Arguments) -> Result<()> {
    let problem = format_args!("must be above 0 and at most 1, not {value:?}");
    require(value > 0.0 && value <= 1.0, field, problem)
}

fn scan(scan: &Scan, field: Arguments) -> Result<()> {
    amount(scan.cost, format_args!("{field}.cost"))?;
    let within = (0.0..=scan.cost).contains(&scan.startup);
    require(within, format_args!("{field}.startup"), format_args!("must be between 0 and cost"))
}

fn column(column: &Column, field: Arguments) -> Result<()> {
    amount(column.distinct, format_args!("{field}.distinct"))?;
    amount(column.spent_width, format_args!("{field}.spent_width"))?;
    amount(column.cost, format_args!("{field}.cost"))?;
    amount(column.sorted_cost.unwrap_or(0.0), format_args!("{field}.sorted_cost"))?;
    for (name, share) in [("null_fraction", column.null_fraction), ("bucket", column.bucket)] {
        let problem = format_args!("must be between 0 and 1, not {share:?}");
        require((0.0..=1.0).contains(&share), format_args!("{field}.{name}"), problem)?;
    }
    Ok(())
}

fn distinct_relations(relations: &[usize], least: usize, field: Arguments) -> Result<()> {
    let distinct = relations.iter().collect::<FxHashSet<_>>().len();
    require(distinct == relations.len(), field, format_args!("names a relation twice"))?;
    require(distinct >= least, field, format_args!("needs at least {least} relations"))
}

fn other_relations(relations: &[usize], own: usize, field: Arguments) -> Result<()> {
    require(!relations.contains(&own), field, format_args!("names the relation itself"))?;
    distinct_relations(relations, 0, field)
}

fn access(access: &Access, own: usize, field: Arguments) -> Result<()> {
    scan(&access.scan, format_args!("{field}.scan"))?;
    scan(&access.fast_start.unwrap_or_default(), format_args!("{field}.fast_start"))?;
    scan(&access.ordered.unwrap_or_default(), format_args!("{field}.ordered"))?;
    amount(access.width, format_args!("{field}.width"))?;
    if let Some(parallel) = access.parallel {
        amount(parallel.cost, format_args!("{field}.parallel.cost"))?;
        let workers = format_args!("{field}.parallel.workers");
        require(parallel.workers > 0, workers, format_args!("must be at least 1"))?;
    }
    for (at, lookup) in access.lookups.iter().enumerate() {
        let field = format_args!("{field}.lookups[{at}]");
        scan(&lookup.scan, format_args!("{field}.scan"))?;
        amount(lookup.setup, format_args!("{field}.setup"))?;
        amount(lookup.rows, format_args!("{field}.rows"))?;
        amount(lookup.distinct.unwrap_or(0.0), format_args!("{field}.distinct"))?;
        other_relations(&lookup.requires, own, format_args!("{field}.requires"))?;
    }
    Ok(())
}

fn relation(relation: &Relation, at: usize) -> Result<()> {
    let field = format_args!("relations[{at}]");
    require(!relation.name.is_empty(), format_args!("{field}.name"), format_args!("is empty"))?;
    let problem = format_args!("must not be negative, but is {:?}", relation.rows);
    require(relation.rows >= 0.0, format_args!("{field}.rows"), problem)?;
    other_relations(&relation.lateral, at, format_args!("{field}.lateral"))?;
    if let Some(special) = &relation.special {
        let field = format_args!("{field}.special");
        let kinds = format_args!("must be left, full, semi or anti");
        require(special.kind != JoinKind::Inner, format_args!("{field}.kind"), kinds)?;
        let after = format_args!("{field}.after");
        require(!special.after.is_empty(), after, format_args!("is empty"))?;
        other_relations(&special.after, at, after)?;
        amount(special.keys.unwrap_or(0.0), format_args!("{field}.keys"))?;
        let deduplicated = special.deduplicated.unwrap_or_default();
        amount(deduplicated.rows, format_args!("{field}.deduplicated.rows"))?;
        amount(deduplicated.cost, format_args!("{field}.deduplicated.cost"))?;
    }
    match &relation.access {
        Some(ways) => access(ways, at, format_args!("{field}.access")),
        None => Ok(()),
    }
}

fn cost_settings(costs: &CostSettings) -> Result<()> {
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
    numbers.iter().try_for_each(|(name, value)| amount(*value, format_args!("costs.{name}")))
}

impl Graph {
    pub(super) fn validate(&self) -> Result<()> {
        let count = self.relations.len();
        require(count > 0, format_args!("relations"), format_args!("is empty"))?;
        if count > MAX_RELATIONS {
            return Err(Error::TooLarge {
                problem: format!("the graph has {count} relations; the limit is {MAX_RELATIONS}"),
                hint: "Use a smaller query.",
            });
        }
        self.relations.iter().enumerate().try_for_each(|(at, r)| relation(r, at))?;
        self.validate_classes()?;
        self.validate_joins()?;
        self.validate_filters()?;
        self.costs.as_ref().map_or(Ok(()), cost_settings)
    }

    fn validate_classes(&self) -> Result<()> {
        for (at, class) in self.classes.iter().enumerate() {
            let field = format_args!("classes[{at}].members");
            let relations: Vec<_> = class.members.iter().map(|member| member.relation).collect();
            distinct_relations(&relations, 2, field)?;
            for (index, member) in class.members.iter().enumerate() {
                column(&member.column, format_args!("{field}[{index}].column"))?;
            }
        }
        Ok(())
    }

    fn validate_joins(&self) -> Result<()> {
        let memberships: FxHashSet<_> = (self.classes.iter().enumerate())
            .flat_map(|(at, class)| class.members.iter().map(move |member| (at, member.relation)))
            .collect();
        for (at, join) in self.joins.iter().enumerate() {
            let field = format_args!("joins[{at}]");
            let name = &self.relations[join.left].name;
            let problem = format_args!("left and right are both \"{name}\"");
            require(join.left != join.right, field, problem)?;
            selectivity(join.selectivity, format_args!("{field}.selectivity"))?;
            amount(join.cost, format_args!("{field}.cost"))?;
            for (side, each) in join.columns.iter().flatten().enumerate() {
                column(each, format_args!("{field}.columns[{side}]"))?;
            }
            if let Some(class) = join.class {
                let holds = [join.left, join.right].map(|r| memberships.contains(&(class, r)));
                let problem = format_args!("classes[{class}] does not hold both relations");
                require(holds == [true; 2], format_args!("{field}.class"), problem)?;
            }
        }
        Ok(())
    }

    fn validate_filters(&self) -> Result<()> {
        for (at, filter) in self.filters.iter().enumerate() {
            let field = format_args!("filters[{at}]");
            distinct_relations(&filter.relations, 2, format_args!("{field}.relations"))?;
            selectivity(filter.selectivity, format_args!("{field}.selectivity"))?;
            amount(filter.cost, format_args!("{field}.cost"))?;
            for (side, operand) in filter.operands.iter().flatten().enumerate() {
                column(&operand.column, format_args!("{field}.operands[{side}].column"))?;
            }
        }
        Ok(())
    }
}
