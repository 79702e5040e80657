//! Calls the hedges that one search may use, and notes those that have acted.

use crate::pg::nodes::planner::Rel;
use crate::pg::optimizer::distinct::with_distinct;
use crate::pg::utils::guc::Syntax;
use crate::planner::estimates::correction::Correction;
use crate::planner::freedom::Freedom;
use crate::planner::hedges::stages::{ModelRules, Offers, Unjoined};
use crate::planner::hedges::{HEDGES, Hedge};
use crate::settings;
use std::cell::Cell;

/// A set of hedges. Each bit stands for the hedge at that place of [`HEDGES`].
type Bits = u32;

/// The hedges of one search. The default has none.
#[derive(Default)]
pub struct Hedges {
    allowed: Bits,
    acted: Cell<Bits>,
    rules: Cell<ModelRules>,
    pub offers: Offers,
}

impl Hedges {
    /// The hedges that suit this freedom, less those in `qjoin.disabled_hedges`.
    pub fn new(freedom: Freedom) -> Self {
        let suited = select(|hedge| freedom >= hedge.least_freedom());
        // The setting's check hook has refused any text that does not parse.
        let disabled = parse(&settings::text(&settings::DISABLED_HEDGES)).unwrap_or(0);
        Self { allowed: suited & !disabled, ..Self::default() }
    }

    /// Whether the search may use this hedge. It is asked for the part of a hedge that steers the search.
    pub fn allows(&self, wanted: &dyn Hedge) -> bool {
        members(self.allowed).any(|(_, hedge)| hedge.name() == wanted.name())
    }

    /// Runs `stage` for each allowed hedge, and returns whether any has acted.
    pub fn apply(&self, mut stage: impl FnMut(&dyn Hedge) -> bool) -> bool {
        let mut acted = 0;
        for (bit, hedge) in members(self.allowed) {
            if stage(hedge) {
                acted |= bit;
            }
        }
        self.note_acted(acted);
        acted != 0
    }

    /// Runs a search under the hedges' counts of distinct values. Returns its result, and the hedges whose
    /// counts it has used, for `note_acted`.
    pub fn around_search<T>(mut self, rels: &[Rel], search: impl FnOnce() -> T) -> (T, Bits) {
        for (bit, hedge) in members(self.allowed) {
            self.allowed &= !bit;
            let Some(rule) = hedge.count_distinct(rels) else {
                continue;
            };
            // A rule holds only during a call, so the remaining hedges and the search run inside that.
            let run_the_rest = || self.around_search(rels, search);
            let ((result, mut acted), has_acted) = with_distinct(rule, run_the_rest);
            if has_acted {
                acted |= bit;
            }
            return (result, acted);
        }
        (search(), 0)
    }

    pub fn note_acted(&self, acted: Bits) {
        self.acted.set(self.acted.get() | acted);
    }

    /// Shows the hedges a search's inputs, and returns the estimates that they have changed.
    pub fn before_joins(&self, rels: &[Rel]) -> Vec<Correction> {
        self.before_joins_after_checks(rels, &[])
    }

    /// The same, once checks of the data have corrected the estimates in `checked`.
    pub fn before_joins_after_checks(
        &self,
        rels: &[Rel],
        checked: &[Correction],
    ) -> Vec<Correction> {
        let mut inputs = Unjoined {
            root: rels[0].root(),
            rels,
            checked,
            offers: &self.offers,
            rules: ModelRules::default(),
            corrections: Vec::new(),
        };
        self.apply(|hedge| hedge.before_joins(&mut inputs));
        self.rules.set(inputs.rules);
        inputs.corrections
    }

    /// What the hedges asked for when they last saw the search's inputs.
    pub fn model_rules(&self) -> ModelRules {
        self.rules.get()
    }

    /// The names of the hedges that have acted, for EXPLAIN.
    pub fn acted(&self) -> String {
        names(self.acted.get())
    }
}

impl Syntax for Hedges {
    fn check(text: &[u8]) -> Result<(), String> {
        parse(text)?;
        Ok(())
    }
}

/// The hedges in a set, each with its bit.
fn members(set: Bits) -> impl Iterator<Item = (Bits, &'static dyn Hedge)> {
    let all = HEDGES.iter().enumerate().map(|(place, &hedge)| (1 << place, hedge));
    all.filter(move |(bit, _)| set & bit != 0)
}

/// The set of the hedges that `is_meant` accepts.
fn select(is_meant: impl Fn(&dyn Hedge) -> bool) -> Bits {
    let mut set = 0;
    for (bit, hedge) in members(Bits::MAX) {
        if is_meant(hedge) {
            set |= bit;
        }
    }
    set
}

fn names(set: Bits) -> String {
    let names: Vec<_> = members(set).map(|(_, hedge)| hedge.name()).collect();
    names.join(", ")
}

/// Reads names that are separated by commas, or `all`. Case and surrounding blanks do not matter.
fn parse(text: &[u8]) -> Result<Bits, String> {
    let mut set = 0;
    for item in text.split(|&byte| byte == b',') {
        let word = item.trim_ascii();
        if word.is_empty() {
            continue;
        }
        let is_all = word.eq_ignore_ascii_case(b"all");
        let named = select(|hedge| is_all || word.eq_ignore_ascii_case(hedge.name().as_bytes()));
        if named == 0 {
            let word = word.escape_ascii();
            let known = names(Bits::MAX);
            return Err(format!("There is no hedge \"{word}\". Name some of {known}, or all."));
        }
        set |= named;
    }
    Ok(set)
}
