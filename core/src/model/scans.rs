//! The part for each single relation, from which all joins are built.

use super::Model;
use super::emptiness::Emptiness;
use super::part::Part;
use super::path_kinds::{self, Sorted};
use super::rows::{MAX_COUT_ROWS, MAX_POSTGRES_ROWS};
use crate::graph::Access;

/// What reading a relation during planning has shown.
pub(super) struct Observation {
    relation: usize,
    emptiness: Emptiness,
}

impl Model {
    /// Takes in whether a read has found any row in a relation. Orders that begin with an empty
    /// relation become cheaper.
    pub fn observe(&mut self, relation: usize, is_empty: bool) {
        let emptiness = if is_empty { Emptiness::SEEN } else { Emptiness::UNLIKELY };
        self.observations.push(Observation { relation, emptiness });
        self.starts[relation] = self.scan(relation);
    }

    /// Computes `starts`. It must be called again whenever the kinds of path change.
    pub(super) fn price_scans(&mut self) {
        let size = self.graph.relations.len();
        self.starts = (0..size).map(|index| self.scan(index)).collect();
    }

    /// Makes the part for the relation at `index`. Under C_out, reading it costs nothing.
    fn scan(&self, index: usize) -> Part {
        let relation = &self.graph.relations[index];
        let mut part = Part {
            rows: relation.rows.min(MAX_COUT_ROWS),
            unrounded_rows: 0.0,
            width: 0.0,
            cost: path_kinds::serial_only(0.0),
            single: Some(index as u16),
            waiting: if relation.special.is_some() { Some(index as u16) } else { None },
            leader_only: false,
            is_one_row: false,
            has_sort_key: false,
            emptiness: Emptiness::UNLIKELY,
        };
        let (Some(physical), Some(access)) = (&self.physical, &relation.access) else {
            return part;
        };

        part.rows = part.rows.clamp(1.0, MAX_POSTGRES_ROWS);
        part.unrounded_rows = part.rows;
        part.width = access.width;
        part.cost = physical.path_kinds.scan_costs(access);
        part.leader_only = access.leader_only;
        part.has_sort_key = access.has_sort_key;
        // A key that needs no column from a join identifies the row already.
        part.is_one_row = access.unique_keys.iter().any(Vec::is_empty);
        if physical.settings.prefers_empty_first() {
            part.emptiness = self.emptiness_of_scan(index, access, &part);
        }
        if physical.path_kinds.sorted() == Sorted::Anyhow {
            physical.sort_midway(&mut part);
        }
        part
    }

    /// How likely a relation is to have no rows. What a read has shown beats any estimate.
    fn emptiness_of_scan(&self, index: usize, access: &Access, part: &Part) -> Emptiness {
        if let Some(seen) = self.observations.iter().find(|seen| seen.relation == index) {
            return seen.emptiness;
        }
        if access.may_be_empty {
            return Emptiness::LIKELY;
        }
        // A row that is asked for by its key usually exists, and a table that is merely small has
        // the few rows that its statistics say.
        if part.is_one_row || !access.is_selective {
            return Emptiness::UNLIKELY;
        }
        Emptiness::of(part.rows)
    }
}
