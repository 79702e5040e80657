//! Counts the rows that pass a table's filters, through an index or on a sample of pages.
//!
//! The filters are tested in turn, and a read gives a range of rows for each stage. PostgreSQL's estimate is moved
//! only as far as those ranges demand.

use crate::pg::access::harmless::columns_if_harmless;
use crate::pg::access::heap::{Reader, Tally};
use crate::pg::access::index::{Bound, Found};
use crate::pg::access::source::Source;
use crate::pg::nodes::planner::Clause;
use crate::planner::estimates::count::{Count, Rate};
use crate::planner::estimates::risk::Stakes;
use qjoin_core::sample::{PageSample, Range};

/// An index is searched only if its filters are estimated to leave at most this many entries, which is what a
/// B-tree has on a page or two. With many more, the search would use up its pages before their end, and the rows
/// are common enough for a sample to find. With far fewer, rows that a sample would miss would go uncounted.
const FEW_ENTRIES: f64 = 500.0;

/// What to find out about one table.
pub struct Question<'a> {
    pub source: &'a Source,
    /// The filters whose selectivity is a guess.
    pub guesses: &'a [Clause],
    /// The columns whose values are wanted, for the rows that pass.
    pub key_columns: &'a [i16],
    /// What depends on the rows that pass.
    pub stakes: Stakes,
}

/// What one way of reading has seen.
struct Reading {
    tally: Tally,
    /// The rows that the tally stands for, and then for each filter those that pass it and all before it.
    ranges: Vec<Range>,
    /// The tally covers all those rows, and is no sample of them.
    is_complete: bool,
    is_clustered: bool,
    /// The filters that an index has applied already.
    applied: Vec<Clause>,
}

/// A filter that an index can search by, and its form for that search.
#[derive(Clone, Copy)]
struct IndexFilter {
    filter: Clause,
    bound: Bound,
}

impl Question<'_> {
    /// Reads at most `allowance` pages, and takes those that it reads off it. Returns `None` if it may not read,
    /// or learns nothing.
    pub fn answer(&self, allowance: &mut usize) -> Option<Count> {
        let rel = self.source.rel();
        // Planning runs only the filters that are known to do nothing but compute.
        let mut filters = Vec::new();
        let mut columns = self.key_columns.to_vec();
        for filter in rel.baserestrictinfo() {
            if let Some(filter_columns) = columns_if_harmless(filter.expr())
                && !filter_columns.is_empty()
            {
                columns.extend(filter_columns);
                filters.push(filter);
            }
        }
        let tests_a_guess = self.guesses.iter().any(|guess| filters.contains(guess));
        let tests_all = filters.len() == rel.baserestrictinfo().len();
        let can_learn = tests_a_guess || tests_all;
        if !can_learn || !self.source.may_read(&columns) {
            return None;
        }

        // The guesses go first, where they see the most rows.
        let mut guesses_first = filters.clone();
        guesses_first.sort_by_key(|filter| !self.guesses.contains(filter));
        if let Some(count) = self.count(&guesses_first, tests_all, allowance) {
            return Some(count);
        }
        // A guess that has failed there may rely on an earlier filter, as a cast does on a test of the text.
        if guesses_first == filters {
            return None;
        }
        self.count(&filters, tests_all, allowance)
    }

    /// Makes one attempt, with the filters in the given order. `tests_all` says that the table has no others.
    fn count(&self, filters: &[Clause], tests_all: bool, allowance: &mut usize) -> Option<Count> {
        let read = |reader: &mut Reader| self.read(reader, filters);
        let reading = self.source.read(filters, self.key_columns, allowance, read)?;
        self.conclude(reading, filters, tests_all)
    }

    /// Reads through an index if one leads to few rows. Otherwise, or if there turn out to be many, it samples.
    fn read(&self, reader: &mut Reader, filters: &[Clause]) -> Option<Reading> {
        // Half of the pages may go to reaching the index's entries, and half to the rows that they point to.
        let half = reader.allowance() / 2;
        let mut at_least = 0.0;
        if let Some(searched) = index_filters(self.source, filters, half) {
            let bounds: Vec<_> = searched.iter().map(|searched| searched.bound).collect();
            let applied = searched.iter().map(|searched| searched.filter).collect();
            let found = reader.search(&bounds, half)?;
            let reading = Reading::of_index_search(&found, reader.take_tally(), applied);
            if found.is_complete && (reading.is_complete || found.entries_read > 0) {
                return Some(reading);
            }
            // A search that was cut short still shows how many rows there are at least.
            at_least = reading.ranges.last()?.low;
        }
        self.read_sample(reader, filters, at_least)
    }

    /// Reads a sample of pages. `at_least` is a number of rows that are known to pass all the filters.
    fn read_sample(
        &self,
        reader: &mut Reader,
        filters: &[Clause],
        at_least: f64,
    ) -> Option<Reading> {
        let sample = self.sample_pages(reader, filters)?;
        let tally = reader.take_tally();

        // The rows that could not be tested are taken to be like the others.
        let scale = tally.visible as f64 / tally.tested().max(1) as f64;
        let mut ranges = Vec::new();
        for stage in 0..=filters.len() {
            let Range { low, high } = sample.range(stage)?;
            ranges.push(Range { low: at_least.max(low * scale), high: at_least.max(high * scale) });
        }

        // A table that seems empty may have been filled since the snapshot was taken.
        if tally.visible == 0 {
            return None;
        }
        Some(Reading {
            tally,
            ranges,
            is_complete: sample.is_complete(),
            is_clustered: sample.is_clustered(),
            applied: Vec::new(),
        })
    }

    /// Reads the pages that `PageSample` asks for, until it has seen enough, the rows that may pass no longer
    /// justify more, or the allowance is used up.
    fn sample_pages(&self, reader: &mut Reader, filters: &[Clause]) -> Option<PageSample> {
        let table_pages = self.source.pages();
        let allowed_pages = reader.allowance();
        let selectivity = self.source.rel().root().filter_selectivity(filters.iter().copied());
        let estimate = selectivity * self.source.tuples();

        let mut sample = PageSample::new(table_pages, filters.len());
        loop {
            let worthwhile =
                sample.most_rows().map_or(usize::MAX, |rows| self.stakes.pages_worth(rows));
            let most_pages = allowed_pages.min(worthwhile);
            // Keys are of use only if all are seen, so for their sake a small table is read to its end.
            let wants_keys = !self.key_columns.is_empty()
                && table_pages <= most_pages as u64
                && reader.tally.has_all_keys();
            if !wants_keys && sample.is_enough(estimate, most_pages) {
                break;
            }
            let mut next_pages = sample.next_pages();
            next_pages.truncate(reader.allowance());
            if next_pages.is_empty() {
                break;
            }
            for page in next_pages {
                // The tally is a running total, and the sample wants this page's part of it.
                let totals_before: Vec<_> = reader.tally.stages().collect();
                reader.read_page(page)?;
                let totals = reader.tally.stages().zip(totals_before);
                let counts = totals.map(|(after, before)| (after - before) as f64).collect();
                sample.add(page, counts);
            }
        }
        Some(sample)
    }

    /// Turns a reading into a count, unless it has tested no row.
    ///
    /// It applies PostgreSQL's estimates filter by filter, and keeps each result within its range. So the
    /// first filters are measured even if too few rows reach the last ones.
    fn conclude(&self, reading: Reading, filters: &[Clause], tests_all: bool) -> Option<Count> {
        let Reading { tally, ranges, is_complete, is_clustered, applied } = reading;
        let is_exact = is_complete && tally.untested == 0;
        if tally.tested() == 0 && !is_exact {
            return None;
        }

        // PostgreSQL is always asked about all the filters so far, since it does not take them all to be
        // independent. The two ends of a range are an example.
        let rel = self.source.rel();
        let root = rel.root();
        let mut filters_so_far = applied.clone();
        let mut selectivity = root.filter_selectivity(filters_so_far.iter().copied());
        let mut rows = ranges[0].nearest_to(self.source.tuples() * selectivity);
        let mut rates = Vec::new();
        for (&filter, range) in filters.iter().zip(&ranges[1..]) {
            if applied.contains(&filter) {
                continue;
            }
            let rows_before = rows;
            let selectivity_before = selectivity;
            filters_so_far.push(filter);
            selectivity = root.filter_selectivity(filters_so_far.iter().copied());
            let expected = rows_before * selectivity / selectivity_before.max(f64::MIN_POSITIVE);
            rows = range.nearest_to(expected);
            if self.guesses.contains(&filter) && rows_before > 0.0 {
                rates.push(Rate { filter, share: rows / rows_before });
            }
        }

        // The filters that could not be run keep their estimates.
        let untested = rel.baserestrictinfo().filter(|filter| !filters.contains(filter));
        let has_all_keys = is_exact && tests_all && tally.has_all_keys();
        Some(Count {
            rows: rows * root.filter_selectivity(untested),
            is_exact,
            is_clustered,
            source: if applied.is_empty() { "sample" } else { "index count" },
            rates,
            keys: if has_all_keys { Some(tally.keys) } else { None },
        })
    }
}

