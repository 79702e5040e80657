//! Dynamic programming over left-deep prefixes, one length at a time. The exact solver and the beam
//! share it.
//!
//! A subset of the relations keeps every prefix that no other dominates, much as a `RelOptInfo`
//! keeps paths. One is not enough, because PostgreSQL's row estimates depend on the order, and a
//! dearer prefix may lead to cheaper joins later.
//!
//! Only two lengths are in memory at once. Of the shorter prefixes there remains just a *trail*,
//! from which the orders are read at the end.

use super::prefix::Sequence;
use crate::host::{Host, STEPS_BETWEEN_POLLS};
use crate::model::{Model, Part};
use crate::set::{self, Members};
use hashbrown::HashTable;

/// The index that ends a chain. It lies past the end of any vector here, so `get` finds nothing.
const NONE: u32 = u32::MAX;

/// Comparing a prefix with the others of its subset is work too, though far less than pricing a
/// join. If it were free, a search whose subsets keep many prefixes could overrun its budget.
const COMPARISONS_PER_STEP: usize = 32;

/// One prefix.
#[derive(Clone, Copy)]
pub struct Entry {
    pub part: Part,
    /// The relation that it begins with.
    pub first: u16,
    /// The relation that it ends with.
    last: u16,
    /// The place in the trail of the prefix without `last`.
    before: u32,
    /// Its place in `Layer::subsets`.
    subset: u32,
    /// The next entry of the same subset.
    sibling: u32,
    /// False once another entry dominates it. Its place can then be used again.
    is_live: bool,
}

/// What remains of an entry once it has been extended.
#[derive(Clone, Copy)]
struct Footprint {
    last: u16,
    before: u32,
}

/// A set of relations that some prefixes share.
struct Subset {
    fingerprint: u64,
    /// The head of the chain through `Entry::sibling`.
    newest_entry: u32,
}

/// The prefixes of one length.
#[derive(Default)]
struct Layer {
    entries: Vec<Entry>,
    subsets: Vec<Subset>,
    /// Two bitsets for each subset, back to back: its members, then their neighbours.
    bitsets: Vec<u64>,
    /// The places in `subsets`, by fingerprint.
    table: HashTable<u32>,
}

impl Layer {
    /// The prefixes that hold one relation.
    fn of_single_relations(model: &Model) -> Self {
        let mut layer = Self::default();
        let empty_bitsets = vec![0; 2 * set::words_for(model.size())];
        for relation in 0..model.size() {
            let fingerprint = set::fingerprint(relation);
            let subset = layer.find_or_add_subset(model, &empty_bitsets, relation, fingerprint);
            layer.offer(Entry {
                part: *model.start(relation),
                first: relation as u16,
                last: relation as u16,
                before: NONE,
                subset,
                sibling: NONE,
                is_live: true,
            });
        }
        layer
    }

    /// Empties the layer, but keeps its memory for the next length.
    fn clear(&mut self) {
        self.entries.clear();
        self.bitsets.clear();
        self.subsets.clear();
        self.table.clear();
    }

    /// Returns the place of the subset that adds `relation` to a smaller one, whose two bitsets are
    /// `parent`. `fingerprint` is that of the larger subset.
    fn find_or_add_subset(
        &mut self,
        model: &Model,
        parent: &[u64],
        relation: usize,
        fingerprint: u64,
    ) -> u32 {
        let words = parent.len() / 2;

        // The bitsets are built where they will stay if the subset is new, which saves a buffer.
        let start = self.bitsets.len();
        self.bitsets.extend_from_slice(parent);
        set::insert(&mut self.bitsets[start..], relation);

        let members_at = |offset: usize| self.bitsets[offset..offset + words].iter();
        let is_same = |&known: &u32| members_at(known as usize * 2 * words).eq(members_at(start));
        if let Some(&known) = self.table.find(fingerprint, is_same) {
            self.bitsets.truncate(start);
            return known;
        }

        set::union_with(&mut self.bitsets[start + words..], model.neighbours(relation));
        let added = self.subsets.len() as u32;
        self.subsets.push(Subset { fingerprint, newest_entry: NONE });
        let fingerprint_of = |&known: &u32| self.subsets[known as usize].fingerprint;
        self.table.insert_unique(fingerprint, added, fingerprint_of);
        added
    }

