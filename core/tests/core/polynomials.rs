//! The polynomial's solver and transformations, on random polynomials.

use crate::assignments;
use crate::graphs::rng;
use qjoin_core::Standalone;
use qjoin_core::options::Reduction;
use qjoin_core::polynomial::{Polynomial, SortedTerms};
use rand::Rng;

fn random(variables: usize, terms: usize, seed: u64) -> Polynomial {
    let rng = &mut rng(seed);
    let mut polynomial = Polynomial::new(variables);
    for _ in 0..terms {
        let factors: Vec<u32> = (0..variables as u32).filter(|_| rng.random_bool(0.6)).collect();
        polynomial.add(&factors, rng.random_range(-1.0..1.0));
    }
    polynomial
}

#[test]
fn the_minimiser_equals_plain_enumeration() {
    for variables in 0..=15 {
        let polynomial = random(variables, 40, variables as u64);
        let least = assignments(variables)
            .map(|bits| polynomial.energy(&bits))
            .fold(f64::INFINITY, f64::min);
        assert!(
            (polynomial.energy(&polynomial.minimise(&Standalone).unwrap()) - least).abs() < 1e-12
        );
    }
}

#[test]
fn reductions_keep_every_energy_and_so_the_minimum() {
    for seed in 0..60 {
        let original = random(6, 3, seed);
        for reduction in [Reduction::Substitution, Reduction::MinimumSelection] {
            let quadratic = original.clone().reduce(reduction, &Standalone).unwrap();
            assert!(quadratic.terms().all(|(factors, _)| factors.len() <= 2));
            for bits in assignments(6) {
                let energies = assignments(quadratic.variables() - 6)
                    .map(|added| quadratic.energy(&[&bits[..], &added].concat()));
                assert!(
                    (energies.fold(f64::INFINITY, f64::min) - original.energy(&bits)).abs() < 1e-12
                );
            }
        }
    }
}

#[test]
fn spins_have_the_same_energies() {
    for seed in 0..20 {
        let original = random(6, 12, seed);
        let spins = original.to_spins(&Standalone).unwrap();
        for bits in assignments(6) {
            let spin = |&variable: &u32| if bits[variable as usize] { -1.0 } else { 1.0 };
            let energy: f64 = spins
                .terms()
                .map(|(factors, value)| value * factors.iter().map(spin).product::<f64>())
                .sum();
            assert!((energy - original.energy(&bits)).abs() < 1e-12);
        }
    }
}

#[test]
fn sorted_terms_give_the_same_energies() {
    for seed in 0..20 {
        let polynomial = random(8, 60, seed);
        let sorted = SortedTerms::new(&polynomial, &Standalone);
        for bits in assignments(8) {
            let ones: Vec<u32> = (0..8).filter(|&at| bits[at as usize]).collect();
            assert!((sorted.energy(&ones) - polynomial.energy(&bits)).abs() < 1e-12);
        }
    }
}
