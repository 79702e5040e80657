//! Calls the hedges that one search may use, and notes those that have acted.

use super::stages::{ModelRules, Offers, Unjoined};
use super::{HEDGES, Hedge};
use crate::pg::utils::guc::Syntax;
use crate::pg::{Rel, Root, Supplied};
use crate::planner::estimates::correction::Correction;
use crate::planner::freedom::Freedom;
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
        let is_suited = |hedge: &dyn Hedge| {
            freedom > Freedom::Written
                || (freedom == Freedom::Written && hedge.serves_written_orders())
        };
        let suited = bits(|_, hedge| is_suited(hedge));
        let disabled = parse(&settings::disabled_hedges()).unwrap_or(0);
        Self { allowed: suited & !disabled, ..Self::default() }
    }

    /// Runs `stage` for each allowed hedge. Returns whether any has acted.
    pub fn apply(&self, mut stage: impl FnMut(&dyn Hedge) -> bool) -> bool {
        let acted = among(self.allowed).filter(|&(_, _, hedge)| stage(hedge));
        let acted = acted.fold(0, |all, (bit, ..)| all | bit);
        self.acted.set(self.acted.get() | acted);
        acted != 0
    }

    /// The result must be passed to `end_search`.
    pub fn begin_search(&self, rels: &[Rel]) -> Vec<(Bits, Supplied)> {
        let rules =
            among(self.allowed).filter_map(|(bit, _, own)| Some((bit, own.count_distinct(rels)?)));
        rules.map(|(bit, rule)| (bit, Supplied::new(rule))).collect()
    }

    pub fn end_search(&self, supplied: Vec<(Bits, Supplied)>) {
        for (bit, rule) in supplied.into_iter().rev() {
            self.acted.set(self.acted.get() | if rule.end() { bit } else { 0 });
        }
    }

    pub fn before_joins(&self, root: Root, rels: &[Rel]) -> Vec<Correction> {
        let (rules, corrections) = (self.model_rules(), Vec::new());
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
    let all = HEDGES.iter().enumerate().map(|(place, &(name, hedge))| (1 << place, name, hedge));
    all.filter(move |(bit, ..)| set & bit != 0)
}

fn bits(is_meant: impl Fn(&str, &dyn Hedge) -> bool) -> Bits {
    among(Bits::MAX).filter(|&(_, name, hedge)| is_meant(name, hedge)).map(|(bit, ..)| bit).sum()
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