    /// Keeps `entry` unless another of its subset dominates it, and drops those that it dominates,
    /// like `add_path`. Returns how many entries it was compared with.
    fn offer(&mut self, mut entry: Entry) -> usize {
        let subset = &mut self.subsets[entry.subset as usize];
        let mut compared = 0;
        let mut vacant = None;
        let mut place = subset.newest_entry as usize;
        while let Some(other) = self.entries.get_mut(place) {
            compared += 1;
            if other.is_live && other.part.dominates(&entry.part) {
                return compared;
            }
            if entry.part.dominates(&other.part) {
                other.is_live = false;
            }
            if !other.is_live && vacant.is_none() {
                vacant = Some(place);
            }
            place = other.sibling as usize;
        }

        if let Some(place) = vacant {
            entry.sibling = self.entries[place].sibling;
            self.entries[place] = entry;
        } else {
            entry.sibling = subset.newest_entry;
            subset.newest_entry = self.entries.len() as u32;
            self.entries.push(entry);
        }
        compared
    }
}

/// What a search may leave out, and when it must give up.
pub struct Limits {
    /// Prefixes with more energy are dropped.
    pub energy: f64,
    /// The most joins to price.
    pub steps: usize,
    /// The most prefixes of one length.
    pub prefixes: usize,
    /// Whether to try the cross products that could be avoided, too.
    pub cross_products: bool,
}

/// A search gave up because it would take too many steps or too much memory.
pub struct OverLimit;

/// Extends all prefixes, one length at a time. Returns the complete orders that survive, best first.
///
/// `thin` may drop prefixes of each length but the last. It is told how many joins are still to come.
pub fn sweep(
    model: &Model,
    limits: &Limits,
    host: &dyn Host,
    mut thin: impl FnMut(&mut Vec<Entry>, usize),
) -> Result<Vec<Sequence>, OverLimit> {
    let size = model.size();
    let words = set::words_for(size);
    let mut layer = Layer::of_single_relations(model);
    let mut next = Layer::default();
    let mut trail = Vec::new();
    let mut steps = 0;
    let mut next_poll = 0;

    for length in 2..=size {
        let is_complete = length == size;
        for entry in &layer.entries {
            let before = trail.len() as u32;
            trail.push(Footprint { last: entry.last, before: entry.before });
            let parent = entry.subset as usize;
            let bitsets = &layer.bitsets[parent * 2 * words..][..2 * words];
            let (members, reach) = bitsets.split_at(words);

            let mut offer_extension = |relation: usize, part: Part| {
                steps += 1;
                let energy = if is_complete { model.objective(&part) } else { model.energy(&part) };
                if energy <= limits.energy {
                    let fingerprint =
                        layer.subsets[parent].fingerprint ^ set::fingerprint(relation);
                    let subset = next.find_or_add_subset(model, bitsets, relation, fingerprint);
                    let longer = Entry { part, last: relation as u16, before, subset, ..*entry };
                    let compared = next.offer(longer);
                    steps += compared / COMPARISONS_PER_STEP;
                }
            };
            if limits.cross_products {
                for relation in (0..size).filter(|&relation| !members.has(relation)) {
                    if let Some(part) = model.extend(&entry.part, members, relation) {
                        offer_extension(relation, part);
                    }
                }
            } else {
                model.successors(&entry.part, members, reach, offer_extension);
            }

            if steps > limits.steps || next.entries.len() > limits.prefixes {
                return Err(OverLimit);
            }
            if steps >= next_poll {
                host.poll();
                next_poll = steps + STEPS_BETWEEN_POLLS;
            }
        }

        // This breaks the chains of siblings, which nothing follows once a layer is full.
        next.entries.retain(|entry| entry.is_live);
        if !is_complete {
            thin(&mut next.entries, size - length);
        }
        std::mem::swap(&mut layer, &mut next);
        next.clear();
    }

    let mut found: Vec<Sequence> =
        layer.entries.iter().map(|entry| retrace(model, entry, &trail)).collect();
    found.sort_by(Sequence::by_objective);
    Ok(found)
}

/// Reads a complete entry's order from the trail, which leads from its last relation to its first.
fn retrace(model: &Model, entry: &Entry, trail: &[Footprint]) -> Sequence {
    let mut relations = Vec::with_capacity(model.size());
    relations.push(usize::from(entry.last));
    let mut before = entry.before;
    while let Some(footprint) = trail.get(before as usize) {
        relations.push(usize::from(footprint.last));
        before = footprint.before;
    }
    relations.reverse();
    Sequence { relations, objective: model.objective(&entry.part) }
}
