//! Which pages of a table to read, and how many of its rows can pass some filters, going by those pages.
//!
//! Rows lie in order of arrival, so those of one page are alike, and the page is the unit. Each unread page
//! is taken to lie between its two read neighbours. Where those differ by more than chance, the rows
//! change somewhere between them, and a binary search finds the place.

/// A range reaches this many standard deviations to each side.
const DEVIATIONS: f64 = 1.5;
/// Two pages differ by more than chance at this many.
const STEP_DEVIATIONS: f64 = 3.0;
/// The search for a step ends once its place leaves only this share of the count in doubt.
const TOLERATED_DOUBT: f64 = 0.2;
/// A sample may end once it has this many pages, and the ends of its range are within this factor.
const LEAST_PAGES: usize = 5;
const NARROW: f64 = 2.0;
/// An estimate is corrected once it is off by this factor. Smaller errors seldom change a plan.
pub const TOLERATED_ERROR: f64 = 3.0;
/// Matches on fewer pages do not show how the matches are spread.
const PAGES_FOR_A_PATTERN: usize = 3;

/// A count of rows lies between these.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Range {
    pub low: f64,
    pub high: f64,
}

impl Range {
    /// For `passed` of `seen` rows that were drawn evenly from `all`.
    pub fn of_share(passed: usize, seen: usize, all: f64) -> Self {
        let [passed, seen] = [passed, seen].map(|count| count as f64);
        let share = passed / seen.max(1.0);
        let unseen = (all - seen).max(0.0);
        let margin = DEVIATIONS * (passed * (1.0 - share)).sqrt();
        let of = |count: f64| passed + unseen * (count / seen.max(1.0)).clamp(0.0, 1.0);
        Self { low: of(passed - margin), high: of(passed + margin + DEVIATIONS) }
    }

    /// For the mean of many counts, of which these are some. `expected` weighs as much as one of them, so
    /// that a few that happen to be alike prove little.
    pub fn of_mean(counts: &[f64], expected: f64) -> Self {
        let (all, size) = (|| counts.iter().chain([&expected]), counts.len() as f64 + 1.0);
        let mean = all().sum::<f64>() / size;
        let margin =
            DEVIATIONS * all().map(|count| (count - mean).powi(2)).sum::<f64>().sqrt() / size;
        Self { low: (mean - margin).max(0.0), high: mean + margin }
    }

    /// An estimate that lies outside moves to the nearer end.
    pub fn nearest_to(self, estimate: f64) -> f64 {
        estimate.min(self.high).max(self.low)
    }
}

struct Page {
    number: u64,
    /// Its rows, and then for each filter those that pass it and all before it.
    counts: Vec<f64>,
}

/// The unread pages between two that were read.
struct Gap<'a> {
    ends: [&'a Page; 2],
    pages: f64,
}

impl Gap<'_> {
    fn counts(&self, stage: usize) -> [f64; 2] {
        self.ends.map(|page| page.counts[stage])
    }

    fn middle(&self) -> u64 {
        self.ends[0].number.midpoint(self.ends[1].number)
    }

    /// The share of its ends' rows that have reached this stage.
    fn share(&self, stage: usize) -> f64 {
        let [passed, rows] = [stage, 0].map(|stage| self.counts(stage).iter().sum::<f64>());
        passed / rows.max(1.0)
    }

    /// Of the count on an average page in it.
    fn variance(&self, stage: usize) -> f64 {
        let [a, b] = self.counts(stage);
        ((a - b) / 2.0).powi(2).max((a + b) / 2.0 * (1.0 - self.share(stage)))
    }

    /// The test for two proportions.
    fn has_step(&self, stage: usize) -> bool {
        let ([a, b], share) = (self.counts(stage), self.share(stage));
        let [rows_a, rows_b] = self.counts(0).map(|rows| rows.max(1.0));
        let variance = share * (1.0 - share) * (1.0 / rows_a + 1.0 / rows_b);
        (a / rows_a - b / rows_b).abs() > STEP_DEVIATIONS * variance.sqrt()
    }
}

/// Stage 0 counts all rows, and stage `n` those that pass the first `n` filters.
pub struct PageSample {
    pages: u64,
    filters: usize,
    /// In the table's order.
    read: Vec<Page>,
}

impl PageSample {
    pub fn new(pages: u64, filters: usize) -> Self {
        Self { pages, filters, read: Vec::new() }
    }

    /// `counts` has one number for each stage.
    pub fn add(&mut self, number: u64, counts: Vec<f64>) {
        let place = self.read.partition_point(|page| page.number < number);
        self.read.insert(place, Page { number, counts });
    }

