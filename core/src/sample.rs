//! Which pages of a table to read, and how many of its rows can pass some filters, going by those
//! pages.
//!
//! Rows lie in order of arrival, so those of one page are alike, and the page is the unit of the
//! sample. Each unread page is taken to lie between its two read neighbours. Where those differ by
//! more than chance, the rows change somewhere between them. That is called a *step*, and a binary
//! search finds its place.
//!
//! Rows are counted in *stages*. Stage 0 counts all rows, and stage `n` those that pass the first `n`
//! filters.

/// A range reaches this many standard deviations to each side, and so holds the true count about
/// seven times in eight. An estimate is moved only to a range's nearer end. So a wider range would
/// leave bad estimates nearly as they were, and a narrower one would let chance spoil good ones.
const DEVIATIONS: f64 = 1.5;

/// Two pages differ by more than chance at this many standard deviations. A sample compares many
/// pairs, so a lower bar would often spend its pages on a step that is not there. A higher one would
/// miss real steps between pages of few rows.
const STEP_DEVIATIONS: f64 = 3.0;

/// The search for a step ends once its place leaves only this share of the count in doubt. Each
/// halving of the doubt costs a page, and this much is already far within `TOLERATED_ERROR`.
const TOLERATED_DOUBT: f64 = 0.2;

/// A sample has at least this many pages before it may end early: both ends of the table, the middle
/// and the quarters. Fewer could agree by accident, and more would be read for every table.
const LEAST_PAGES: usize = 5;

/// A sample may end once the ends of its range are within this factor. It is below `TOLERATED_ERROR`,
/// so any number in the range is near enough.
const NARROW: f64 = 2.0;

/// An estimate is corrected once it is off by this factor. Smaller errors seldom change a plan, and
/// may be the sample's own. A larger factor would leave errors that do change plans.
pub const TOLERATED_ERROR: f64 = 3.0;

/// Matches on fewer pages do not show how the matches are spread, so the range allows for a cluster
/// that the sample has missed. A higher number would keep the range for a rare value wide for longer.
const PAGES_FOR_A_PATTERN: usize = 3;

const ALL_ROWS: usize = 0;

/// A count of rows lies between these.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Range {
    pub low: f64,
    pub high: f64,
}

impl Range {
    /// How many of `all` rows pass, if `passed` did of `seen` rows that were drawn evenly from them.
    pub fn of_share(passed: usize, seen: usize, all: f64) -> Self {
        let passed = passed as f64;
        let seen = seen as f64;
        let unseen = (all - seen).max(0.0);
        let share_of = |count: f64| count / seen.max(1.0);

        // The binomial margin is zero if no row has passed, so the upper end gets a little more.
        let margin = DEVIATIONS * (passed * (1.0 - share_of(passed))).sqrt();
        let least_share = share_of(passed - margin).clamp(0.0, 1.0);
        let most_share = share_of(passed + margin + DEVIATIONS).clamp(0.0, 1.0);
        Self { low: passed + unseen * least_share, high: passed + unseen * most_share }
    }

    /// The mean of many counts, of which these are some. `expected` weighs as much as one of them,
    /// so that a few that happen to be alike prove little.
    pub fn of_mean(counts: &[f64], expected: f64) -> Self {
        let values = counts.iter().copied().chain([expected]);
        let size = counts.len() as f64 + 1.0;
        let mean = values.clone().sum::<f64>() / size;
        let squared_deviations: f64 = values.map(|value| (value - mean).powi(2)).sum();
        let margin = DEVIATIONS * squared_deviations.sqrt() / size;
        Self { low: (mean - margin).max(0.0), high: mean + margin }
    }

    /// An estimate that lies outside moves to the nearer end.
    pub fn nearest_to(self, estimate: f64) -> f64 {
        estimate.min(self.high).max(self.low)
    }
}

/// A page that has been read.
struct Page {
    number: u64,
    /// Its rows at each stage.
    counts: Vec<f64>,
}

/// The unread pages between two that were read. There may be none.
struct Gap<'a> {
    before: &'a Page,
    after: &'a Page,
}

