//! The solvers of the factored model.

use crate::graphs::{SHAPES, physical, shaped, with_rules};
use crate::{assert_close, cost, permutations, solve};
use qjoin_core::graph::{Class, ClassMember, Column, Graph};
use qjoin_core::model::{Emptiness, Model};
use qjoin_core::options::{CostModel, Options, Solver, TreeShape};
use qjoin_core::order::Order;
use qjoin_core::{Host, Standalone, search, set};
use std::cell::Cell;

const COST_MODELS: [CostModel; 2] = [CostModel::Cout, CostModel::Postgres];

fn brute_force(model: &Model, cross_products: bool) -> f64 {
    let price = |order: &[usize]| {
        let (mut part, mut members) = (*model.start(order[0]), set::empty(order.len()));
        for pair in order.windows(2) {
            set::insert(&mut members, pair[0]);
            (cross_products || model.may_follow(&part, &members, pair[1])).then_some(())?;
            part = model.extend(&part, &members[..], pair[1])?;
        }
        Some(model.total(&part))
    };
    let mut best = f64::INFINITY;
    permutations(model.size(), &mut Vec::new(), &mut |order| {
        best = best.min(price(order).unwrap_or(best))
    });
    best
}

fn assorted(size: usize, seed: u64) -> [Graph; 2] {
    [physical(SHAPES[seed as usize % SHAPES.len()], size, seed), with_rules(size, seed)]
}

#[test]
fn exact_equals_brute_force() {
    for seed in 0..400 {
        for (graph, cost_model) in assorted(2 + seed as usize / 6 % 6, seed)
            .iter()
            .flat_map(|g| COST_MODELS.map(|m| (g, m)))
        {
            let model = Model::new(graph.clone(), cost_model);
            for (solver, cross_products) in [(Solver::Exact, false), (Solver::DpCross, true)] {
                let solution = solve(&model, solver);
                assert_eq!(solution.solver, solver);
                assert_close(cost(&model, &solution), brute_force(&model, cross_products));
            }
        }
    }
}

#[test]
fn cout_is_the_sum_of_the_join_sizes() {
    let graph = Graph::from_edges(&[10.0, 40.0, 5.0], &[(0, 1, 0.1), (1, 2, 0.5), (2, 1, 0.5)]);
    let model = Model::new(graph, CostModel::Cout);
    assert_close(model.total(&model.evaluate(&Order::of(&[0, 1, 2])).unwrap()), 40.0 + 50.0);
    assert_close(model.total(&model.evaluate(&Order::of(&[2, 1, 0])).unwrap()), 50.0 + 50.0);
}

#[test]
fn a_class_counts_once_in_any_order() {
    let mut graph = Graph::from_edges(&[100.0; 4], &[]);
    let member = |relation| ClassMember {
        relation,
        column: Column { distinct: 10.0 * (relation + 1) as f64, ..Column::default() },
    };
    graph.classes.push(Class { members: (0..4).map(member).collect(), constant: false });
    let exported = Graph::from_json(&graph.to_json()).unwrap();
    assert_eq!(exported.joins.len(), 6);
    for model in [graph, exported].map(|graph| Model::new(graph, CostModel::Cout)) {
        permutations(4, &mut Vec::new(), &mut |order| {
            assert_close(
                model.evaluate(&Order::of(order)).unwrap().rows,
                1e8 / (20.0 * 30.0 * 40.0),
            );
        });
    }
}

#[test]
fn annealing_is_never_worse_than_greedy_and_bushy_never_worse_than_left_deep() {
    for seed in 0..40 {
        for (graph, cost_model) in assorted(5 + 2 * seed as usize, seed)
            .into_iter()
            .zip(COST_MODELS.iter().cycle().skip(seed as usize))
        {
            let model = Model::new(graph, *cost_model);
            let annealed = cost(&model, &solve(&model, Solver::Anneal));
            assert!(annealed <= cost(&model, &solve(&model, Solver::Greedy)) * (1.0 + 1e-12));
            let options = Options {
                solver: Solver::Anneal,
                tree_shape: TreeShape::Bushy,
                ..Options::default()
            };
            let bushy = qjoin_core::solve(&model, &options, &Standalone).unwrap();
            assert!(cost(&model, &bushy) <= annealed * (1.0 + 1e-12));
            let mut relations = bushy.best().order.sequence();
            relations.sort_unstable();
            assert!(relations.into_iter().eq(0..model.size()));
        }
    }
}

#[test]
fn annealing_comes_close_to_the_optimum() {
    let ratio = |seed| {
        let model = Model::new(physical("random", 13, seed), CostModel::Postgres);
        (cost(&model, &solve(&model, Solver::Anneal)) / cost(&model, &solve(&model, Solver::Exact)))
            .ln()
    };
    let mean = ((0..60).map(ratio).sum::<f64>() / 60.0).exp();
    assert!((1.0..1.02).contains(&mean), "{mean}");
}

