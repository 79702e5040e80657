//! Which relations may be joined without an avoidable cross product.

use crate::graph::{Graph, Lookup, MAX_RELATIONS};
use crate::set;

/// A lookup by several relations is worth a cross product of them only if every lookup by just some
/// of them costs at least this many times as much. Nearer to 1, almost any index of several columns
/// would add neighbours, and each widens the search. Much higher, the plans that PostgreSQL finds
/// for a star schema would be missed.
const CLEAR_GAIN: f64 = 1.25;

pub(super) struct Neighbours {
    /// One bitset for each relation, back to back.
    bitsets: Vec<u64>,
    /// The bitset of the relations that no condition or ordering rule ties to another.
    pub isolated: Vec<u64>,
}

impl Neighbours {
    /// Relations are neighbours if a condition or an ordering rule mentions both.
    pub fn new(graph: &Graph) -> Self {
        let size = graph.relations.len();
        let mut neighbours =
            Self { bitsets: vec![0; size * set::words_for(size)], isolated: set::empty(size) };

        for class in &graph.classes {
            neighbours.connect(class.members.iter().map(|member| member.relation));
        }
        for join in &graph.joins {
            neighbours.connect([join.left, join.right].into_iter());
        }
        for filter in &graph.filters {
            neighbours.connect(filter.relations.iter().copied());
        }
        for (index, relation) in graph.relations.iter().enumerate() {
            let left_hand_side = relation.special.iter().flat_map(|special| &special.after);
            let predecessors = left_hand_side.chain(&relation.lateral).copied();
            neighbours.connect(predecessors.chain([index]));
        }

        for relation in 0..size {
            if neighbours.of(relation).iter().all(|&word| word == 0) {
                set::insert(&mut neighbours.isolated, relation);
            }
        }
        neighbours
    }

    /// Also connects the relations that supply the keys of one index together, for the sake of the
    /// plans that `allow_star_schema_join` allows.
    pub fn connect_lookups(&mut self, graph: &Graph) {
        for relation in &graph.relations {
            let Some(access) = &relation.access else { continue };
            for lookup in &access.lookups {
                if lookup.requires.len() <= 1 {
                    continue;
                }
                if !access.lookups.iter().any(|other| does_as_well_with_fewer(other, lookup)) {
                    self.connect(lookup.requires.iter().copied());
                }
            }
        }
    }

    /// Makes all the given relations neighbours of each other.
    fn connect(&mut self, relations: impl Iterator<Item = usize> + Clone) {
        let mut group = [0; set::words_for(MAX_RELATIONS)];
        for relation in relations.clone() {
            set::insert(&mut group, relation);
        }
        let words = self.isolated.len();
        for relation in relations {
            let bitset = &mut self.bitsets[relation * words..][..words];
            set::union_with(bitset, &group);
            set::remove(bitset, relation);
        }
    }

    /// The bitset of a relation's neighbours.
    #[inline]
    pub fn of(&self, relation: usize) -> &[u64] {
        let words = self.isolated.len();
        &self.bitsets[relation * words..][..words]
    }
}

/// Whether `rival` needs only some of the relations that `lookup` needs, and is not clearly dearer.
fn does_as_well_with_fewer(rival: &Lookup, lookup: &Lookup) -> bool {
    rival.requires.len() < lookup.requires.len()
        && rival.requires.iter().all(|relation| lookup.requires.contains(relation))
        && rival.scan.cost < CLEAR_GAIN * lookup.scan.cost
}
