//! Chooses among a statement's forms.
//!
//! The statement is first planned as written. If that plan costs enough to be worth another planning,
//! the form with all legal rewrites is planned. While the best plan still costs enough, each rewrite in
//! turn is then left out, since one may pay where another does not. A rewritten plan is taken only if it is
//! clearly cheaper. All of this goes by costs and never by the clock, so a statement always gets the
//! same plan.

use crate::pg::executor::attempt::{self, Purpose};
use crate::pg::nodes::parse::{Expr, Query};
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::query::unless_too_deep;
use crate::pg::rewrite::snapshot::{Lifetime, has_fresh_snapshot, without_exclusion};
use crate::pg::version;
use crate::planner::session::{Forms, Planning};
use crate::report::Rewritten;
use crate::rewrites::places::Place;
use crate::rewrites::risk::{cost_in_place_of, expected_cost};
use crate::rewrites::{Form, first_rows, rechecks_rows, rescans};
use crate::settings;
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{CURSOR_OPT_FAST_PLAN, Oid, RTEKind};
use rustc_hash::FxHashSet;
use std::time::Duration;

/// Each further planning takes a plan that costs this much for each of its tables. That keeps a planning
/// which is in vain to a small part of the statement's time. Far more would leave out pages of a few ms.
const COST_PER_TABLE: f64 = 150.0;
/// A rewritten plan must cost at most this share of the written one. The two forms are estimated in
/// different ways, so a smaller difference says little.
const CLEARLY_CHEAPER: f64 = 0.5;
/// The steps that let a NOT IN stop early are meant to add little. A plan that they make dearer than
/// this could not hash them, or computes the whole subquery for each.
const MOST_COST_WITH_STEPS: f64 = 1.5;
/// A rewrite adds joins, and the time to plan them grows faster than their number.
const MOST_PLACES: usize = 8;
/// Only an attempt with a limit is stopped when it waits for a lock. No planning is meant to reach this one.
const DISTANT_LIMIT: Duration = Duration::from_secs(3600);

/// A plan, and the planning that has made it.
pub struct Planned {
    pub plan: Statement,
    pub planning: Planning,
}

/// A statement that has been planned as written.
pub struct Choice<'a> {
    /// A copy from before planning.
    pub statement: Query,
    pub written: &'a Planned,
    pub cursor_options: i32,
    pub lifetime: Lifetime,
    /// Passes a form to the planner.
    pub plan: &'a dyn Fn(Query, Planning) -> Planned,
}

/// A rewritten form, with its plan.
struct Candidate {
    form: Form,
    planned: Planned,
    /// With the charge for the risk that it adds.
    cost: f64,
}

impl Candidate {
    /// A plan that the statement's pin fits beats any that it does not.
    fn beats(&self, other: &Self) -> bool {
        let fits = !self.planned.planning.has_misfit();
        let other_fits = !other.planned.planning.has_misfit();
        if fits == other_fits { self.cost < other.cost } else { fits }
    }
}

