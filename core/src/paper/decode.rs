//! From a solver's sample back to a join order.

use super::encoding::Encoding;
use crate::error::{Error, Result};
use crate::graph::json::parse_object;
use serde_json::Value;
use std::collections::BTreeMap;

/// The constraint that an assignment breaks.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    #[error("rank {rank} must select {expected} of the joins, but selects {found}")]
    Count { rank: usize, expected: usize, found: usize },
    #[error("rank {rank} must keep the joins of the rank before, but drops one")]
    Dropped { rank: usize },
    #[error(
        "the join at rank {rank} must attach to the earlier joins, but both its relations are new"
    )]
    Detached { rank: usize },
    #[error(
        "the join at rank {rank} must add a relation, but both its relations are already joined"
    )]
    Redundant { rank: usize },
    #[error(
        "the joins must form one of the heuristic's plans, but their beginning is outside its beam"
    )]
    OutsideBeam,
}

impl Encoding {
    /// Reads `{"x0_0_1": 1, ...}`. Variables that it leaves out are 0. If any value is −1, all are
    /// spins, and −1 means selected.
    pub fn read_sample(&self, text: &str) -> Result<Vec<bool>> {
        let sample: BTreeMap<String, Value> = parse_object(text, "sample")?;
        let are_spins = sample.values().any(|value| value.as_f64() == Some(-1.0));
        let (selected, unselected) = if are_spins { (-1.0, 1.0) } else { (1.0, 0.0) };
        let mut bits = vec![false; self.variables()];
        for (name, value) in &sample {
            let invalid = |problem: &str| Error::invalid(format!("sample.{name}"), problem);
            let variable =
                self.parse_name(name).ok_or_else(|| invalid("not a variable of this graph"))?;
            let number = value.as_f64().or(value.as_bool().filter(|_| !are_spins).map(f64::from));
            if number != Some(selected) && number != Some(unselected) {
                return Err(invalid("values must be all 0 or 1, or all 1 or -1"));
            }
            if let Some(bit) = bits.get_mut(variable as usize) {
                *bit = number == Some(selected);
            }
        }
        Ok(bits)
    }

    /// The edge that each rank adds.
    pub fn plan(&self, bits: &[bool]) -> std::result::Result<Vec<usize>, Violation> {
        let mut plan = Vec::new();
        for rank in 0..self.ranks() {
            let is_selected = |edge: usize| bits[self.variable(edge, rank) as usize];
            let kept = if self.is_cumulative { &plan[..] } else { &[] };
            let mut selected: Vec<_> =
                (0..self.edges.len()).filter(|&edge| is_selected(edge)).collect();
            if selected.len() != kept.len() + 1 {
                return Err(Violation::Count {
                    rank,
                    expected: kept.len() + 1,
                    found: selected.len(),
                });
            }
            selected.retain(|edge| !kept.contains(edge));
            match selected[..] {
                [edge] => plan.push(edge),
                _ => return Err(Violation::Dropped { rank }),
            }
        }
        Ok(plan)
    }

    /// The relations in the order that a plan's edges bring them in.
    pub fn sequence(&self, plan: &[usize]) -> std::result::Result<Vec<usize>, Violation> {
        let mut sequence = vec![plan.first().map_or(0, |&edge| self.edges[edge].0)];
        for (rank, &edge) in plan.iter().enumerate() {
            let (a, b) = self.edges[edge];
            sequence.push(match (sequence.contains(&a), sequence.contains(&b)) {
                (true, false) => b,
                (false, true) => a,
                (false, false) => return Err(Violation::Detached { rank }),
                (true, true) => return Err(Violation::Redundant { rank }),
            });
        }
        Ok(sequence)
    }
}
