//! Sets of relations, of any size.
//!
//! A *bitset* is a slice of 64-bit words, like a `Bitmapset` of a fixed length. Searches keep many
//! of them back to back in one vector, so the functions here work on plain slices.

/// A set that can say whether it holds a relation, which is all that the model asks of one.
pub trait Members {
    fn has(&self, relation: usize) -> bool;

    #[inline]
    fn has_all(&self, relations: &[usize]) -> bool {
        relations.iter().all(|&relation| self.has(relation))
    }

    #[inline]
    fn has_any(&self, relations: &[usize]) -> bool {
        relations.iter().any(|&relation| self.has(relation))
    }
}

/// A set of one.
impl Members for usize {
    #[inline]
    fn has(&self, relation: usize) -> bool {
        *self == relation
    }
}

/// A bitset of up to 64 relations.
impl Members for u64 {
    #[inline]
    fn has(&self, relation: usize) -> bool {
        (self >> relation) & 1 == 1
    }
}

/// A bitset's words.
impl Members for [u64] {
    #[inline]
    fn has(&self, relation: usize) -> bool {
        (self[relation / 64] >> (relation % 64)) & 1 == 1
    }
}

/// A set of relations in a join of up to 64.
#[derive(Clone, Copy)]
pub struct Subset {
    pub members: u64,
    /// The union of the members' neighbours.
    pub reach: u64,
}

impl Subset {
    /// Whether the two are disjoint, and either connected or one has no neighbour left.
    #[inline]
    pub fn may_join(self, other: Self) -> bool {
        if self.members & other.members != 0 {
            return false;
        }
        let are_connected = self.reach & other.members != 0;
        are_connected || self.holds_its_neighbours() || other.holds_its_neighbours()
    }

    #[inline]
    fn holds_its_neighbours(self) -> bool {
        self.reach & !self.members == 0
    }

    #[inline]
    pub fn union(self, other: Self) -> Self {
        Self { members: self.members | other.members, reach: self.reach | other.reach }
    }
}

/// The relations at positions `start..end` of an order.
pub struct Span<'a> {
    /// For each relation, its position in the order.
    pub position_of: &'a [usize],
    pub start: usize,
    pub end: usize,
}

impl Span<'_> {
    pub fn size(&self) -> usize {
        self.end - self.start
    }
}

impl Members for Span<'_> {
    #[inline]
    fn has(&self, relation: usize) -> bool {
        // A position before the start wraps to a huge offset, so one comparison tests both ends.
        let offset = self.position_of[relation].wrapping_sub(self.start);
        offset < self.size()
    }
}

/// The number of words in a bitset with room for `capacity` relations.
#[inline]
pub const fn words_for(capacity: usize) -> usize {
    capacity.div_ceil(64)
}

/// A bitset with room for `capacity` relations.
pub fn empty(capacity: usize) -> Vec<u64> {
    vec![0; words_for(capacity)]
}

/// The bitset of these relations.
pub fn of(capacity: usize, relations: impl IntoIterator<Item = usize>) -> Vec<u64> {
    let mut words = empty(capacity);
    for relation in relations {
        insert(&mut words, relation);
    }
    words
}

/// Makes an existing bitset hold just these relations.
#[inline]
pub fn assign(words: &mut [u64], relations: &[usize]) {
    words.fill(0);
    for &relation in relations {
        insert(words, relation);
    }
}

#[inline]
pub fn insert(words: &mut [u64], relation: usize) {
    words[relation / 64] |= 1 << (relation % 64);
}

#[inline]
pub fn remove(words: &mut [u64], relation: usize) {
    words[relation / 64] &= !(1 << (relation % 64));
}

#[inline]
pub fn union_with(words: &mut [u64], other: &[u64]) {
    for (word, other_word) in words.iter_mut().zip(other) {
        *word |= other_word;
    }
}

/// Whether two bitsets have a member in common.
#[inline]
pub fn overlap(words: &[u64], other: &[u64]) -> bool {
    words.iter().zip(other).any(|(word, other_word)| word & other_word != 0)
}

/// The members of `words` that are not in `excluded`, in ascending order.
#[inline]
pub fn difference(words: &[u64], excluded: &[u64]) -> impl Iterator<Item = usize> {
    iter(words.iter().zip(excluded).map(|(word, excluded_word)| word & !excluded_word))
}

/// The number of members in a bitset.
#[inline]
pub fn count(words: &[u64]) -> usize {
    words.iter().map(|word| word.count_ones() as usize).sum()
}

/// The members of a bitset given word by word, in ascending order.
#[inline]
pub fn iter(words: impl IntoIterator<Item = u64>) -> impl Iterator<Item = usize> {
    words.into_iter().enumerate().flat_map(|(index, mut word)| {
        std::iter::from_fn(move || {
            if word == 0 {
                return None;
            }
            let lowest_bit = word.trailing_zeros() as usize;
            // This clears the lowest bit.
            word &= word - 1;
            Some(index * 64 + lowest_bit)
        })
    })
}

/// Each relation's position in `order`, which must hold every relation once.
pub fn positions(order: &[usize]) -> Vec<usize> {
    let mut position_of = vec![0; order.len()];
    for (position, &relation) in order.iter().enumerate() {
        position_of[relation] = position;
    }
    position_of
}

/// A well-mixed word for a relation, made with two of SplitMix64's multipliers. The XOR over a set
/// is the set's hash value. The annealer's seeds come from it too, so changing it changes plans.
#[inline]
pub fn fingerprint(relation: usize) -> u64 {
    let mixed = (relation as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mixed = (mixed ^ (mixed >> 31)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    mixed ^ (mixed >> 29)
}
