//! Which relations may be joined without an avoidable cross product.

use crate::graph::{Graph, Lookup, MAX_RELATIONS};
use crate::set;

/// A lookup by several relations is worth crossing them if it is this much cheaper than any by fewer.
const CLEAR_GAIN: f64 = 1.25;

pub(super) struct Neighbours {
    /// One bitset for each relation, back to back.
    bitsets: Vec<u64>,
    /// The relations without any neighbour.
    pub isolated: Vec<u64>,
}

impl Neighbours {
    /// Relations are neighbours if a condition or an ordering rule mentions both.
    pub fn new(graph: &Graph) -> Self {
        let size = graph.relations.len();
        let mut built =
            Self { bitsets: vec![0; size * size.div_ceil(64)], isolated: set::empty(size) };
        for class in &graph.classes {
            built.connect(class.members.iter().map(|member| member.relation));
        }
        for join in &graph.joins {
            built.connect([join.left, join.right].into_iter());
        }
        for filter in &graph.filters {
            built.connect(filter.relations.iter().copied());
        }
        for (index, relation) in graph.relations.iter().enumerate() {
            let after = relation.special.iter().flat_map(|special| &special.after);
            built.connect(after.chain(&relation.lateral).copied().chain([index]));
        }

        for relation in 0..size {
            if built.of(relation).iter().all(|&word| word == 0) {
                set::insert(&mut built.isolated, relation);
            }
        }
        built
    }

    /// Also connects the relations that feed one index together, like `allow_star_schema_join`.
    pub fn connect_lookups(&mut self, graph: &Graph) {
        for access in graph.relations.iter().filter_map(|relation| relation.access.as_ref()) {
            for lookup in access.lookups.iter().filter(|lookup| lookup.requires.len() > 1) {
                let is_rival = |other: &Lookup| {
                    other.requires.len() < lookup.requires.len()
                        && other.requires.iter().all(|relation| lookup.requires.contains(relation))
                        && other.scan.cost < CLEAR_GAIN * lookup.scan.cost
                };
                if !access.lookups.iter().any(is_rival) {
                    self.connect(lookup.requires.iter().copied());
                }
            }
        }
    }

    /// Makes all the given relations neighbours of each other.
    fn connect(&mut self, relations: impl Iterator<Item = usize> + Clone) {
        let words = self.isolated.len();
        let mut all = [0; MAX_RELATIONS.div_ceil(64)];
        relations.clone().for_each(|relation| set::insert(&mut all, relation));
        for relation in relations {
            let own = &mut self.bitsets[relation * words..][..words];
            set::union_with(own, &all);
            own[relation / 64] &= !(1 << (relation % 64));
        }
    }

    #[inline]
    pub fn of(&self, relation: usize) -> &[u64] {
        let words = self.isolated.len();
        &self.bitsets[relation * words..][..words]
    }
}