impl Choice<'_> {
    /// The plan of another form, if that is to be used.
    pub fn rewritten(&self) -> Option<Planned> {
        let forms = self.written.planning.forms();
        let is_debugging = settings::DEBUG_REWRITES.get();
        let is_demanded = forms == Forms::Rewritten || is_debugging;
        let written_cost = expected_cost(self.written.plan.top());
        if forms == Forms::Written || !(is_demanded || self.is_worth_planning(written_cost, 1)) {
            return None;
        }
        // Such a plan's cost is that of work which it will probably never do.
        if !is_demanded && self.written.planning.expects_an_empty_join() {
            return None;
        }
        if !self.may_plan_again() || self.would_lose_null_tests() {
            return None;
        }

        let most_places = if is_debugging { usize::MAX } else { MOST_PLACES };
        let mut best = self.candidate(&[], &[], most_places)?;
        if forms == Forms::Rewritten || !is_debugging {
            best = self.without_needless_places(best, written_cost);
        }
        let is_as_demanded = is_demanded && !best.planned.planning.has_misfit();
        if !is_as_demanded && best.cost > CLEARLY_CHEAPER * written_cost {
            return None;
        }
        best = self.stopping_early(best, most_places);
        best.planned.plan.attach(&Rewritten(best.form.names()));
        Some(best.planned)
    }

    fn is_worth_planning(&self, cost: f64, plannings: usize) -> bool {
        let entries = self.written.plan.range_table();
        let tables = entries.filter(|entry| entry.kind() == RTEKind::RTE_RELATION).count();
        cost >= COST_PER_TABLE * (tables * plannings) as f64
    }

    /// Of a write, only the part that finds its rows is checked. The planner computes no volatile value,
    /// such as a column's default, and the attempt ends if it would call a user's function to fold one.
    fn may_plan_again(&self) -> bool {
        if !attempt::is_possible() || self.written.plan.obstacle_to_repeating().is_some() {
            return false;
        }
        if self.is_cursor() && may_be_updatable(self.written.plan) {
            return false;
        }
        let may_compute = |value: Expr| value.obstacle_to_repeating().is_none();
        let finding = unless_too_deep(|| self.statement.finding_rows(&may_compute));
        finding.is_some_and(|finding| finding.obstacle_to_repeating().is_none())
    }

    fn is_cursor(&self) -> bool {
        self.cursor_options & CURSOR_OPT_FAST_PLAN as i32 != 0
    }

    /// Tries the form without each of its places in turn, and keeps each change that makes it better.
    fn without_needless_places(&self, mut best: Candidate, written_cost: f64) -> Candidate {
        let mut skipped = Vec::new();
        // Later rewrites build on earlier ones, so they are the first to go.
        let places: Vec<Place> = best.form.places.iter().rev().copied().collect();
        for (plannings, place) in (2..).zip(places) {
            // All plannings together must be small beside the written plan, and this one beside what
            // is left to gain.
            let may_pay = self.is_worth_planning(written_cost, plannings)
                && self.is_worth_planning(best.cost, 1);
            let is_worth_it = may_pay || best.planned.planning.has_misfit();
            if best.form.places.len() == 1 || !is_worth_it {
                break;
            }
            skipped.push(place);
            match self.candidate(&skipped, &[], MOST_PLACES) {
                Some(smaller) if smaller.beats(&best) => best = smaller,
                _ => _ = skipped.pop(),
            }
        }
        best
    }

    /// The same form with steps that let its NOT INs stop early, if it needs them and they cost little.
    fn stopping_early(&self, plain: Candidate, most_places: usize) -> Candidate {
        if !plain.form.places.iter().any(|place| place.rewrite == "not_in") {
            return plain;
        }
        let plain_cost = plain.planned.plan.top().total_cost();
        let steps = first_rows::steps(self.written.plan, plain_cost);
        if steps.is_empty() {
            return plain;
        }
        let Some(stepped) = self.candidate(&plain.form.skipped, &steps, most_places) else {
            return plain;
        };
        let is_cheap = stepped.planned.plan.top().total_cost() <= MOST_COST_WITH_STEPS * plain_cost;
        let is_wanted = is_cheap || settings::DEBUG_REWRITES.get();
        if is_wanted && !stepped.planned.planning.has_misfit() { stepped } else { plain }
    }

    /// Whether the planner would drop tests for NULL that a rewrite gives to a scan, because of a constraint
    /// that an older snapshot may not obey.
    fn would_lose_null_tests(&self) -> bool {
        version::DROPS_NULL_TESTS
            && !has_fresh_snapshot(self.statement, self.lifetime)
            && self.written.plan.has_young_not_null(self.lifetime)
    }

    /// Makes a form and plans it. `None` if there is none, or if any step raises an error.
    fn candidate(
        &self,
        skipped: &[Place],
        first_rows: &[i64],
        most_places: usize,
    ) -> Option<Candidate> {
        let written = self.written;
        let work = || {
            let is_rechecked =
                written.planning.stands_in_for_rechecks() || rechecks_rows(self.statement);
            let form = Form::new(
                self.statement,
                skipped,
                first_rows,
                is_rechecked,
                self.lifetime,
                most_places,
            )?;
            let is_fresh = has_fresh_snapshot(self.statement, self.lifetime);
            let _cautious = if is_fresh { None } else { Some(without_exclusion()) };
            let planned = (self.plan)(form.query, written.planning.for_another_form());
            // A branch may open partitions that the statement prunes. The rollback releases their locks.
            if !has_only_relations_of(written.plan, planned.plan) {
                attempt::give_up();
            }
            let mut cost = cost_in_place_of(written.plan, planned.plan);
            if rescans::are_added(written.plan, planned.plan) {
                cost = f64::INFINITY;
            }
            Some(Candidate { form, planned, cost })
        };
        let limit = attempt::can_have_limit().then_some(DISTANT_LIMIT);
        // The subtransaction is kept, since a rollback would release the locks that the plan needs.
        let candidate = attempt::run(Purpose::Rival, limit, true, work).ok()??;

        let plan = candidate.planned.plan;
        let scrolls_alike =
            !self.is_cursor() || plan.top().can_scroll() || !written.plan.top().can_scroll();
        let is_usable = scrolls_alike
            && plan.obstacle_to_repeating().is_none()
            && plan.take_permission_checks_of(written.plan);
        is_usable.then_some(candidate)
    }
}

fn has_only_relations_of(written: Statement, rewritten: Statement) -> bool {
    let known: FxHashSet<Oid> = written.relations().collect();
    rewritten.relations().all(|relation| known.contains(&relation))
}

/// `WHERE CURRENT OF` works for a cursor whose plan passes on the rows of a scan, and a rewrite could put
/// a join above that. False if a node at the top is known to rule it out already.
fn may_be_updatable(plan: Statement) -> bool {
    let mut top = plan.top();
    while matches!(top.tag(), T_Limit | T_Result)
        && let Some(input) = top.outer()
    {
        top = input;
    }
    !(top.is_join() || matches!(top.tag(), T_Agg | T_Material | T_Sort | T_Unique | T_WindowAgg))
}