impl Gap<'_> {
    fn pages(&self) -> f64 {
        (self.after.number - self.before.number - 1) as f64
    }

    fn middle(&self) -> u64 {
        self.before.number.midpoint(self.after.number)
    }

    /// The rows at a stage on both its ends together.
    fn rows_on_ends(&self, stage: usize) -> f64 {
        self.before.counts[stage] + self.after.counts[stage]
    }

    /// By how many rows its ends differ at a stage.
    fn difference(&self, stage: usize) -> f64 {
        (self.before.counts[stage] - self.after.counts[stage]).abs()
    }

    /// The share of its ends' rows that have reached a stage.
    fn share(&self, stage: usize) -> f64 {
        self.rows_on_ends(stage) / self.rows_on_ends(ALL_ROWS).max(1.0)
    }

    /// Its rows at a stage, if its average page is the average of its ends.
    fn expected_rows(&self, stage: usize) -> f64 {
        self.pages() * self.rows_on_ends(stage) / 2.0
    }

    /// Its rows at a stage, if every page is like the fuller of its ends.
    fn most_rows(&self, stage: usize) -> f64 {
        self.pages() * self.before.counts[stage].max(self.after.counts[stage])
    }

    /// The variance of `expected_rows`. For one page that is what the ends show, but no less than
    /// chance alone gives. Its pages are alike, so their errors add up and do not average out.
    fn variance(&self, stage: usize) -> f64 {
        let observed = (self.difference(stage) / 2.0).powi(2);
        let binomial = self.rows_on_ends(stage) / 2.0 * (1.0 - self.share(stage));
        self.pages().powi(2) * observed.max(binomial)
    }

    /// Whether the shares that reach a stage on its two ends differ by more than chance. This is the
    /// z-test for two proportions.
    fn has_step(&self, stage: usize) -> bool {
        let rows_before = self.before.counts[ALL_ROWS].max(1.0);
        let rows_after = self.after.counts[ALL_ROWS].max(1.0);
        let share_before = self.before.counts[stage] / rows_before;
        let share_after = self.after.counts[stage] / rows_after;

        let pooled = self.share(stage);
        let variance = pooled * (1.0 - pooled) * (1.0 / rows_before + 1.0 / rows_after);
        (share_before - share_after).abs() > STEP_DEVIATIONS * variance.sqrt()
    }
}

/// The pages of one table that have been read so far. The caller asks for `next_pages`, reads them,
/// and `add`s them, until the sample `is_enough` or it may read no more.
pub struct PageSample {
    /// The size of the table.
    pages: u64,
    /// The stage of the rows that pass every filter.
    last_stage: usize,
    /// In the table's order.
    read: Vec<Page>,
}

impl PageSample {
    /// An empty sample of a table of `pages` pages, which has this many `filters`.
    pub fn new(pages: u64, filters: usize) -> Self {
        Self { pages, last_stage: filters, read: Vec::new() }
    }

    /// Records a page that was not read before. `counts` has one number for each stage.
    pub fn add(&mut self, number: u64, counts: Vec<f64>) {
        let place = self.read.partition_point(|page| page.number < number);
        self.read.insert(place, Page { number, counts });
    }

    /// Whether every page of the table has been read.
    pub fn is_complete(&self) -> bool {
        self.read.len() as u64 == self.pages
    }

    /// Whether reading up to `most_pages` in all would hardly change what becomes of this estimate:
    /// either the count is known well, or more pages are unlikely to show the estimate far off.
    pub fn is_enough(&self, estimate: f64, most_pages: usize) -> bool {
        let Some(most) = self.most_rows() else { return false };
        if self.read.len() >= most_pages {
            return true;
        }
        let Some(range) = self.range(self.last_stage) else { return false };
        if range.high <= NARROW * range.low {
            return true;
        }

        let table_rows = self.expected_rows(ALL_ROWS);
        let passed = self.seen_rows(self.last_stage);
        let least = if passed > 0.0 {
            self.range_if_even().low
        } else if self.pages <= most_pages as u64 {
            0.0
        } else {
            // Without matches, a range cannot shrink below the rows between two pages that were read.
            table_rows / most_pages as f64
        };

        let may_be_too_low = most > TOLERATED_ERROR * estimate;
        let may_be_too_high = TOLERATED_ERROR * least < estimate;
        !may_be_too_low && !may_be_too_high
    }

    /// The most rows that further pages are likely to show to pass. Unlike `range`, it leaves out a cluster of which
    /// no page has shown a sign. It is `None` while the sample is too small to end.
    pub fn most_rows(&self) -> Option<f64> {
        if self.read.len() < LEAST_PAGES {
            return None;
        }
        Some(self.range_if_even().high.max(self.expected_rows(self.last_stage)))
    }

