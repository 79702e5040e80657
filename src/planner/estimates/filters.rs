//! Counts the rows that pass a table's filters, through an index or on evenly spaced pages.

use crate::pg::access::{Bound, Key, Reader, Source, Tally, columns_if_harmless};
use crate::pg::nodes::Clause;
use crate::report;

/// Fewer rows than this give no rate, only a bound.
const ROWS_FOR_A_RATE: usize = 5;
/// A sample ends early once this many rows on this many pages have passed.
const ENOUGH_ROWS: usize = 30;
const ENOUGH_PAGES: usize = 4;
/// A sample can miss rows that lie together, so finding none lowers a guess by this factor at most.
const MOST_LOWERING: f64 = 10.0;

pub struct Count {
    pub rows: f64,
    /// It has seen every row that could pass.
    pub is_exact: bool,
    pub source: report::Source,
    /// The share of rows that passed each filter that has a rate.
    rates: Vec<(Clause, f64)>,
    /// The key columns of every row that passes, if all were seen.
    pub keys: Option<Vec<Vec<Key>>>,
}

/// What to find out about one table.
pub struct Question<'a> {
    pub source: &'a Source,
    pub guesses: &'a [Clause],
    pub key_columns: &'a [i16],
}

/// What one way of reading has seen.
struct Reading {
    tally: Tally,
    /// The rows that the tally stands for.
    population: f64,
    /// The tally covers them all.
    is_complete: bool,
    /// The filters that an index has applied already.
    applied: Vec<Clause>,
}

impl Question<'_> {
    /// `None` if it may not read, or learns nothing.
    pub fn answer(&self, allowance: &mut usize) -> Option<Count> {
        let mut columns = self.key_columns.to_vec();
        let mut filters = Vec::new();
        for filter in self.source.rel.baserestrictinfo() {
            if let Some(read) = columns_if_harmless(filter.expr()).filter(|read| !read.is_empty()) {
                columns.extend(read);
                filters.push(filter);
            }
        }
        columns.sort_unstable();
        columns.dedup();
        let tests_a_guess = self.guesses.iter().any(|guess| filters.contains(guess));
        let tests_all = filters.len() == self.source.rel.baserestrictinfo().len();
        if !(tests_a_guess || tests_all) || !self.source.may_read(&columns) {
            return None;
        }

        // The guesses go first, where they see the most rows. If one fails there, it may rely on an
        // earlier filter, as a cast does on a test of the text.
        let mut guesses_first = filters.clone();
        guesses_first.sort_by_key(|filter| !self.guesses.contains(filter));
        let mut orders = vec![guesses_first, filters];
        orders.dedup();
        orders.iter().find_map(|filters| {
            let read = |reader: &mut Reader| self.read(reader, filters);
            let reading = self.source.read(filters, &columns, self.key_columns, allowance, read)?;
            self.conclude(reading, filters, tests_all)
        })
    }

    fn read(&self, reader: &mut Reader, filters: &[Clause]) -> Option<Reading> {
        let pages = self.source.pages();
        let mut at_least = 0.0;
        if let Some((applied, bounds)) = searchable(self.source, filters, reader.allowance() / 2) {
            let found = reader.search(&bounds, reader.allowance() / 2)?;
            let fresh = Tally { passed: vec![0; filters.len()], ..Tally::default() };
            let tally = std::mem::replace(&mut reader.tally, fresh);
            let population =
                (found.entries * tally.visible) as f64 / found.entries_read.max(1) as f64;
            let is_complete = found.is_complete && found.entries_read == found.entries;
            if found.is_complete && (is_complete || found.entries_read > 0) {
                return Some(Reading { tally, population, is_complete, applied });
            }
            at_least = population * tally.matches() as f64 / tally.visible.max(1) as f64;
        }

        let wanted = pages.min(reader.allowance() as u64);
        let needs_all = wanted == pages && !self.key_columns.is_empty();
        let mut pages_read = 0u32;
        for page in spread(wanted, pages) {
            reader.read_page(page)?;
            pages_read += 1;
            let tally = &reader.tally;
            let is_enough =
                tally.matches() >= ENOUGH_ROWS && tally.pages_with_matches >= ENOUGH_PAGES;
            if is_enough && !(needs_all && tally.has_all_keys()) {
                break;
            }
        }
        let tally = std::mem::take(&mut reader.tally);
        let population = tally.visible as f64 * pages as f64 / f64::from(pages_read.max(1));
        let is_complete = u64::from(pages_read) == pages;
        let mut reading = Reading { tally, population, is_complete, applied: Vec::new() };
        if reading.tally.matches() < ROWS_FOR_A_RATE && at_least > 0.0 && !is_complete {
            // The pages missed what the index has shown.
            let passed = vec![ROWS_FOR_A_RATE; filters.len()];
            reading.tally = Tally { visible: ROWS_FOR_A_RATE, passed, ..Tally::default() };
            (reading.population, reading.applied) = (at_least, filters.to_vec());
        }
        // A table that seems empty may have been filled since the snapshot was taken.
        (reading.tally.visible > 0).then_some(reading)
    }

    /// Follows the filters for as long as enough rows pass, and keeps the estimates of the rest.
    fn conclude(&self, reading: Reading, filters: &[Clause], tests_all: bool) -> Option<Count> {
        let Reading { tally, population, is_complete, applied } = reading;
        let is_exact = is_complete && tally.untested == 0;
        let mut reached = tally.visible - tally.untested;
        if reached == 0 && !is_exact {
            return None;
        }

        let mut rates = Vec::new();
        for (&filter, &passed) in filters.iter().zip(&tally.passed) {
            let seen = passed as f64 / reached.max(1) as f64;
            if is_exact || passed >= ROWS_FOR_A_RATE || applied.contains(&filter) {
                rates.push((filter, seen));
            } else if self.guesses.contains(&filter) && reached > 0 {
                let guessed = self.source.root.filter_selectivity([filter]);
                let bound = (passed + 1) as f64 / reached as f64;
                rates.push((filter, guessed.min(bound.max(guessed / MOST_LOWERING)).max(seen)));
            }
            reached = passed;
        }
        let unmeasured = self
            .source
            .rel
            .baserestrictinfo()
            .filter(|filter| rates.iter().all(|(own, _)| own != filter));
        let share = rates.iter().map(|(_, rate)| rate).product::<f64>()
            * self.source.root.filter_selectivity(unmeasured);

        // Under an index, a rate is not one of the whole table's rows.
        rates.retain(|(filter, _)| self.guesses.contains(filter) && !applied.contains(filter));
        Some(Count {
            rows: population * share,
            is_exact,
            source: if applied.is_empty() { report::Source::Sample } else { report::Source::Index },
            rates,
            keys: (is_exact && tests_all && tally.has_all_keys()).then_some(tally.keys),
        })
    }
}

