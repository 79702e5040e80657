//! Counts the rows that pass a table's filters, through an index or on a sample of pages.

use crate::pg::access::harmless::columns_if_harmless;
use crate::pg::access::heap::{Key, Reader, Tally};
use crate::pg::access::index::Bound;
use crate::pg::access::source::Source;
use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::planner::Clause;
use qjoin_core::sample::{PageSample, Range};

pub struct Count {
    /// Of the numbers that fit what was read, the nearest to PostgreSQL's estimate.
    pub rows: f64,
    /// It has seen every row that could pass.
    pub is_exact: bool,
    pub is_clustered: bool,
    pub source: &'static str,
    /// The share of rows that pass each guessed filter.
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
struct Counted {
    tally: Tally,
    /// The rows that the tally stands for, and then for each filter those that pass it and all before it.
    ranges: Vec<Range>,
    /// The tally covers them all.
    is_complete: bool,
    is_clustered: bool,
    /// The filters that an index has applied already.
    applied: Vec<Clause>,
}

impl Question<'_> {
    /// `None` if it may not read, or learns nothing.
    pub fn answer(&self, allowance: &mut usize) -> Option<Count> {
        let mut columns = self.key_columns.to_vec();
        let mut filters = Vec::new();
        for filter in self.source.rel().baserestrictinfo() {
            if let Some(read) = columns_if_harmless(filter.expr()).filter(|read| !read.is_empty()) {
                columns.extend(read);
                filters.push(filter);
            }
        }
        let tests_a_guess = self.guesses.iter().any(|guess| filters.contains(guess));
        let tests_all = filters.len() == self.source.rel().baserestrictinfo().len();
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
            let reading = self.source.read(filters, self.key_columns, allowance, read)?;
            self.conclude(reading, filters, tests_all)
        })
    }

    fn read(&self, reader: &mut Reader, filters: &[Clause]) -> Option<Counted> {
        let mut at_least = 0.0;
        if let Some((applied, bounds)) = searchable(self.source, filters, reader.allowance() / 2) {
            let found = reader.search(&bounds, reader.allowance() / 2)?;
            let tally = reader.take_tally();
            let all = (found.entries * tally.visible) as f64 / found.entries_read.max(1) as f64;
            let range = |passed| Range::of_share(passed, tally.tested(), all);
            let ranges: Vec<_> = tally.stages().map(range).collect();
            let is_complete = found.is_complete && found.entries_read == found.entries;
            if found.is_complete && (is_complete || found.entries_read > 0) {
                return Some(Counted { tally, ranges, is_complete, is_clustered: false, applied });
            }
            at_least = ranges.last()?.low;
        }

        let sample = self.sample(reader, filters)?;
        let tally = reader.take_tally();
        // The rows that could not be tested are taken to be like the others.
        let scale = tally.visible as f64 / tally.tested().max(1) as f64;
        let range = |stage| {
            let Range { low, high } = sample.range(stage)?;
            Some(Range { low: at_least.max(low * scale), high: at_least.max(high * scale) })
        };
        let ranges = (0..=filters.len()).map(range).collect::<Option<_>>()?;
        // A table that seems empty may have been filled since the snapshot was taken.
        let (is_complete, is_clustered, applied) =
            (sample.is_complete(), sample.is_clustered(), Vec::new());
        (tally.visible > 0).then_some(Counted { tally, ranges, is_complete, is_clustered, applied })
    }

    fn sample(&self, reader: &mut Reader, filters: &[Clause]) -> Option<PageSample> {
        let (pages, most_pages) = (self.source.pages(), reader.allowance());
        let wants_keys = pages <= most_pages as u64 && !self.key_columns.is_empty();
        let share = self.source.rel().root().filter_selectivity(filters.iter().copied());
        let mut sample = PageSample::new(pages, filters.len());
        while !sample.is_enough(share * self.source.tuples(), most_pages)
            || (wants_keys && reader.tally.has_all_keys())
        {
            let mut next = sample.next_pages();
            next.truncate(reader.allowance());
            if next.is_empty() {
                break;
            }
            for page in next {
                let before: Vec<_> = reader.tally.stages().collect();
                reader.read_page(page)?;
                let counts =
                    reader.tally.stages().zip(before).map(|(now, then)| (now - then) as f64);
                sample.add(page, counts.collect());
            }
        }
        Some(sample)
    }

    /// Applies PostgreSQL's estimates filter by filter, and keeps each result within its range. So the
    /// first filters are measured even if too few rows reach the last ones.
    fn conclude(&self, reading: Counted, filters: &[Clause], tests_all: bool) -> Option<Count> {
        let Counted { tally, ranges, is_complete, is_clustered, applied } = reading;
        let is_exact = is_complete && tally.untested == 0;
        if tally.tested() == 0 && !is_exact {
            return None;
        }

        let root = self.source.rel().root();
        let mut followed = applied.clone();
        let mut share = root.filter_selectivity(followed.iter().copied());
        let mut rows = ranges[0].nearest_to(self.source.tuples() * share);
        let mut rates = Vec::new();
        for (&filter, range) in filters.iter().zip(&ranges[1..]) {
            if applied.contains(&filter) {
                continue;
            }
            followed.push(filter);
            let (rows_before, share_before) = (rows, share);
            share = root.filter_selectivity(followed.iter().copied());
            rows = range.nearest_to(rows * share / share_before.max(f64::MIN_POSITIVE));
            if self.guesses.contains(&filter) && rows_before > 0.0 {
                rates.push((filter, rows / rows_before));
            }
        }
        let untested = self.source.rel().baserestrictinfo().filter(|own| !filters.contains(own));
        Some(Count {
            rows: rows * root.filter_selectivity(untested),
            is_exact,
            is_clustered,
            source: if applied.is_empty() { "sample" } else { "index count" },
            rates,
            keys: (is_exact && tests_all && tally.has_all_keys()).then_some(tally.keys),
        })
    }
}

