//! Sizes a join from the keys of a table's few rows, where the neighbour has many rows for a key.
//!
//! In `country JOIN customer ... WHERE country.name = 'India'`, PostgreSQL does not know which key the one country
//! has, and gives it the average number of customers. A probe takes the key, and finds its matches among the
//! neighbour's most common values or in its index. See Leis et al., *Cardinality Estimation Done Right*, 2017.

use crate::pg::access::heap::{Key, Reader};
use crate::pg::access::index::{Bound, Equality};
use crate::pg::access::source::Source;
use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::planner::{Class, Clause, Rel, SpecialJoin};
use crate::pg::optimizer::corrections::Distinct;
use crate::pg::optimizer::statistics::Statistics;
use crate::planner::estimates::correction::{Correction, is_far_off};
use crate::planner::estimates::risk::Stakes;
use qjoin_core::JoinKind;
use qjoin_core::sample::Range;

/// A neighbour is probed only if its most common value has at least this many rows. One with fewer may be an
/// accident of ANALYZE's sample, and no key can then add many rows. The value is a judgement: a lower one probes
/// joins that are even, and a higher one misses the skew in small tables.
const COMMON_ROWS: f64 = 100.0;
/// The heap pages that are read for each key, to see how many of its entries are dead. That share is taken over all
/// the keys together, so the least will do, and leaves pages for more keys.
const PAGES_PER_KEY: usize = 1;

/// An equality between a column of a table with few rows, and a column of a neighbour.
pub struct Probe {
    /// The number of the column that has the keys, in the table with few rows.
    pub own_column: i16,
    pub neighbour: Source,
    /// How many times its estimate the join could be, if every key were the most common one.
    pub skew: f64,
    /// The neighbour's rows that have its most common value.
    pub most_per_key: f64,
    /// The neighbour's side of the equality.
    column: Expr,
    equality: Equality,
    /// The forms in which the planner has the equality. Each caches a selectivity of its own.
    clauses: Vec<Clause>,
    /// The equivalence class that it comes from, unless it is an outer join's condition.
    class: Option<Class>,
}

/// The neighbour's rows that match some keys, before its own filters.
pub struct Matches {
    pub rows: f64,
    /// How they were counted, for EXPLAIN.
    source: &'static str,
}

/// The probes that the keys of `rel` allow, into the other `rels`. Nothing is read yet.
pub fn find(rel: Rel, rels: &[Rel]) -> Vec<Probe> {
    let mut probes = Vec::new();
    for &neighbour in rels {
        if neighbour == rel || !neighbour.is_base() || !rel.may_be_joined_to(neighbour) {
            continue;
        }
        // A join on several equalities is no better known from one of them.
        if let [clause] = equalities_between(rel, neighbour)[..]
            && let Some(probe) = Probe::new(rel, neighbour, clause)
        {
            probes.push(probe);
        }
    }
    probes
}

/// The equalities that join two base relations: those from equivalence classes, and those of outer joins.
fn equalities_between(rel: Rel, neighbour: Rel) -> Vec<Clause> {
    let both = rel.relids().union(neighbour.relids());
    let mut clauses: Vec<_> = neighbour.implied_equalities(rel.relids()).collect();
    for clause in rel.joininfo() {
        if !clause.is_pushed_down()
            && clause.is_join_equality()
            && clause.left().union(clause.right()) == both
        {
            clauses.push(clause);
        }
    }
    clauses
}

impl Probe {
    /// `None` unless `clause` equates a column of `rel` with one of `neighbour` that has a very common value.
    fn new(rel: Rel, neighbour: Rel, clause: Clause) -> Option<Self> {
        let root = rel.root();
        let [key, column] = clause.operands_from(rel)?;
        let own_column = key.as_var()?.number();
        // That is a system column, or the whole row.
        if own_column <= 0 {
            return None;
        }

        let mut statistics = Statistics::new(root, column);
        let top_frequency = statistics.top_frequency();
        let has_common_values = top_frequency > 0.0;
        if !has_common_values {
            return None;
        }
        let source = Source::new(neighbour)?;
        let most_per_key = top_frequency * source.tuples();
        if most_per_key < COMMON_ROWS {
            return None;
        }
        // PostgreSQL's selectivity is about one over the larger count of distinct values.
        let distinct = statistics.distinct().max(Statistics::new(root, key).distinct());
        let skew = top_frequency * distinct;

        let mut clauses = vec![clause];
        let mut class = None;
        if clause.is_pushed_down() {
            // A class may derive another clause for the join the other way round.
            clauses.extend(rel.implied_equalities(neighbour.relids()));
            class = clause.left_class().map(Class::current);
        }
        let equality = Equality::new(clause, neighbour)?;
        Some(Self {
            own_column,
            neighbour: source,
            skew,
            most_per_key,
            column,
            equality,
            clauses,
            class,
        })
    }

