//! The terms of the cost polynomial: the paper's Algorithm 1, and its heuristic variant.

use super::encoding::Encoding;
use crate::error::{Error, Result};
use crate::host::Host;
use crate::model::{Model, Part};
use crate::polynomial::{Variable, check_size};
use crate::search;
use crate::set;
use rustc_hash::FxHashMap;

/// One join prefix. Its term is its parent's, times the variable for `edge` at the next rank.
pub struct Term {
    /// A place in `CostTerms::terms`. A term of rank 0 has no parent.
    parent: Option<u32>,
    edge: u32,
    pub coefficient: f64,
}

/// A term of the last rank, which joins every relation.
pub struct CompletePlan {
    /// Its place in `CostTerms::terms`.
    pub term: usize,
    pub objective: f64,
}

pub struct CostTerms {
    pub terms: Vec<Term>,
    pub plans: Vec<CompletePlan>,
}

/// The heuristic extends only `width` prefixes of each rank, and always that of greedy's order.
struct Beam {
    width: usize,
    greedy: Vec<usize>,
}

#[derive(Clone, Copy)]
struct Prefix {
    /// Its place in `CostTerms::terms`. A single relation has no term.
    term: Option<u32>,
    part: Part,
}

/// The prefixes of one rank.
struct Rank {
    prefixes: Vec<Prefix>,
    /// Their bitsets, back to back.
    bitsets: Vec<u64>,
    /// The length of one bitset.
    words: usize,
}

impl Rank {
    fn new(model: &Model) -> Self {
        Self { prefixes: Vec::new(), bitsets: Vec::new(), words: set::words_for(model.size()) }
    }

    /// What comes before rank 0.
    fn of_single_relations(model: &Model) -> Self {
        let mut rank = Self::new(model);
        let nothing = set::empty(model.size());
        for relation in 0..model.size() {
            let prefix = Prefix { term: None, part: *model.start(relation) };
            rank.push_extension(prefix, &nothing, relation);
        }
        rank
    }

    /// The bitset of the prefix at `place`.
    fn members(&self, place: usize) -> &[u64] {
        &self.bitsets[place * self.words..][..self.words]
    }

    fn push(&mut self, prefix: Prefix, members: &[u64]) {
        self.prefixes.push(prefix);
        self.bitsets.extend_from_slice(members);
    }

    /// Adds a prefix that holds `earlier` and `relation`.
    fn push_extension(&mut self, prefix: Prefix, earlier: &[u64], relation: usize) {
        let start = self.bitsets.len();
        self.push(prefix, earlier);
        set::insert(&mut self.bitsets[start..], relation);
    }
}

impl CostTerms {
    /// A term for every prefix without a cross product.
    pub fn all(model: &Model, encoding: &Encoding, host: &dyn Host) -> Result<Self> {
        Self::list(model, encoding, None, host)
    }

    /// The heuristic's terms.
    pub fn within_beam(
        model: &Model,
        encoding: &Encoding,
        width: usize,
        host: &dyn Host,
    ) -> Result<Self> {
        let greedy = search::greedy(model, host).ok_or(Error::NoLegalOrder)?;
        Self::list(model, encoding, Some(Beam { width, greedy: greedy.relations }), host)
    }

    /// Extends the prefixes one rank at a time. It fails as soon as the terms pass the size limit.
    fn list(
        model: &Model,
        encoding: &Encoding,
        beam: Option<Beam>,
        host: &dyn Host,
    ) -> Result<Self> {
        let mut terms: Vec<Term> = Vec::new();
        let mut factors = 0;
        let mut current = Rank::of_single_relations(model);
        for rank in 0..encoding.ranks() {
            let is_last = rank + 1 == encoding.ranks();
            let mut next = Rank::new(model);
            for (place, prefix) in current.prefixes.iter().enumerate() {
                host.poll();
                let members = current.members(place);
                for_each_leaving_edge(model, encoding, members, rank, |edge, relation| {
                    let Some(part) = model.extend(&prefix.part, members, relation) else { return };
                    let longer = Prefix { term: Some(terms.len() as u32), part };
                    next.push_extension(longer, members, relation);

                    let coefficient = model.coefficient(&prefix.part, &part, is_last);
                    terms.push(Term { parent: prefix.term, edge: edge as u32, coefficient });
                    factors += rank + 1;
                });
                check_size(terms.len() as f64, factors as f64)?;
            }
            current = match &beam {
                Some(beam) if !is_last => beam.select(model, &next, &terms, rank),
                _ => next,
            };
        }

        let mut plans = Vec::new();
        for prefix in &current.prefixes {
            if let Some(term) = prefix.term {
                let objective = model.objective(&prefix.part);
                plans.push(CompletePlan { term: term as usize, objective });
            }
        }
        Ok(Self { terms, plans })
    }