#[test]
fn the_seed_decides_the_order_and_the_threads_do_not() {
    let model = Model::new(physical("random", 70, 1), CostModel::Postgres);
    let orders = |seed, workers| {
        let solution = qjoin_core::solve(
            &model,
            &Options { seed, workers, ..Options::default() },
            &Standalone,
        )
        .unwrap();
        solution.candidates.into_iter().map(|candidate| candidate.order).collect::<Vec<_>>()
    };
    assert_eq!(orders(0, 1), orders(0, 2));
    assert_eq!(orders(0, 1), orders(0, 7));
    assert_ne!(orders(0, 1), orders(1, 1));
}

#[test]
fn exact_goes_past_64_relations_and_hands_over_past_its_limit() {
    let chain = Model::new(physical("chain", 130, 0), CostModel::Cout);
    assert_eq!(solve(&chain, Solver::Exact).solver, Solver::Exact);
    let star = solve(&Model::new(shaped("star", 60, 0), CostModel::Cout), Solver::Exact);
    assert_eq!((star.solver, star.optimal), (Solver::Anneal, false));
    assert!(star.notes[0].contains("annealer took over"));
}

#[test]
fn sizes_out_of_range_stay_finite_and_are_not_called_optimal() {
    for (rows, selectivity) in [(1e200, 1.0), (1.0, 1e-200)] {
        let edges: Vec<_> = (1..6).map(|b| (b - 1, b, selectivity)).collect();
        let model = Model::new(Graph::from_edges(&[rows; 6], &edges), CostModel::Cout);
        let solution = solve(&model, Solver::Exact);
        assert!(cost(&model, &solution).is_finite());
        assert!(!solution.optimal && solution.notes[0].contains("float8"));
    }
}

/// Cancels at the first poll after it has started threads.
#[derive(Default)]
struct CancelsWhileThreaded(Cell<bool>);

impl Host for CancelsWhileThreaded {
    fn poll(&self) {
        if self.0.get() {
            std::panic::resume_unwind(Box::new("cancelled"));
        }
    }

    fn around_spawn(&self, spawn: &mut dyn FnMut()) {
        spawn();
        self.0.set(true);
    }
}

#[test]
fn a_panic_passes_through_the_threads() {
    let model = Model::new(physical("tree", 100, 0), CostModel::Postgres);
    let options = Options { workers: 4, effort: 10, ..Options::default() };
    let outcome = std::panic::catch_unwind(|| {
        qjoin_core::solve(&model, &options, &CancelsWhileThreaded::default())
    });
    assert_eq!(outcome.unwrap_err().downcast_ref(), Some(&"cancelled"));
}

/// Every tree over these relations.
fn trees(relations: &[usize]) -> Vec<Order> {
    if let &[relation] = relations {
        return vec![Order::Relation(relation)];
    }
    let mut all = Vec::new();
    for mask in 1..1usize << (relations.len() - 1) {
        let side = |bit| -> Vec<usize> {
            (0..relations.len())
                .filter(|at| mask >> at & 1 == bit)
                .map(|at| relations[at])
                .collect()
        };
        for left in trees(&side(0)) {
            all.extend(
                trees(&side(1)).into_iter().map(|right| Order::Joins(vec![left.clone(), right])),
            );
        }
    }
    all
}

#[test]
fn the_bushy_search_of_a_small_clique_equals_brute_force() {
    for seed in 0..30 {
        let model = Model::new(shaped("clique", 5, seed), CostModel::Cout);
        let price = |tree: &Order| model.total(&model.evaluate(tree).unwrap());
        let least = trees(&[0, 1, 2, 3, 4]).iter().map(price).fold(f64::INFINITY, f64::min);
        let options = Options { tree_shape: TreeShape::Bushy, ..Options::default() };
        assert_close(
            cost(&model, &qjoin_core::solve(&model, &options, &Standalone).unwrap()),
            least,
        );
    }
}

#[test]
fn a_join_of_next_to_nothing_is_likely_empty_unless_it_has_a_cycle() {
    let emptiness = |shape| {
        let mut graph = physical(shape, 3, 0);
        graph.joins.iter_mut().for_each(|join| join.selectivity = 1e-9);
        graph.relations.iter_mut().for_each(|relation| relation.rows = 1000.0);
        for access in graph.relations.iter_mut().flat_map(|relation| &mut relation.access) {
            access.may_be_empty = false;
        }
        search::emptiness(&Model::new(graph, CostModel::Postgres))
    };
    assert!(emptiness("chain") > Emptiness::LIKELY);
    assert_eq!(emptiness("cycle"), Emptiness::UNLIKELY);
}