    pub fn is_complete(&self) -> bool {
        self.read.len() as u64 == self.pages
    }

    /// Whether reading up to `most_pages` in all would hardly change what becomes of this estimate.
    pub fn is_enough(&self, estimate: f64, most_pages: usize) -> bool {
        let (stage, read) = (self.filters, self.read.len());
        let Some(range) = self.range(stage).filter(|_| read >= LEAST_PAGES) else { return false };
        let (rows, passed) = (self.count(0), self.seen(stage));
        let if_even = Range::of_share(passed as usize, self.seen(0) as usize, rows);
        let may_rise = if_even.high.max(self.count(stage)) > TOLERATED_ERROR * estimate;
        // Without matches, a range cannot shrink below the rows between two pages that were read.
        let hidden = if self.pages <= most_pages as u64 { 0.0 } else { rows / most_pages as f64 };
        let least = if passed > 0.0 { if_even.low } else { hidden };
        range.high <= NARROW * range.low || !(may_rise || TOLERATED_ERROR * least < estimate)
    }

    /// Whether the rows that pass lie in one part of the table more than chance would have it.
    pub fn is_clustered(&self) -> bool {
        self.neighbours().any(|gap| gap.has_step(self.filters))
    }

    /// The pages to read next. None are left once the sample is complete.
    pub fn next_pages(&self) -> Vec<u64> {
        let [first, before_last, last] = match &self.read[..] {
            [] => {
                return [self.pages.saturating_sub(1), 0]
                    .into_iter()
                    .take(self.pages as usize)
                    .collect();
            }
            [_] => return Vec::new(),
            [first, .., last] => [first, &self.read[self.read.len() - 2], last],
        };
        // The last page may have too few rows to speak for the newest ones.
        if 2.0 * last.counts[0] < first.counts[0] && before_last.number + 1 < last.number {
            return vec![last.number - 1];
        }
        let (stage, count) = (self.filters, self.count(self.filters));
        let is_doubtful = |gap: &Gap| {
            let [a, b] = gap.counts(stage);
            gap.has_step(stage) && gap.pages * (a - b).abs() > TOLERATED_DOUBT * count
        };
        let steps: Vec<_> = self.gaps().filter(is_doubtful).map(|gap| gap.middle()).collect();
        if !steps.is_empty() {
            return steps;
        }
        let widest = self.gaps().map(|gap| gap.pages).fold(0.0, f64::max);
        self.gaps().filter(|gap| gap.pages > widest / 2.0).map(|gap| gap.middle()).collect()
    }

    /// `None` until the first page and the last have been read.
    pub fn range(&self, stage: usize) -> Option<Range> {
        let (first, last) = (self.read.first()?, self.read.last()?);
        (first.number == 0 && last.number + 1 == self.pages).then_some(())?;
        let variance: f64 = self.gaps().map(|gap| gap.pages.powi(2) * gap.variance(stage)).sum();
        let (count, margin) = (self.count(stage), DEVIATIONS * variance.sqrt());

        // A run of pages that is full of matches may lie in any one gap.
        let with_matches = self.read.iter().filter(|page| page.counts[stage] > 0.0).count();
        let room = |gap: Gap| {
            gap.pages * gap.counts(stage.saturating_sub(1)).into_iter().fold(0.0, f64::max)
        };
        let mut hidden = 0.0;
        if with_matches < PAGES_FOR_A_PATTERN {
            let before = stage.checked_sub(1).and_then(|before| self.range(before));
            let unseen = before.map_or(0.0, |before| before.high - self.count(stage - 1));
            hidden = self.gaps().map(room).fold(unseen, f64::max);
        }
        Some(Range { low: self.seen(stage).max(count - margin), high: count + margin + hidden })
    }

    fn seen(&self, stage: usize) -> f64 {
        self.read.iter().map(|page| page.counts[stage]).sum()
    }

    fn count(&self, stage: usize) -> f64 {
        let between = |gap: Gap| gap.pages * gap.counts(stage).iter().sum::<f64>() / 2.0;
        self.seen(stage) + self.gaps().map(between).sum::<f64>()
    }

    fn gaps(&self) -> impl Iterator<Item = Gap<'_>> {
        self.neighbours().filter(|gap| gap.pages > 0.0)
    }

    fn neighbours(&self) -> impl Iterator<Item = Gap<'_>> {
        let gap = |(a, b): (_, _)| -> Gap<'_> {
            let ends: [&Page; 2] = [a, b];
            Gap { ends, pages: (ends[1].number - ends[0].number - 1) as f64 }
        };
        self.read.iter().zip(self.read.iter().skip(1)).map(gap)
    }
}
