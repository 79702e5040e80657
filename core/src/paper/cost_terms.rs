//! The terms of the cost polynomial: Algorithm 1, and its heuristic variant.

use super::encoding::Encoding;
use crate::error::Result;
use crate::host::Host;
use crate::model::{Model, Part};
use crate::polynomial::check_size;
use crate::set;

/// One join prefix. Its term is its parent's, times the variable for `edge` at the next rank.
pub struct Term {
    parent: Option<u32>,
    edge: u32,
    pub coefficient: f64,
}

pub struct CostTerms {
    pub terms: Vec<Term>,
    /// The terms of the last rank, each with its order's objective.
    pub plans: Vec<(usize, f64)>,
}

/// The heuristic extends only `width` prefixes of each rank, and always greedy's.
pub struct Beam<'a> {
    pub width: usize,
    pub greedy: &'a [usize],
}

/// The prefixes of one rank.
#[derive(Default)]
struct Rank {
    /// Each one's term, which single relations lack.
    prefixes: Vec<(Option<u32>, Part)>,
    /// Their bitsets, back to back.
    members: Vec<u64>,
}

impl CostTerms {
    pub fn new(
        model: &Model,
        encoding: &Encoding,
        beam: Option<Beam>,
        host: &dyn Host,
    ) -> Result<Self> {
        let words = model.size().div_ceil(64);
        let mut terms: Vec<Term> = Vec::new();
        let mut factors = 0;
        let mut current = Rank::default();
        for relation in 0..model.size() {
            current.prefixes.push((None, *model.start(relation)));
            current.members.resize((relation + 1) * words, 0);
            set::insert(&mut current.members[relation * words..], relation);
        }
        for rank in 0..encoding.ranks() {
            let mut next = Rank::default();
            for (&(parent, part), members) in
                current.prefixes.iter().zip(current.members.chunks(words))
            {
                host.poll();
                for (edge, relation) in leaving_edges(model, encoding, members, rank) {
                    let Some(joined) = model.extend(&part, members, relation) else { continue };
                    let coefficient =
                        model.coefficient(&part, &joined, rank + 1 == encoding.ranks());
                    next.prefixes.push((Some(terms.len() as u32), joined));
                    let start = next.members.len();
                    next.members.extend_from_slice(members);
                    set::insert(&mut next.members[start..], relation);
                    terms.push(Term { parent, edge: edge as u32, coefficient });
                    factors += rank + 1;
                }
                check_size(terms.len() as f64, factors as f64)?;
            }
            current = match &beam {
                Some(beam) if rank + 1 < encoding.ranks() => {
                    beam.select(model, &next, &terms, rank)
                }
                _ => next,
            };
        }
        let plan =
            |(term, part): &(Option<u32>, Part)| Some(((*term)? as usize, model.objective(part)));
        Ok(Self { terms, plans: current.prefixes.iter().filter_map(plan).collect() })
    }

    /// A term's edges, by rank.
    pub fn edges(&self, term: usize) -> Vec<usize> {
        let chain = std::iter::successors(Some(&self.terms[term]), |term| {
            Some(&self.terms[term.parent? as usize])
        });
        let mut edges: Vec<_> = chain.map(|term| term.edge as usize).collect();
        edges.reverse();
        edges
    }
}

/// The edges with exactly one end in `members`, and their other ends. At rank 0 each comes once.
fn leaving_edges<'a>(
    model: &'a Model,
    encoding: &'a Encoding,
    members: &'a [u64],
    rank: usize,
) -> impl Iterator<Item = (usize, usize)> {
    set::iter(members.iter().copied()).flat_map(move |inside| {
        let outside =
            model.neighbours(inside).iter().zip(members).map(|(near, members)| near & !members);
        let ends = set::iter(outside).filter(move |&outside| rank > 0 || inside < outside);
        ends.filter_map(move |outside| Some((encoding.edge(inside, outside)?, outside)))
    })
}

impl Beam<'_> {
    /// The sets with the smallest coefficients, each by its cheapest prefix.
    fn select(&self, model: &Model, rank_terms: &Rank, terms: &[Term], rank: usize) -> Rank {
        let Rank { prefixes, members } = rank_terms;
        let words = model.size().div_ceil(64);
        let members = |at: usize| &members[at * words..][..words];
        let greedy = set::of(model.size(), self.greedy[..rank + 2].iter().copied());
        let energy = |at: usize| model.energy(&prefixes[at].1);
        let coefficient =
            |at: usize| prefixes[at].0.map_or(0.0, |term| terms[term as usize].coefficient);

        let mut cheapest = rustc_hash::FxHashMap::default();
        for at in 0..prefixes.len() {
            let known = cheapest.entry(members(at)).or_insert(at);
            *known = if energy(at) < energy(*known) { at } else { *known };
        }
        let mut kept: Vec<usize> = cheapest.into_values().collect();
        kept.sort_unstable_by(|&a, &b| coefficient(a).total_cmp(&coefficient(b)).then(a.cmp(&b)));
        kept.truncate(self.width);
        // Greedy's prefix has been first in each rank, so its extensions come first in this one.
        let own = (0..prefixes.len()).find(|&at| members(at) == greedy);
        kept.retain(|&at| Some(at) != own);
        kept.splice(..0, own);
        Rank {
            prefixes: kept.iter().map(|&at| prefixes[at]).collect(),
            members: kept.iter().flat_map(|&at| members(at)).copied().collect(),
        }
    }
}
