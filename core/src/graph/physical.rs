//! The optional parts of a graph that the `postgres` cost model reads.

use super::is_default;
use serde::{Deserialize, Serialize};

/// The ways to read one relation, as PostgreSQL costed them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(expecting = "an access object", bound(deserialize = "R: Deserialize<'de>"))]
pub struct Access<R = usize> {
    /// The cheapest full read.
    pub scan: Scan,
    /// Bytes per row.
    #[serde(default)]
    pub width: f64,
    /// The read that gives its first row soonest, if that is not `scan`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fast_start: Option<Scan>,
    /// A read in the order that the query wants its result in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ordered: Option<Scan>,
    /// It has the columns that the query sorts by.
    #[serde(default, skip_serializing_if = "is_default")]
    pub has_sort_key: bool,
    /// Its estimate of one row is rounded up, and it more likely has none.
    #[serde(default, skip_serializing_if = "is_default")]
    pub may_be_empty: bool,
    /// Its filters keep so small a share that an estimate of a few rows may mean none.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_selective: bool,
    /// The cheapest read that workers can share.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parallel: Option<ParallelScan>,
    /// Parallel workers may not read it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub leader_only: bool,
    #[serde(default = "Vec::new", skip_serializing_if = "Vec::is_empty")]
    pub lookups: Vec<Lookup<R>>,
    /// Sets of `Column::number` that identify a row.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unique_keys: Vec<Vec<u16>>,
}

/// A path's startup cost and total cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(expecting = "a scan object")]
pub struct Scan {
    #[serde(default)]
    pub startup: f64,
    pub cost: f64,
}

/// A partial path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(expecting = "a parallel scan object")]
pub struct ParallelScan {
    /// For one worker's share.
    pub cost: f64,
    pub workers: u16,
}

/// A parameterized path: a read that is repeated for each row of other relations, usually through
/// an index.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(expecting = "a lookup object")]
pub struct Lookup<R = usize> {
    /// The relations that supply its parameters.
    pub requires: Vec<R>,
    /// For one repetition, like `rows`.
    pub scan: Scan,
    pub rows: f64,
    /// A cost that all repetitions share, such as a hash table that is kept.
    #[serde(default, skip_serializing_if = "is_default")]
    pub setup: f64,
    /// How many join conditions it checks.
    #[serde(default)]
    pub conditions: u16,
    /// Distinct parameter values, if Memoize can cache the results.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub distinct: Option<f64>,
}

impl Lookup {
    /// The `conditions` of a sub-join, which checks them all inside.
    pub const SUB_JOIN: u16 = u16::MAX;
}

/// A semi join's right-hand side once it is made unique, as by `create_unique_path`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(expecting = "an object with rows and cost")]
pub struct Deduplicated {
    pub rows: f64,
    pub cost: f64,
}

/// One side of an equality.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, expecting = "a column object")]
pub struct Column {
    /// Its number in the relation, or 0 for an expression.
    pub number: u16,
    pub distinct: f64,
    pub null_fraction: f64,
    /// The share of rows in the hash bucket that a probe meets.
    pub bucket: f64,
    /// Bytes that rows shed once this column has been joined on.
    pub spent_width: f64,
    /// What it costs to compute for one row, if it is an expression.
    #[serde(skip_serializing_if = "is_default")]
    pub cost: f64,
    /// Cost of reading the relation in this column's order without a sort.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sorted_cost: Option<f64>,
}

impl Default for Column {
    /// PostgreSQL's guesses for a column without statistics: `DEFAULT_NUM_DISTINCT`, and the bucket
    /// of `estimate_hash_bucket_stats`.
    fn default() -> Self {
        Self {
            number: 0,
            distinct: 200.0,
            null_fraction: 0.0,
            bucket: 0.1,
            spent_width: 0.0,
            cost: 0.0,
            sorted_cost: None,
        }
    }
}

impl Column {
    /// The selectivity of an equality between two columns. It is what PostgreSQL's `eqjoinsel` gives
    /// unless both have lists of common values, except that it is never zero.
    pub fn selectivity(&self, other: &Column) -> f64 {
        let not_null = (1.0 - self.null_fraction) * (1.0 - other.null_fraction);
        let distinct = self.distinct.max(other.distinct).max(1.0);
        (not_null / distinct).max(f64::MIN_POSITIVE)
    }
}

/// The server's settings of the same names. Memory is in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, expecting = "a costs object")]
pub struct CostSettings {
    pub cpu_tuple_cost: f64,
    pub cpu_operator_cost: f64,
    pub seq_page_cost: f64,
    pub random_page_cost: f64,
    pub parallel_setup_cost: f64,
    pub parallel_tuple_cost: f64,
    pub work_mem: f64,
    pub hash_mem: f64,
    pub parallel_leader_participation: bool,
    pub enable_hashjoin: bool,
    pub enable_mergejoin: bool,
    pub enable_nestloop: bool,
    pub enable_material: bool,
    pub enable_sort: bool,
    pub enable_parallel_hash: bool,
    /// What the query spends on each row of the join's result.
    pub result_row_cost: f64,
    /// Workers can reduce the result before it is gathered, as in a partial aggregate.
    pub parallel_result: bool,
    /// Estimates of a few rows are not trusted.
    pub hedge: bool,
    /// The hedges that are switched off all the same.
    #[serde(skip)]
    pub disabled_hedges: DisabledHedges,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct DisabledHedges {
    pub no_rescan: bool,
    pub empty_first: bool,
}

impl CostSettings {
    #[inline]
    pub(crate) fn prefers_empty_first(&self) -> bool {
        self.hedge && !self.disabled_hedges.empty_first
    }

    #[inline]
    pub(crate) fn avoids_rescans(&self) -> bool {
        self.hedge && !self.disabled_hedges.no_rescan
    }

    /// What a sort that keeps only the first `wanted` rows spends on each row: `cost_tuplesort`.
    pub fn top_n_row_cost(&self, wanted: f64) -> f64 {
        2.0 * self.cpu_operator_cost * (2.0 * wanted).log2()
    }
}

impl Default for CostSettings {
    /// PostgreSQL's default settings.
    fn default() -> Self {
        Self {
            cpu_tuple_cost: 0.01,
            cpu_operator_cost: 0.0025,
            seq_page_cost: 1.0,
            random_page_cost: 4.0,
            parallel_setup_cost: 1000.0,
            parallel_tuple_cost: 0.1,
            work_mem: 4_194_304.0,
            hash_mem: 8_388_608.0,
            parallel_leader_participation: true,
            enable_hashjoin: true,
            enable_mergejoin: true,
            enable_nestloop: true,
            enable_material: true,
            enable_sort: true,
            enable_parallel_hash: true,
            result_row_cost: 0.0,
            parallel_result: false,
            hedge: false,
            disabled_hedges: DisabledHedges::default(),
        }
    }
}
