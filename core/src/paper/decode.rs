//! From a solver's sample back to a join order.

use super::cost_terms::CostTerms;
use super::encoding::{Edge, Encoding};
use crate::error::{Error, Result};
use crate::graph::json::parse_object;
use crate::host::Host;
use crate::model::Model;
use crate::options::Formulation;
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

/// The order in a sample, or the constraint that it breaks. The outer error is for a sample that
/// cannot be read, or a graph that the formulation cannot express.
pub fn decode(
    model: &Model,
    sample: &str,
    formulation: Formulation,
    beam_width: usize,
    host: &dyn Host,
) -> Result<std::result::Result<Vec<usize>, Violation>> {
    let encoding = Encoding::new(model, formulation)?;
    let bits = encoding.read_sample(sample)?;
    // Only the heuristic needs its terms listed for this.
    let beam = if formulation == Formulation::Heuristic {
        Some(CostTerms::within_beam(model, &encoding, beam_width, host)?)
    } else {
        None
    };
    Ok(valid_sequence(&encoding, beam.as_ref(), &bits))
}

/// The order that an assignment stands for. `beam` is the heuristic's terms, whose plans are then the
/// only valid ones.
pub(super) fn valid_sequence(
    encoding: &Encoding,
    beam: Option<&CostTerms>,
    bits: &[bool],
) -> std::result::Result<Vec<usize>, Violation> {
    let plan = encoding.plan(bits)?;
    let sequence = encoding.sequence(&plan)?;
    // The plan for a single relation is empty, and has no term.
    if let Some(beam) = beam
        && !plan.is_empty()
        && !beam.has_plan(&plan)
    {
        return Err(Violation::OutsideBeam);
    }
    Ok(sequence)
}

impl Encoding {
    /// Reads `{"x0_0_1": 1, ...}`. Variables that it leaves out are 0. If any value is −1, all are
    /// spins, and −1 means selected.
    pub fn read_sample(&self, text: &str) -> Result<Vec<bool>> {
        let sample: BTreeMap<String, Value> = parse_object(text, "sample")?;
        let are_spins = sample.values().any(|value| value.as_f64() == Some(-1.0));
        let mut bits = vec![false; self.variables()];
        for (name, value) in &sample {
            let invalid = |problem: &str| Error::invalid(format!("sample.{name}"), problem);
            let variable =
                self.parse_name(name).ok_or_else(|| invalid("not a variable of this graph"))?;
            let is_selected = read_value(value, are_spins)
                .ok_or_else(|| invalid("values must be all 0 or 1, or all 1 or -1"))?;
            // The variables that a reduction added lie past the end, and say nothing of the order.
            if let Some(bit) = bits.get_mut(variable as usize) {
                *bit = is_selected;
            }
        }
        Ok(bits)
    }

    /// The edge that each rank adds in an assignment.
    pub fn plan(&self, bits: &[bool]) -> std::result::Result<Vec<usize>, Violation> {
        let mut plan = Vec::new();
        for rank in 0..self.ranks() {
            let is_selected = |edge: usize| bits[self.variable(edge, rank) as usize];
            let mut selected: Vec<usize> =
                (0..self.edges.len()).filter(|&edge| is_selected(edge)).collect();

            // A rank selects one new edge, and also all the earlier ones if joins accumulate.
            let kept = if self.is_cumulative { &plan[..] } else { &[] };
            let expected = kept.len() + 1;
            if selected.len() != expected {
                return Err(Violation::Count { rank, expected, found: selected.len() });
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
        let first = plan.first().map_or(0, |&edge| self.edges[edge].lower);
        let mut sequence = vec![first];
        for (rank, &edge) in plan.iter().enumerate() {
            let Edge { lower, higher } = self.edges[edge];
            let added = match (sequence.contains(&lower), sequence.contains(&higher)) {
                (true, false) => higher,
                (false, true) => lower,
                (false, false) => return Err(Violation::Detached { rank }),
                (true, true) => return Err(Violation::Redundant { rank }),
            };
            sequence.push(added);
        }
        Ok(sequence)
    }
}

/// Whether a value in a sample selects its variable. `None` if it is not a value that one can have.
fn read_value(value: &Value, is_spin: bool) -> Option<bool> {
    if is_spin {
        return match value.as_f64()? {
            -1.0 => Some(true),
            1.0 => Some(false),
            _ => None,
        };
    }
    match value.as_f64() {
        Some(1.0) => Some(true),
        Some(0.0) => Some(false),
        _ => value.as_bool(),
    }
}