/// Whether the table is small enough to read whole, or an index leads to the rows that pass.
pub fn can_be_counted(source: &Source, pages: usize) -> bool {
    let filters = || source.rel().baserestrictinfo().collect::<Vec<_>>();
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
    let bound =
        |&filter: &Clause| Some((filter, Bound::new(filter, source.rel()).filter(is_cheap)?));
    let mut bounds: Vec<_> = filters.iter().filter_map(bound).collect();
    bounds.sort_by_key(|(_, bound)| bound.column());

    let by_column = bounds.chunk_by(|a, b| a.1.column() == b.1.column()).map(|on_column| {
        let share =
            source.rel().root().filter_selectivity(on_column.iter().map(|&(filter, _)| filter));
        (share, on_column)
    });
    let (share, best) = by_column.min_by(|a, b| a.0.total_cmp(&b.0))?;
    (share * source.tuples() <= FEW_ENTRIES).then(|| best.iter().copied().unzip())
}

impl Count {
    /// Gives the table's filters selectivities that lead to the rows counted.
    pub fn apply(&self, source: &Source, guesses: &[Clause]) {
        let (root, parent) = (source.rel().root(), source.rel());
        let (estimated, tuples) = (parent.rows(), source.tuples());
        for &leaf in source.leaves() {
            // A lower estimate keeps its shape over the partitions. A higher one had none to keep.
            let is_lower = self.rows < estimated;
            let share = if is_lower { leaf.rows() / estimated } else { leaf.tuples() / tuples };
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

            // The rest falls on the guesses, then on the filters that no index can use, and then on the
            // weakest. An index scan reads what its own filter keeps, whatever the others do.
            let selectivity = |filter: Clause| root.filter_selectivity([filter]);
            let is_indexed = |filter: Clause| {
                let column = filter.estimated_from().and_then(Expr::as_var);
                column.is_some_and(|column| leaf.has_index_on(column.number()))
            };
            filters.sort_by(|a, b| selectivity(b.0).total_cmp(&selectivity(a.0)));
            filters.sort_by_key(|&(filter, is_guess)| (!is_guess, is_indexed(filter)));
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
        parent.resize(source.leaves().iter().map(|leaf| leaf.rows()).sum());
    }
}
