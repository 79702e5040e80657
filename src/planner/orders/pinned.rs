//! Applies a statement's pin to its searches.
//!
//! A statement with subqueries has several searches, and its pin has an order for each. The pin does not say
//! which is which, so a search takes the order that fits the names of its relations best.

use crate::pins::cache::Pin;
use crate::planner::hedges::set::Hedges;
use crate::planner::orders::forced::{Names, follow};
use crate::planner::paths::joined::{Joined, Member};

/// A pin, while its statement is planned.
pub struct Pinning {
    pub pin: Pin,
    /// For each of its orders, whether a search has taken it.
    taken: Vec<bool>,
}

/// Why a search was not planned as pinned.
pub struct Misfit {
    /// For EXPLAIN, in the server's encoding.
    pub reason: Vec<u8>,
    /// The order that came closest, if it did not name all the relations. If another search takes it, it was
    /// not meant for this one.
    closest: Option<usize>,
}

impl Pinning {
    pub fn new(pin: Pin) -> Self {
        let order_count = pin.orders.as_ref().map_or(0, Vec::len);
        Self { pin, taken: vec![false; order_count] }
    }

    /// Joins `members` in the pin's order for them, or says why that cannot be done.
    pub fn join(&mut self, members: &[Member], hedges: &Hedges) -> Result<Joined, Misfit> {
        let orders = match &self.pin.orders {
            Ok(orders) => orders,
            Err(reason) => {
                return Err(Misfit { reason: reason.clone().into_bytes(), closest: None });
            }
        };
        let names = Names::new(members);
        let Some(fit) = names.best_fit(orders, &self.taken) else {
            return Err(Misfit { reason: b"it has no order".to_vec(), closest: None });
        };

        let mut closest = None;
        if fit.missing == 0 {
            self.taken[fit.position] = true;
        } else {
            closest = Some(fit.position);
        }
        // The notes speak of `qjoin.force_order`, so they are dropped.
        let mut notes = Vec::new();
        let joined = follow(members, &names, &orders[fit.position], hedges, &mut notes);
        joined.map_err(|reason| Misfit { reason, closest })
    }

    /// Whether the pin had an order for the search that ended in `misfit`, so that the user should hear of it.
    /// This is known only once every search has had its turn.
    pub fn was_meant(&self, misfit: &Misfit) -> bool {
        misfit.closest.is_none_or(|closest| !self.taken[closest])
    }
}
