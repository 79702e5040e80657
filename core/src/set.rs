//! Sets of relations, of any size.

/// The one question that the model asks of a set.
pub trait Members {
    fn has(&self, relation: usize) -> bool;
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
        self >> relation & 1 == 1
    }
}

/// A bitset's words.
impl Members for [u64] {
    #[inline]
    fn has(&self, relation: usize) -> bool {
        self[relation / 64] >> (relation % 64) & 1 == 1
    }
}

/// A bitset of up to 64 relations, and one of their neighbours.
#[derive(Clone, Copy)]
pub struct Subset {
    pub members: u64,
    pub reach: u64,
}

impl Subset {
    /// Whether the two are disjoint, and either connected or one has no neighbour left.
    #[inline]
    pub fn may_join(self, other: Self) -> bool {
        let is_closed = |side: Self| side.reach & !side.members == 0;
        self.members & other.members == 0
            && (self.reach & other.members != 0 || is_closed(self) || is_closed(other))
    }

    #[inline]
    pub fn union(self, other: Self) -> Self {
        Self { members: self.members | other.members, reach: self.reach | other.reach }
    }
}

/// The relations at positions `start..end` of an order.
pub struct Span<'a> {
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
        self.position_of[relation].wrapping_sub(self.start) < self.end - self.start
    }
}

/// A bitset with room for `capacity` relations.
pub fn empty(capacity: usize) -> Vec<u64> {
    vec![0; capacity.div_ceil(64)]
}

/// The bitset of these relations.
pub fn of(capacity: usize, relations: impl IntoIterator<Item = usize>) -> Vec<u64> {
    let mut words = empty(capacity);
    relations.into_iter().for_each(|relation| insert(&mut words, relation));
    words
}

#[inline]
pub fn insert(words: &mut [u64], relation: usize) {
    words[relation / 64] |= 1 << (relation % 64);
}

#[inline]
pub fn union_with(words: &mut [u64], other: &[u64]) {
    words.iter_mut().zip(other).for_each(|(word, more)| *word |= more);
}

/// The members of a bitset given word by word, in ascending order.
#[inline]
pub fn iter(words: impl IntoIterator<Item = u64>) -> impl Iterator<Item = usize> {
    words.into_iter().enumerate().flat_map(|(index, mut word)| {
        std::iter::from_fn(move || {
            let bit = (word != 0).then(|| word.trailing_zeros() as usize)?;
            word &= word - 1;
            Some(index * 64 + bit)
        })
    })
}

/// Each relation's position in `order`.
pub fn positions(order: &[usize]) -> Vec<usize> {
    let mut position_of = vec![0; order.len()];
    for (position, &relation) in order.iter().enumerate() {
        position_of[relation] = position;
    }
    position_of
}

/// A well-mixed word for a relation. The XOR over a set identifies the set in hash tables.
#[inline]
pub fn fingerprint(relation: usize) -> u64 {
    let mixed = (relation as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mixed = (mixed ^ mixed >> 31).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    mixed ^ mixed >> 29
}
