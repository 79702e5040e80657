//! Samples of tables whose rows lie evenly, or in order of arrival.

use qjoin_core::sample::{PageSample, TOLERATED_ERROR};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

const ROWS_PER_PAGE: f64 = 100.0;
const MOST_PAGES: usize = 32;

/// Returns the sample of a table with these matches on its pages, and how many pages it has read.
fn sample(matches: &[f64], estimate: f64) -> (PageSample, usize) {
    let (mut sample, mut read) = (PageSample::new(matches.len() as u64, 1), 0);
    while read < MOST_PAGES && !sample.is_complete() && !sample.is_enough(estimate, MOST_PAGES) {
        for page in sample.next_pages().into_iter().take(MOST_PAGES - read) {
            sample.add(page, vec![ROWS_PER_PAGE, matches[page as usize]]);
            read += 1;
        }
    }
    (sample, read)
}

fn corrected(matches: &[f64], estimate: f64) -> f64 {
    sample(matches, estimate).0.range(1).unwrap().nearest_to(estimate)
}

fn run_of_pages(pages: std::ops::Range<usize>) -> Vec<f64> {
    (0..2000).map(|page| if pages.contains(&page) { ROWS_PER_PAGE } else { 0.0 }).collect()
}

fn even(rng: &mut impl Rng, share: f64) -> Vec<f64> {
    (0..2000)
        .map(|_| (0..ROWS_PER_PAGE as usize).filter(|_| rng.random_bool(share)).count() as f64)
        .collect()
}

#[test]
fn rows_at_either_end_are_counted_and_known_to_lie_together() {
    for length in [5, 20, 150, 700] {
        for pages in [0..length, 2000 - length..2000] {
            let (matches, truth) = (run_of_pages(pages), length as f64 * ROWS_PER_PAGE);
            assert!((truth / 2.0..=truth).contains(&corrected(&matches, 10.0)), "{length} pages");
            assert!(sample(&matches, 10.0).0.is_clustered());
            assert_eq!(corrected(&matches, truth), truth);
        }
    }
}

#[test]
fn rows_that_a_sample_misses_do_not_lower_a_right_estimate() {
    for start in (1..1950).step_by(7) {
        for length in [1, 5, 40] {
            let truth = length as f64 * ROWS_PER_PAGE;
            let after = corrected(&run_of_pages(start..start + length), truth);
            assert!(after > truth / TOLERATED_ERROR, "{length} pages from {start}: {after}");
        }
    }
}

#[test]
fn even_rows_mend_a_tenfold_error_and_cost_few_pages_if_there_is_none() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    for share in [0.02, 0.08] {
        for _ in 0..20 {
            let matches = even(&mut rng, share);
            let truth = matches.iter().sum::<f64>();
            for estimate in [truth / 10.0, truth * 10.0] {
                assert!((truth / 2.5..truth * 2.5).contains(&corrected(&matches, estimate)));
            }
            assert!(sample(&matches, truth).1 <= 9);
        }
    }
}

#[test]
fn a_small_table_is_counted_exactly() {
    let range = sample(&[0.0, 3.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0], 300.0).0.range(1).unwrap();
    assert_eq!((range.low, range.high), (4.0, 4.0));
}
