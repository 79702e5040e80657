//! Random graphs.

use qjoin_core::graph::{
    Access, Class, ClassMember, Column, CostSettings, Deduplicated, Filter, Graph, JoinKind,
    Lookup, ParallelScan, Scan, SpecialJoin,
};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

pub const SHAPES: [&str; 6] = ["chain", "star", "cycle", "tree", "clique", "random"];

pub fn rng(seed: u64) -> Xoshiro256PlusPlus {
    Xoshiro256PlusPlus::seed_from_u64(seed)
}

/// A graph with the paper's ranges of rows and selectivities.
pub fn shaped(shape: &str, size: usize, seed: u64) -> Graph {
    let rng = &mut rng(seed);
    let mut pairs: Vec<_> = (1..size)
        .map(|b| match shape {
            "chain" | "cycle" => (b - 1, b),
            "star" => (0, b),
            _ => (rng.random_range(0..b), b),
        })
        .collect();
    for pair in (0..size).flat_map(|b| (0..b).map(move |a| (a, b))) {
        let is_extra = match shape {
            "cycle" => pair == (0, size - 1),
            "clique" => true,
            "random" => rng.random_bool(1.0 / size as f64),
            _ => false,
        };
        pairs.extend((is_extra && !pairs.contains(&pair)).then_some(pair));
    }
    let rows: Vec<_> = (0..size).map(|_| rng.random_range(10..=50).into()).collect();
    let edges: Vec<_> = pairs.iter().map(|&(a, b)| (a, b, rng.random_range(0.01..=1.0))).collect();
    Graph::from_edges(&rows, &edges)
}

/// Inner joins between tables of all sizes, with indexes, parallel scans and an equivalence class.
pub fn physical(shape: &str, size: usize, seed: u64) -> Graph {
    let mut graph = shaped(shape, size, seed);
    let rng = &mut rng(!seed);
    let tuples: Vec<f64> =
        (0..size).map(|_| 10f64.powf(rng.random_range(1.0..7.0)).round()).collect();
    for (relation, &tuples) in graph.relations.iter_mut().zip(&tuples) {
        relation.rows = (tuples * if rng.random_bool(0.4) { 0.01 } else { 1.0 }).ceil();
        let workers = if tuples > 1e6 { 2 } else { 1 };
        relation.access = Some(Access {
            scan: Scan { startup: 0.0, cost: tuples * 0.03 },
            width: rng.random_range(4.0..60.0),
            parallel: (tuples > 1e5).then_some(ParallelScan { cost: tuples * 0.024, workers }),
            unique_keys: vec![vec![1]],
            may_be_empty: relation.rows == 1.0,
            is_selective: relation.rows < 100.0,
            ..Access::default()
        });
    }
    let column = |number, distinct: f64| Column {
        number,
        distinct,
        bucket: 1.0 / distinct,
        ..Column::default()
    };
    for join in &mut graph.joins {
        let distinct = tuples[join.right];
        join.selectivity = 1.0 / distinct;
        join.columns = Some([column(2, distinct), column(1, distinct)]);
        for (own, other) in [(join.left, join.right), (join.right, join.left)] {
            let rows = (graph.relations[own].rows / distinct).ceil();
            let scan = Scan { startup: 0.3, cost: 0.5 + rows };
            let lookup = Lookup {
                setup: 0.0,
                requires: vec![other],
                scan,
                rows,
                conditions: 1,
                distinct: Some(distinct),
            };
            let access = graph.relations[own].access.as_mut().unwrap();
            access.lookups.extend(rng.random_bool(0.6).then_some(lookup));
        }
    }
    if size > 3 && rng.random_bool(0.5) {
        let member =
            |relation| ClassMember { relation, column: column(3, rng.random_range(2.0..50.0)) };
        graph.classes.push(Class { members: [2, 0, 3].map(member).into(), constant: false });
    }
    let (parallel_result, hedge) = (rng.random(), seed.is_multiple_of(2));
    graph.costs = Some(CostSettings { parallel_result, hedge, ..CostSettings::default() });
    graph
}

/// The same with outer, semi, anti and lateral joins, a filter, and sometimes a missing join.
pub fn with_rules(size: usize, seed: u64) -> Graph {
    let mut graph = physical("tree", size, seed);
    let rng = &mut rng(seed + 1);
    graph.classes.clear();
    for join in &graph.joins {
        let is_leaf = graph.joins.iter().all(|other| other.left != join.right);
        let relation = &mut graph.relations[join.right];
        let kind = match rng.random_range(0..8) {
            0 | 1 => JoinKind::Left,
            2 if is_leaf => JoinKind::Semi,
            3 if is_leaf => JoinKind::Anti,
            4 => {
                relation.lateral.push(join.left);
                continue;
            }
            _ => continue,
        };
        let deduplicated = (kind == JoinKind::Semi)
            .then_some(Deduplicated { rows: relation.rows, cost: relation.rows });
        relation.special = Some(SpecialJoin {
            kind,
            after: vec![join.left],
            strict: rng.random(),
            keys: None,
            deduplicated,
        });
    }
    if rng.random_bool(0.5) {
        graph.joins.remove(rng.random_range(0..size - 1));
    } else if size > 3 {
        graph.filters.push(Filter {
            relations: vec![0, 1, 3],
            selectivity: 0.3,
            ..Filter::default()
        });
    }
    graph
}

#[test]
fn json_keeps_every_field() {
    for seed in 0..20 {
        let graph = with_rules(7, seed);
        assert_eq!(Graph::from_json(&graph.to_json()).unwrap(), graph);
    }
}