    pub fn coefficients(&self) -> impl Iterator<Item = f64> {
        self.terms.iter().map(|term| term.coefficient)
    }

    /// A term's edges, by rank.
    pub fn edges(&self, term: usize) -> Vec<usize> {
        let mut edges = Vec::new();
        let mut next = Some(term as u32);
        while let Some(place) = next {
            let term = &self.terms[place as usize];
            edges.push(term.edge as usize);
            next = term.parent;
        }
        edges.reverse();
        edges
    }

    /// The variables whose product a term is.
    pub fn factors(&self, term: usize, encoding: &Encoding) -> Vec<Variable> {
        let edges = self.edges(term).into_iter().enumerate();
        edges.map(|(rank, edge)| encoding.variable(edge, rank)).collect()
    }

    /// Whether these edges, by rank, are one of the complete plans.
    pub fn has_plan(&self, edges: &[usize]) -> bool {
        self.plans.iter().any(|plan| self.edges(plan.term) == edges)
    }
}

/// Calls `visit` with each edge that has exactly one end in `members`, and with its other end.
fn for_each_leaving_edge(
    model: &Model,
    encoding: &Encoding,
    members: &[u64],
    rank: usize,
    mut visit: impl FnMut(usize, usize),
) {
    for inside in set::iter(members.iter().copied()) {
        for outside in set::difference(model.neighbours(inside), members) {
            // At rank 0 an edge leaves both its relations, but it must get only one term.
            if rank == 0 && inside > outside {
                continue;
            }
            if let Some(edge) = encoding.edge(inside, outside) {
                visit(edge, outside);
            }
        }
    }
}

impl Beam {
    /// Keeps those of `all` prefixes of a rank that are to be extended: the sets with the smallest
    /// coefficients, each by its cheapest prefix.
    fn select(&self, model: &Model, all: &Rank, terms: &[Term], rank: usize) -> Rank {
        let energy = |place: usize| model.energy(&all.prefixes[place].part);
        let coefficient = |place: usize| match all.prefixes[place].term {
            Some(term) => terms[term as usize].coefficient,
            None => 0.0,
        };

        let mut cheapest_of_set = FxHashMap::default();
        for place in 0..all.prefixes.len() {
            let cheapest = cheapest_of_set.entry(all.members(place)).or_insert(place);
            if energy(place) < energy(*cheapest) {
                *cheapest = place;
            }
        }
        // Ties go by place, so that the order of the hash table does not show.
        let mut kept: Vec<usize> = cheapest_of_set.into_values().collect();
        kept.sort_unstable_by(|&a, &b| coefficient(a).total_cmp(&coefficient(b)).then(a.cmp(&b)));
        kept.truncate(self.width);

        // Greedy's prefix has been first in each rank, so its extensions come first in this one.
        let joined_relations = rank + 2;
        let greedy_set = set::of(model.size(), self.greedy[..joined_relations].iter().copied());
        let greedy_place = (0..all.prefixes.len()).find(|&place| all.members(place) == greedy_set);
        if let Some(greedy_place) = greedy_place {
            kept.retain(|&place| place != greedy_place);
            kept.insert(0, greedy_place);
        }

        let mut selected = Rank::new(model);
        for place in kept {
            selected.push(all.prefixes[place], all.members(place));
        }
        selected
    }
}
