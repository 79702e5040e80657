//! What a path is expected to cost, given that the executor stops at an input without rows.

use crate::pg::nodes::path::Path;
use crate::pg::nodes::planner::Rel;
use crate::pg::utils::host::check_stack_depth;
use crate::planner::hedges::stages::Built;
use qjoin_core::model::Emptiness;
use rustc_hash::FxHashMap;

/// A filtered scan is expected to read at least this share before it finds a row, because the rows that pass
/// often lie together, or there are none. It is a round guess: near 0, a look at the first row of a large
/// scan would seem free, and near 1 it would seem as dear as the whole scan.
const SHARE_UNTIL_FIRST_MATCH: f64 = 0.2;

/// The forecast for one path.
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

/// The forecasts of one search.
#[derive(Default)]
pub struct Forecast {
    /// The relations and joins that may be empty.
    emptiness: FxHashMap<Rel, Emptiness>,
    /// Only for the paths of finished relations. Any other may be freed, and its address be used again.
    known: FxHashMap<Path, Outlook>,
}

impl Forecast {
    /// Takes the model's view of a relation or join.
    pub fn note(&mut self, built: Built) {
        if let Some(part) = built.part
            && part.emptiness > Emptiness::UNLIKELY
        {
            self.emptiness.insert(built.rel, part.emptiness);
        }
    }

    pub fn may_be_empty(&self, rel: Rel) -> bool {
        self.emptiness.contains_key(&rel)
    }

    pub fn is_likely_empty(&self, rel: Rel) -> bool {
        self.emptiness.get(&rel).is_some_and(|emptiness| emptiness.is_likely())
    }

    fn chance_of_no_rows(&self, rel: Rel) -> f64 {
        self.emptiness.get(&rel).map_or(0.0, |emptiness| emptiness.chance())
    }

    /// A LIMIT discounts a path's cost, but an empty join never fills the LIMIT. This is the cost of finding
    /// the join empty, times the odds that it is. It is 0 unless that is likely, because even a small chance
    /// of a long run would outweigh every fast start.
    pub fn waste(&mut self, path: Path) -> f64 {
        if !self.is_likely_empty(path.rel()) {
            return 0.0;
        }
        let mut deciding = path;
        while let Some(side) = preserved_side(deciding) {
            deciding = side;
        }
        let outlook = self.of(deciding);
        let chance_of_rows = 1.0 - self.chance_of_no_rows(path.rel());
        (outlook.expected / chance_of_rows - outlook.full).max(0.0)
    }

    /// Like `of`, for a path of a finished relation. Many paths share those, so the result is kept.
    pub fn of_input(&mut self, path: Path) -> Outlook {
        if let Some(&known) = self.known.get(&path) {
            return known;
        }
        let outlook = self.of(path);
        self.known.insert(path, outlook);
        outlook
    }

    /// The outlook of any path. The relations below it must have been noted.
    pub fn of(&mut self, path: Path) -> Outlook {
        check_stack_depth();
        let mut outlook = if let Some([outer, inner]) = path.sides() {
            self.of_join(path, outer, inner)
        } else if let Some(input) = path.input() {
            self.of_step(path, input)
        } else {
            of_scan(path)
        };
        // The model's chance is that of the whole relation, not that of one lookup in it.
        if path.param_info().is_none() {
            outlook.empty = outlook.empty.max(self.chance_of_no_rows(path.rel()));
        }
        outlook
    }

    /// For a path with one input, such as a Sort or a Gather.
    fn of_step(&mut self, path: Path, input: Path) -> Outlook {
        let below = self.of_input(input);
        let step_cost = path.cost() - input.cost();
        let is_blocking = reads_all_first(path, input);
        // Workers start before anything is read, so an empty input does not save that.
        let setup = if is_blocking { 0.0 } else { path.scan().startup - input.scan().startup };
        let expected = below.expected + setup + (1.0 - below.empty) * (step_cost - setup);
        let first = if is_blocking { expected } else { below.first + setup };
        Outlook { empty: below.empty, first, expected, full: below.full + step_cost }
    }

    /// For a join. It looks at one side and then at the other, and ends if one that it needs is empty.
    fn of_join(&mut self, path: Path, outer_path: Path, inner_path: Path) -> Outlook {
        let outer = self.of_input(outer_path);
        let inner = self.of_input(inner_path);
        let join_cost = path.cost() - outer_path.cost() - inner_path.cost();

        // The chances that the join goes on after it has looked at each side.
        let [needs_outer, needs_inner] = path.needs_rows_of();
        let past_outer = if needs_outer { 1.0 - outer.empty } else { 1.0 };
        let past_inner = if needs_inner { 1.0 - inner.empty } else { 1.0 };

        // What each side must deliver before the join's first row. A sort or a hash table takes all.
        let is_sorted_for_merge = |side: Path| path.is_merge_join() && reads_all_first(path, side);
        let takes_whole_outer = is_sorted_for_merge(outer_path);
        let takes_whole_inner = path.is_hash_join() || is_sorted_for_merge(inner_path);
        let outer_start = if takes_whole_outer { outer.expected } else { outer.first };
        let inner_start = if takes_whole_inner { inner.expected } else { inner.first };
        let start = if reads_outer_first(path, outer_path, inner_path) {
            outer_start + past_outer * inner_start
        } else {
            inner_start + past_inner * outer_start
        };

        let rest_of_outer = outer.expected - outer_start;
        let rest_of_inner = inner.expected - inner_start;
        let mut rest = rest_of_outer + past_outer * (rest_of_inner + join_cost);
        // A nested loop goes through its outer rows even if its inner side has none.
        if !path.is_nested_loop() {
            rest *= past_inner;
        }
        Outlook {
            empty: 1.0 - past_outer.min(past_inner),
            first: start + rest / (path.rows() + 1.0),
            expected: start + rest,
            full: outer.full + inner.full + join_cost,
        }
    }
}

/// The outlook of a path without inputs.
fn of_scan(path: Path) -> Outlook {
    let rel = path.rel();
    let scan = path.scan();
    let cte = rel.cte_cost();
    let startup = scan.startup + cte.startup;
    let cost = scan.cost + cte.cost;

    let is_filtered = !rel.baserestrictinfo().is_empty() || rel.level_behind().is_some();
    let least_share = if is_filtered { SHARE_UNTIL_FIRST_MATCH } else { 0.0 };
    let share = f64::max(least_share, 1.0 / (path.rows() + 1.0));
    let first = startup + (cost - startup) * share;
    Outlook { empty: 0.0, first, expected: cost, full: cost }
}

/// Whether a path reads all of this input before its own first row, as far as their costs show.
fn reads_all_first(path: Path, input: Path) -> bool {
    path.scan().startup >= input.cost()
}

/// Whether the executor asks a join's outer side for a row before it touches the inner side.
fn reads_outer_first(join: Path, outer: Path, inner: Path) -> bool {
    if !join.is_hash_join() {
        return true;
    }
    // `ExecHashJoinImpl` looks for an outer row before it fills the table, if only that can end the join
    // early, or if it seems cheaper.
    let [needs_outer, needs_inner] = join.needs_rows_of();
    needs_outer && (!needs_inner || outer.scan().startup < inner.cost())
}

/// The side of an outer join whose rows all stay. The join is empty only if that is, and then ends.
fn preserved_side(join: Path) -> Option<Path> {
    let [outer, inner] = join.sides()?;
    let side = match join.needs_rows_of() {
        [true, false] => outer,
        [false, true] => inner,
        _ => return None,
    };
    // An anti join, or a filter above the join, removes some.
    if join.rows() >= side.rows() { Some(side) } else { None }
}
