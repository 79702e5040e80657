//! Every hedge, by the name that `qjoin.disabled_hedges` and EXPLAIN use.

use serde::{Deserialize, Serialize};

macro_rules! hedges {
    ($($(#[$doc:meta])* $hedge:ident = $name:literal,)+) => {
        #[derive(Clone, Copy, PartialEq, Eq)]
        pub enum Hedge {
            $($(#[$doc])* $hedge,)+
        }

        const NAMES: &[(Hedge, &str)] = &[$((Hedge::$hedge, $name),)+];
    };
}

// In the order in which they act. Each one's file begins with the query that needs it.
hedges! {
    /// `LEFT JOIN ... IS NULL` keeps the rows without a match.
    AntiJoinEstimate = "anti_join_estimate",
    /// A subquery's column has no more values than its table.
    SubqueryDistinct = "subquery_distinct",
    /// ORDER BY may sort below the last joins.
    EarlySort = "early_sort",
    /// No nested loop rereads its inner side for a doubtful few rows.
    NoRescan = "no_rescan",
    /// A side that may be empty is read first.
    EmptyFirst = "empty_first",
    /// A join that is likely to be empty starts no workers.
    SpareWorkers = "spare_workers",
    /// A LIMIT does not count on a row that may not exist.
    FalseStart = "false_start",
    /// A doubtful cost does not switch on JIT compilation.
    RestrainJit = "restrain_jit",
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct HedgeSet(u16);

impl HedgeSet {
    pub const ALL: Self = Self((1 << NAMES.len()) - 1);

    pub fn of(hedges: &[Hedge]) -> Self {
        hedges.iter().copied().fold(Self::default(), Self::with)
    }

    pub fn with(self, hedge: Hedge) -> Self {
        Self(self.0 | 1 << hedge as u16)
    }

    pub fn without(self, others: Self) -> Self {
        Self(self.0 & !others.0)
    }

    pub fn contains(self, hedge: Hedge) -> bool {
        self.0 >> hedge as u16 & 1 == 1
    }

    pub fn names(self) -> Vec<&'static str> {
        NAMES.iter().filter(|(hedge, _)| self.contains(*hedge)).map(|&(_, name)| name).collect()
    }

    /// Reads names that are separated by commas, or `all`.
    pub fn parse(text: &[u8]) -> Result<Self, String> {
        let words = text.split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
        words.filter(|word| !word.is_empty()).try_fold(Self::default(), |set, word| {
            if word.eq_ignore_ascii_case(b"all") {
                return Ok(Self::ALL);
            }
            let named = NAMES.iter().find(|(_, name)| word.eq_ignore_ascii_case(name.as_bytes()));
            named.map(|&(hedge, _)| set.with(hedge)).ok_or_else(|| {
                let known = Self::ALL.names().join(", ");
                format!(
                    "There is no hedge \"{}\". Name some of {known}, or all.",
                    word.escape_ascii()
                )
            })
        })
    }
}