impl Reading {
    /// What an index search by the filters `applied` has shown. `tally` has the rows of the entries that were read,
    /// and the other entries are taken to be like those.
    fn of_index_search(found: &Found, tally: Tally, applied: Vec<Clause>) -> Self {
        let live_rows = (found.entries * tally.visible) as f64 / found.entries_read.max(1) as f64;
        let range_of = |passed| Range::of_share(passed, tally.tested(), live_rows);
        let ranges = tally.stages().map(range_of).collect();
        let is_complete = found.is_complete && found.entries_read == found.entries;
        Self { tally, ranges, is_complete, is_clustered: false, applied }
    }
}

/// Whether `pages` may be enough to count exactly: the table is small enough to read whole, or an index leads to
/// the rows that pass. As in `Question::read`, half of the pages may go to the index.
pub fn can_be_counted(source: &Source, pages: usize) -> bool {
    if source.pages() <= pages as u64 {
        return true;
    }
    let filters: Vec<_> = source.rel().baserestrictinfo().collect();
    index_filters(source, &filters, pages / 2).is_some()
}

/// The most selective of `filters` that are on one column, and that an index can search by within `pages`. `None`
/// unless they are estimated to leave few enough rows to count.
fn index_filters(source: &Source, filters: &[Clause], pages: usize) -> Option<Vec<IndexFilter>> {
    let rel = source.rel();
    let mut searchable = Vec::new();
    for &filter in filters {
        if let Some(bound) = Bound::new(filter, rel)
            && source.pages_to_search(&bound).is_some_and(|needed| needed <= pages)
        {
            searchable.push(IndexFilter { filter, bound });
        }
    }
    searchable.sort_by_key(|searched| searched.bound.column());

    let by_column = searchable.chunk_by(|a, b| a.bound.column() == b.bound.column());
    let with_selectivities = by_column.map(|on_column| {
        let filters = on_column.iter().map(|searched| searched.filter);
        (rel.root().filter_selectivity(filters), on_column)
    });
    let (selectivity, best) = with_selectivities.min_by(|(a, _), (b, _)| a.total_cmp(b))?;
    let entries = selectivity * source.tuples();
    if entries <= FEW_ENTRIES { Some(best.to_vec()) } else { None }
}
