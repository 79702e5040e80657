//! The ways of planning that get into the race, the likeliest winners first.

use super::subject::Settings;
use crate::planner::{Signature, Variation};

/// The largest searches that get orders of their own, and how many of each kind.
pub const SEARCHES_VARIED: usize = 3;
const OTHER_FIRSTS: usize = 8;
const ANNEALED_ORDERS: usize = 4;

pub struct Way {
    pub name: String,
    pub settings: Settings,
    pub variation: Variation,
}

impl Way {
    fn new(name: &str, settings: Settings, variation: Variation) -> Self {
        Self { name: name.into(), settings, variation }
    }
}

pub fn ways(searches: &[Signature]) -> Vec<Way> {
    let mut ways = vec![
        Way::new("stock PostgreSQL's plan", &[], Variation::Stock),
        Way::new("qjoin's plan", &[], Variation::None),
        Way::new("without nested loops", &[(c"enable_nestloop", c"off")], Variation::None),
        Way::new("without merge joins", &[(c"enable_mergejoin", c"off")], Variation::None),
        Way::new("without hash joins", &[(c"enable_hashjoin", c"off")], Variation::None),
        Way::new(
            "only hash joins",
            &[(c"enable_nestloop", c"off"), (c"enable_mergejoin", c"off")],
            Variation::None,
        ),
        Way::new(
            "only nested loops",
            &[(c"enable_hashjoin", c"off"), (c"enable_mergejoin", c"off")],
            Variation::None,
        ),
        Way::new("ignoring the LIMIT", &[], Variation::IgnoreLimit),
        Way::new("a bushy tree", &[(c"qjoin.tree_shape", c"bushy")], Variation::Bushy),
        Way::new("smallest joins first", &[(c"qjoin.cost_model", c"cout")], Variation::None),
        Way::new(
            "smallest joins first, bushy",
            &[(c"qjoin.cost_model", c"cout"), (c"qjoin.tree_shape", c"bushy")],
            Variation::Bushy,
        ),
        Way::new("cheap random reads", &[(c"random_page_cost", c"1")], Variation::None),
    ];
    let mut largest: Vec<_> = searches.iter().filter(|search| search.len() > 2).collect();
    largest.sort_by_key(|search| std::cmp::Reverse(search.len()));
    for &search in largest.iter().take(SEARCHES_VARIED) {
        for rank in 0..OTHER_FIRSTS.min(search.len()) {
            ways.push(Way::new(
                "another first relation",
                &[],
                Variation::OtherFirst(search.clone(), rank),
            ));
        }
        for rank in 1..=ANNEALED_ORDERS {
            ways.push(Way::new(
                "another annealed order",
                &[],
                Variation::Annealed(search.clone(), rank),
            ));
        }
    }
    ways
}
