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

/// Each bit stands for the hedge at that place of [`HEDGES`].
type Bits = u32;

#[derive(Default)]
pub struct Hedges {
    allowed: Bits,
    acted: Cell<Bits>,
    pub offers: Offers,
    /// What checks of the data have corrected for this search.
    pub checked: Vec<Correction>,
}

impl Hedges {
    pub fn new(freedom: Freedom) -> Self {
        let suited = bits(|_, least| freedom >= least);
        let disabled = parse(&settings::text(&settings::DISABLED_HEDGES)).unwrap_or(0);
        Self { allowed: suited & !disabled, ..Self::default() }
    }

    /// Runs `stage` for each allowed hedge. Returns whether any has acted.
    pub fn apply(&self, mut stage: impl FnMut(&dyn Hedge) -> bool) -> bool {
        let acted = among(self.allowed).filter(|&(_, _, hedge)| stage(hedge));
        let acted = acted.fold(0, |all, (bit, ..)| all | bit);
        self.note_acted(acted);
        acted != 0
    }

    /// Runs a search under the hedges' counts of distinct values, and returns those whose counts it has used.
    pub fn around_search<T>(mut self, rels: &[Rel], search: impl FnOnce() -> T) -> (T, Bits) {
        let rule =
            |(bit, _, hedge): (Bits, _, &dyn Hedge)| Some((bit, hedge.count_distinct(rels)?));
        let Some((bit, rule)) = among(self.allowed).find_map(rule) else { return (search(), 0) };
        self.allowed &= !bit;
        let ((result, others), has_acted) =
            with_distinct(rule, || self.around_search(rels, search));
        (result, if has_acted { others | bit } else { others })
    }

    pub fn note_acted(&self, acted: Bits) {
        self.acted.set(self.acted.get() | acted);
    }

    pub fn before_joins(&self, rels: &[Rel]) -> Vec<Correction> {
        let (root, rules, corrections) = (rels[0].root(), self.model_rules(), Vec::new());
        let mut inputs = Unjoined { root, rels, rules, offers: &self.offers, corrections };
        self.apply(|hedge| hedge.before_joins(&mut inputs));
        inputs.corrections
    }

    pub fn model_rules(&self) -> ModelRules {
        let mut rules =
            ModelRules { worker_start_factor: 1.0, limit_factor: 1.0, ..Default::default() };
        among(self.allowed).for_each(|(.., hedge)| hedge.extend_model(&mut rules, &self.checked));
        rules
    }

    /// The names of those that have acted.
    pub fn acted(&self) -> String {
        names(self.acted.get())
    }
}

impl Syntax for Hedges {
    fn check(text: &[u8]) -> Result<(), String> {
        parse(text).map(drop)
    }
}

fn among(set: Bits) -> impl Iterator<Item = (Bits, &'static str, &'static dyn Hedge)> {
    let all = HEDGES.iter().enumerate().map(|(place, &(name, _, hedge))| (1 << place, name, hedge));
    all.filter(move |(bit, ..)| set & bit != 0)
}

fn bits(is_meant: impl Fn(&str, Freedom) -> bool) -> Bits {
    (0..).zip(HEDGES).map(|(place, own)| Bits::from(is_meant(own.0, own.1)) << place).sum()
}

fn names(set: Bits) -> String {
    among(set).map(|(_, name, _)| name).collect::<Vec<_>>().join(", ")
}

/// Reads names that are separated by commas, or `all`.
fn parse(text: &[u8]) -> Result<Bits, String> {
    let words = text.split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
    words.filter(|word| !word.is_empty()).try_fold(0, |set, word| {
        let is = |name: &str| word.eq_ignore_ascii_case(name.as_bytes());
        match bits(|name, _| is("all") || is(name)) {
            0 => {
                let (word, known) = (word.escape_ascii(), names(Bits::MAX));
                Err(format!("There is no hedge \"{word}\". Name some of {known}, or all."))
            }
            named => Ok(set | named),
        }
    })
}