    /// How many rows pass every filter, if they are spread evenly over the table.
    fn range_if_even(&self) -> Range {
        let passed = self.seen_rows(self.last_stage);
        let seen = self.seen_rows(ALL_ROWS);
        Range::of_share(passed as usize, seen as usize, self.expected_rows(ALL_ROWS))
    }

    /// Whether the rows that pass lie in one part of the table more than chance would have it.
    pub fn is_clustered(&self) -> bool {
        self.neighbours().any(|gap| gap.has_step(self.last_stage))
    }

    /// The pages to read next. None are left once the sample is complete.
    pub fn next_pages(&self) -> Vec<u64> {
        if self.read.is_empty() {
            return self.ends_of_table();
        }
        let [.., before_last, last] = &self.read[..] else { return Vec::new() };

        // A last page that is under half full has too few rows to speak for the newest ones.
        let is_last_sparse = 2.0 * last.counts[ALL_ROWS] < self.read[0].counts[ALL_ROWS];
        if is_last_sparse && before_last.number + 1 < last.number {
            return vec![last.number - 1];
        }

        let steps = self.middles_of_doubtful_steps();
        if !steps.is_empty() {
            return steps;
        }

        // Otherwise halve the widest gaps, which keeps the sample evenly spread.
        let widest = self.gaps().map(|gap| gap.pages()).fold(0.0, f64::max);
        let wide_gaps = self.gaps().filter(|gap| gap.pages() > widest / 2.0);
        wide_gaps.map(|gap| gap.middle()).collect()
    }

    /// The table's last page and its first, as far as it has them.
    fn ends_of_table(&self) -> Vec<u64> {
        match self.pages {
            0 => Vec::new(),
            1 => vec![0],
            _ => vec![self.pages - 1, 0],
        }
    }

    /// The next page of the binary search for each step whose place still matters to the count.
    fn middles_of_doubtful_steps(&self) -> Vec<u64> {
        let stage = self.last_stage;
        let tolerated = TOLERATED_DOUBT * self.expected_rows(stage);
        let mut middles = Vec::new();
        for gap in self.gaps() {
            let doubt = gap.pages() * gap.difference(stage);
            if gap.has_step(stage) && doubt > tolerated {
                middles.push(gap.middle());
            }
        }
        middles
    }

    /// How many of the table's rows reach a stage. It is `None` until the first page and the last
    /// have been read.
    pub fn range(&self, stage: usize) -> Option<Range> {
        let first = self.read.first()?;
        let last = self.read.last()?;
        if first.number != 0 || last.number + 1 != self.pages {
            return None;
        }
        let expected = self.expected_rows(stage);
        let variance: f64 = self.gaps().map(|gap| gap.variance(stage)).sum();
        let margin = DEVIATIONS * variance.sqrt();
        Some(Range {
            low: self.seen_rows(stage).max(expected - margin),
            high: expected + margin + self.hidden_rows(stage),
        })
    }

    /// How many rows at a stage the sample may have missed altogether, if it has seen few matches.
    fn hidden_rows(&self, stage: usize) -> f64 {
        let pages_with_matches = self.read.iter().filter(|page| page.counts[stage] > 0.0).count();
        if pages_with_matches >= PAGES_FOR_A_PATTERN {
            return 0.0;
        }

        // The rows that the stage before may have missed could all pass this filter too.
        let previous = stage.saturating_sub(1);
        let mut hidden = 0.0;
        if stage != ALL_ROWS
            && let Some(range) = self.range(previous)
        {
            hidden = range.high - self.expected_rows(previous);
        }
        // Or a run of pages that is full of matches may lie in any one gap.
        for gap in self.gaps() {
            hidden = f64::max(hidden, gap.most_rows(previous));
        }
        hidden
    }

    /// The rows at a stage on the pages that were read.
    fn seen_rows(&self, stage: usize) -> f64 {
        self.read.iter().map(|page| page.counts[stage]).sum()
    }

    /// The best guess at the whole table's rows at a stage.
    fn expected_rows(&self, stage: usize) -> f64 {
        let unseen: f64 = self.gaps().map(|gap| gap.expected_rows(stage)).sum();
        self.seen_rows(stage) + unseen
    }

    /// The gaps that have unread pages in them.
    fn gaps(&self) -> impl Iterator<Item = Gap<'_>> {
        self.neighbours().filter(|gap| gap.pages() > 0.0)
    }

    /// Each page that was read, with the next that was.
    fn neighbours(&self) -> impl Iterator<Item = Gap<'_>> {
        self.read.windows(2).map(|pair| Gap { before: &pair[0], after: &pair[1] })
    }
}