/// Whether the table is small enough to read whole, or an index leads to the rows that pass.
pub fn can_be_counted(source: &Source, pages: usize) -> bool {
    let filters = || source.rel.baserestrictinfo().collect::<Vec<_>>();
    source.pages() <= pages as u64 || searchable(source, &filters(), pages / 2).is_some()
}

/// The most selective filters on one column that an index can search by within `pages`, if they are
/// estimated to leave few enough rows to count.
fn searchable(
    source: &Source,
    filters: &[Clause],
    pages: usize,
) -> Option<(Vec<Clause>, Vec<Bound>)> {
    const FEW_ENTRIES: f64 = 500.0;
    let is_cheap =
        |bound: &Bound| source.pages_to_search(bound).is_some_and(|needed| needed <= pages);
    let bound = |&filter: &Clause| Some((filter, Bound::new(filter, source.rel).filter(is_cheap)?));
    let mut bounds: Vec<_> = filters.iter().filter_map(bound).collect();
    bounds.sort_by_key(|(_, bound)| bound.column);

    let by_column = bounds.chunk_by(|a, b| a.1.column == b.1.column).map(|on_column| {
        let share = source.root.filter_selectivity(on_column.iter().map(|&(filter, _)| filter));
        (share, on_column)
    });
    let (share, best) = by_column.min_by(|a, b| a.0.total_cmp(&b.0))?;
    (share * source.tuples() <= FEW_ENTRIES).then(|| best.iter().copied().unzip())
}

/// `count` evenly spaced pages, ending with the last, where new rows go. Any first few of them are
/// spread over the whole table too.
fn spread(count: u64, pages: u64) -> impl Iterator<Item = u64> {
    let slots = count.next_power_of_two();
    let reversed = (0..slots)
        .map(move |slot| slot.reverse_bits().checked_shr(64 - slots.ilog2()).unwrap_or(0));
    reversed.filter(move |&slot| slot < count).map(move |slot| pages - 1 - slot * pages / count)
}

impl Count {
    /// Gives the table's filters selectivities that lead to the rows counted.
    pub fn apply(&self, source: &Source, guesses: &[Clause]) {
        let (root, parent) = (source.root, source.rel);
        let (estimated, tuples) = (parent.rows(), source.tuples());
        for &leaf in &source.leaves {
            // A lower estimate keeps its shape over the partitions. A higher one had none to keep.
            let share = if self.rows < estimated {
                leaf.rows() / estimated
            } else {
                leaf.tuples() / tuples
            };
            let rows = (self.rows * share).max(1.0);

            let mut filters: Vec<(Clause, bool)> =
                leaf.baserestrictinfo().map(|filter| (filter, false)).collect();
            if filters.len() == parent.baserestrictinfo().len() {
                for ((filter, is_guess), own) in filters.iter_mut().zip(parent.baserestrictinfo()) {
                    *is_guess = guesses.contains(&own);
                    if let Some((_, rate)) =
                        self.rates.iter().find(|(measured, _)| *measured == own)
                    {
                        filter.set_selectivity(*rate);
                    }
                }
            }

            // The rest falls on the guesses, then on the filters least likely to be an index's.
            let selectivity = |filter: Clause| root.filter_selectivity([filter]);
            filters
                .sort_by(|a, b| b.1.cmp(&a.1).then(selectivity(b.0).total_cmp(&selectivity(a.0))));
            for &(filter, _) in &filters {
                let now = leaf.tuples() * root.filter_selectivity(leaf.baserestrictinfo());
                if (now - rows).abs() < 0.1 * rows {
                    break;
                }
                filter.set_selectivity(
                    selectivity(filter).max(1e-12) * rows / now.max(1e-12 * leaf.tuples()),
                );
            }
            leaf.resize(rows);
        }
        parent.resize(source.leaves.iter().map(|leaf| leaf.rows()).sum());
    }
}
