//! What a path is expected to cost, given that the executor stops at an input without rows.

use crate::pg::nodes::path::Path;
use crate::pg::nodes::planner::Rel;
use crate::pg::utils::host::check_stack_depth;
use crate::planner::hedges::stages::Built;
use qjoin_core::Scan;
use qjoin_core::model::Emptiness;
use rustc_hash::FxHashMap;

/// The rows that pass a filter often lie together, or there are none. So a scan is expected to read at
/// least this share before it finds one.
const FIRST_MATCH: f64 = 0.2;

#[derive(Clone, Copy)]
pub struct Outlook {
    /// The chance that it has no rows.
    pub empty: f64,
    /// The expected cost until its first row, or its end.
    first: f64,
    /// The expected cost until its end.
    pub expected: f64,
    /// Its cost if no input is empty. Unlike PostgreSQL's, it includes the CTEs that it starts.
    pub full: f64,
}

#[derive(Default)]
pub struct Forecast {
    emptiness: FxHashMap<Rel, Emptiness>,
    /// For the paths of finished relations.
    known: FxHashMap<Path, Outlook>,
}

impl Forecast {
    /// Takes the model's view of a relation or join.
    pub fn note(&mut self, Built { rel, part }: Built) {
        if let Some(part) = part.filter(|part| part.emptiness > Emptiness::UNLIKELY) {
            self.emptiness.insert(rel, part.emptiness);
        }
    }

    pub fn chance_of_no_rows(&self, rel: Rel) -> f64 {
        self.emptiness.get(&rel).map_or(0.0, |own| own.chance())
    }

    pub fn is_likely_empty(&self, rel: Rel) -> bool {
        self.emptiness.get(&rel).is_some_and(|own| own.is_likely())
    }

    /// A LIMIT discounts a path's cost, but an empty join never fills the LIMIT. This is the cost of finding
    /// the join empty, times the odds that it is. It is 0 unless that is likely, because even a small chance
    /// of a long run would outweigh every fast start.
    pub fn waste(&mut self, path: Path) -> f64 {
        if !self.is_likely_empty(path.rel()) {
            return 0.0;
        }
        let deciding = std::iter::successors(Some(path), |&join| preserved_side(join)).last();
        let outlook = self.of(deciding.unwrap_or(path));
        (outlook.expected / (1.0 - self.chance_of_no_rows(path.rel())) - outlook.full).max(0.0)
    }

    pub fn of_input(&mut self, path: Path) -> Outlook {
        if let Some(&known) = self.known.get(&path) {
            return known;
        }
        let outlook = self.of(path);
        self.known.insert(path, outlook);
        outlook
    }

    pub fn of(&mut self, path: Path) -> Outlook {
        check_stack_depth();
        let scan = path.scan();
        let mut outlook = if let Some(sides) = path.sides() {
            self.of_join(path, sides)
        } else if let Some(input) = path.input() {
            self.of_step(scan, input)
        } else {
            let cte = path.rel().cte_cost();
            let (startup, cost) = (scan.startup + cte.startup, scan.cost + cte.cost);
            let is_filtered =
                !path.rel().baserestrictinfo().is_empty() || path.rel().level_behind().is_some();
            let least_share = if is_filtered { FIRST_MATCH } else { 0.0 };
            let first =
                startup + (cost - startup) * f64::max(least_share, 1.0 / (path.rows() + 1.0));
            Outlook { empty: 0.0, first, expected: cost, full: cost }
        };
        if path.param_info().is_none() {
            outlook.empty = outlook.empty.max(self.chance_of_no_rows(path.rel()));
        }
        outlook
    }

    /// For a path with one input, such as a Sort or a Gather.
    fn of_step(&mut self, scan: Scan, input: Path) -> Outlook {
        let below = self.of_input(input);
        let own = scan.cost - input.cost();
        let is_blocking = scan.startup >= input.cost();
        // Workers start before anything is read.
        let setup = if is_blocking { 0.0 } else { scan.startup - input.scan().startup };
        let expected = below.expected + setup + (1.0 - below.empty) * (own - setup);
        let first = if is_blocking { expected } else { below.first + setup };
        Outlook { empty: below.empty, first, expected, full: below.full + own }
    }

    fn of_join(&mut self, path: Path, sides: [Path; 2]) -> Outlook {
        let [outer, inner] = sides.map(|side| self.of_input(side));
        let own = path.cost() - sides[0].cost() - sides[1].cost();
        let [needs_outer, needs_inner] = path.needs_rows_of();
        // The chances that the join goes on after it has looked at each side.
        let past_outer = if needs_outer { 1.0 - outer.empty } else { 1.0 };
        let past_inner = if needs_inner { 1.0 - inner.empty } else { 1.0 };

        // What each side must deliver before the join's first row. A sort or a hash table takes all.
        let is_blocking = |side: usize| path.scan().startup >= sides[side].cost();
        let [outer_start, inner_start] = if path.is_merge_join() {
            [(0, outer), (1, inner)]
                .map(|(side, own)| if is_blocking(side) { own.expected } else { own.first })
        } else {
            [outer.first, if path.is_hash_join() { inner.expected } else { inner.first }]
        };
        // `ExecHashJoinImpl` looks for an outer row before it fills the table, if that seems cheaper.
        let seems_cheaper = || sides[0].scan().startup < sides[1].cost();
        let is_outer_first =
            !path.is_hash_join() || (needs_outer && (!needs_inner || seems_cheaper()));
        let start = if is_outer_first {
            outer_start + past_outer * inner_start
        } else {
            inner_start + past_inner * outer_start
        };

        let rest = outer.expected - outer_start + past_outer * (inner.expected - inner_start + own);
        // A nested loop goes through its outer rows even if its inner side has none.
        let rest = if path.is_nested_loop() { rest } else { past_inner * rest };
        Outlook {
            empty: 1.0 - past_outer.min(past_inner),
            first: start + rest / (path.rows() + 1.0),
            expected: start + rest,
            full: outer.full + inner.full + own,
        }
    }
}

/// The side of an outer join whose rows all stay. The join is empty only if that is, and then ends.
fn preserved_side(join: Path) -> Option<Path> {
    let side = match (join.sides()?, join.needs_rows_of()) {
        ([outer, _], [true, false]) => outer,
        ([_, inner], [false, true]) => inner,
        _ => return None,
    };
    (join.rows() >= side.rows()).then_some(side)
}