    /// Estimates the neighbour's rows that match `keys`. It reads at most `allowance` pages, or as many as the
    /// `stakes` justify, and takes those that it reads off it. `None` if the neighbour's column may not be read.
    pub fn matches(&self, keys: &[Key], stakes: Stakes, allowance: &mut usize) -> Option<Matches> {
        let neighbour = &self.neighbour;
        let column_number = self.column.as_var()?.number();
        if !neighbour.may_read(&[column_number]) {
            return None;
        }

        // The statistics know the rows of the common values.
        let mut statistics = Statistics::new(neighbour.rel().root(), self.column);
        let mut common_frequency = 0.0;
        let mut other_keys = Vec::new();
        for (bound, frequency) in statistics.frequencies(self.equality, keys) {
            match frequency {
                Some(frequency) => common_frequency += frequency,
                None => other_keys.push(bound),
            }
        }
        let common_rows = common_frequency * neighbour.tuples();

        // No other key has more rows than the last of those. Lookups are of no use if they could not even double
        // the count.
        let most_per_other_key = statistics.last_common_frequency() * neighbour.tuples();
        let most_other_rows = most_per_other_key * other_keys.len() as f64;
        let can_matter = most_other_rows > common_rows;
        let pages = if can_matter { stakes.pages_worth(common_rows + most_other_rows) } else { 0 };

        // Some of the other keys are looked up. The rest get the average, as far as those lookups bear it out.
        let average = statistics.other_frequency() * neighbour.tuples();
        let probed = self.look_up_some(&other_keys, average, pages, allowance);
        let probed_rows: f64 = probed.iter().sum();
        let rows_per_unprobed_key = Range::of_mean(&probed, average).nearest_to(average);
        let unprobed_rows = rows_per_unprobed_key * (other_keys.len() - probed.len()) as f64;

        Some(Matches {
            rows: common_rows + probed_rows + unprobed_rows,
            source: if probed.is_empty() { "common values" } else { "index probe" },
        })
    }

    /// Looks up as many of `keys` in the neighbour's index as `pages` and the allowance pay for, and returns the
    /// rows of each. `average` is what the statistics expect for one. The result is empty if there is no index, or
    /// the read fails.
    fn look_up_some(
        &self,
        keys: &[Bound],
        average: f64,
        pages: usize,
        allowance: &mut usize,
    ) -> Vec<f64> {
        let Some(index_pages) = keys.first().and_then(|key| self.neighbour.pages_to_search(key))
        else {
            return Vec::new();
        };
        let affordable = pages.min(*allowance) / (index_pages + PAGES_PER_KEY);
        let count = affordable.min(keys.len());
        if count == 0 {
            return Vec::new();
        }
        let read = |reader: &mut Reader| Some(look_up(reader, keys, count, average));
        self.neighbour.read(&[], &[], allowance, read).unwrap_or_default()
    }

    /// Corrects the selectivity of the join with `rel`, if the `matches` of its `key_count` rows show it to be far
    /// off. Lookups into the neighbour must then be planned anew, with the counts that are added to `distinct`.
    pub fn apply(
        &self,
        rel: Rel,
        key_count: usize,
        matches: Matches,
        distinct: &mut Distinct,
    ) -> Option<Correction> {
        let root = rel.root();
        let neighbour = self.neighbour.rel();
        let tuples = self.neighbour.tuples();
        let estimated = root.selectivity(&self.clauses[..1], [rel.relids(), neighbour.relids()]);
        let estimated_matches = estimated * tuples * key_count as f64;
        if !is_far_off(estimated_matches, matches.rows) {
            return None;
        }

        let matches_per_key = matches.rows.max(1.0) / key_count as f64;
        let selectivity = matches_per_key / tuples;
        self.set_selectivity(rel, selectivity);
        // PostgreSQL sizes a lookup from the column's count of distinct values, and not from the join's clause.
        for &leaf in self.neighbour.leaves() {
            let column = neighbour.same_column(self.column.as_var()?.number(), leaf);
            distinct.push(((leaf, column), 1.0 / selectivity));
        }

        let pairs = rel.rows() * neighbour.rows();
        let rows_before = pairs * estimated;
        let rows_after = pairs * selectivity;
        Some(Correction::new(&[rel, neighbour], rows_before, rows_after, matches.source))
    }

    /// Makes the planner use `selectivity` for the join of `rel` and the neighbour, in whatever order it is built.
    fn set_selectivity(&self, rel: Rel, selectivity: f64) {
        let root = rel.root();
        let neighbour = self.neighbour.rel();
        // For an anti join, a clause's outer selectivity is the share of rows with a match, which was not measured.
        let has_either_on_right = |join: SpecialJoin| {
            rel.relids().overlaps(join.right()) || neighbour.relids().overlaps(join.right())
        };
        let is_anti = root
            .special_joins()
            .any(|join| join.kind() == JoinKind::Anti && has_either_on_right(join));
        for clause in &self.clauses {
            clause.correct_equality(selectivity);
            if !clause.is_pushed_down() && !is_anti {
                clause.set_outer_selectivity(selectivity);
            }
        }

        // PostgreSQL would take a foreign key's selectivity in place of the clause's.
        root.forget_foreign_keys(rel.relids().union(neighbour.relids()));
        // Else an order could join the neighbour to a third member of the class first, and escape the correction.
        if let Some(class) = self.class {
            class.prefer(neighbour);
            class.prefer(rel);
        }
    }
}

/// Looks up `count` of `keys`, spread evenly over them, and returns the live rows of each. There are fewer results
/// if the pages run out. `average` is what the statistics expect for one key.
fn look_up(reader: &mut Reader, keys: &[Bound], count: usize, average: f64) -> Vec<f64> {
    let mut searches = Vec::new();
    for step in 0..count {
        let key = keys[step * keys.len() / count];
        let Some(found) = reader.search(&[key], PAGES_PER_KEY) else {
            break;
        };
        searches.push(found);
    }

    let entries_read: usize = searches.iter().map(|found| found.entries_read).sum();
    let live_share = reader.tally.visible as f64 / entries_read.max(1) as f64;
    let mut rows_by_key = Vec::new();
    for found in searches {
        let live_rows = live_share * found.entries as f64;
        // A search that was cut short gives only a lower bound.
        rows_by_key.push(if found.is_complete { live_rows } else { average.max(live_rows) });
    }
    rows_by_key
}
