//! Applies a statement's pin to its searches.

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
    pub reason: Vec<u8>,
    /// The order that came closest. If another search takes it, it was not meant for this one.
    closest: Option<usize>,
}

impl Pinning {
    pub fn new(pin: Pin) -> Self {
        let taken = vec![false; pin.orders.as_ref().map_or(0, Vec::len)];
        Self { pin, taken }
    }

    pub fn join(&mut self, members: &[Member], hedges: &Hedges) -> Result<Joined, Misfit> {
        let misfit = |reason, closest| Misfit { reason, closest };
        let orders =
            self.pin.orders.as_ref().map_err(|reason| misfit(reason.clone().into_bytes(), None))?;
        let names = Names::new(members);
        let Some((chosen, names_all)) = names.choose(orders, &self.taken) else {
            return Err(misfit(b"it has no order".to_vec(), None));
        };
        self.taken[chosen] |= names_all;
        follow(members, &names, &orders[chosen], hedges, &mut Vec::new())
            .map_err(|reason| misfit(reason, (!names_all).then_some(chosen)))
    }

    /// Once planning has ended: whether the pin had an order for that search.
    pub fn was_meant(&self, misfit: &Misfit) -> bool {
        misfit.closest.is_none_or(|closest| !self.taken[closest])
    }
}
