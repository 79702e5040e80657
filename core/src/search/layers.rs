//! Dynamic programming over connected subsets, one size at a time. Exact and beam search share it.
//!
//! A subset keeps every prefix that no other dominates. One is not enough, because PostgreSQL's
//! row estimates depend on the order and a dearer prefix may lead to cheaper joins later.

use super::prefix::Sequence;
use crate::host::Host;
use crate::model::{Model, Part};
use crate::set::{self, Members};
use hashbrown::HashTable;

const NONE: u32 = u32::MAX;
const STEPS_BETWEEN_POLLS: usize = 2048;

#[derive(Clone, Copy)]
pub struct Entry {
    pub part: Part,
    pub first: u16,
    last: u16,
    /// The trail entry of the prefix without `last`.
    before: u32,
    subset: u32,
    /// The next entry of the same subset.
    sibling: u32,
    is_live: bool,
}

/// The prefixes of one length.
#[derive(Default)]
struct Layer {
    entries: Vec<Entry>,
    /// For each subset: its members, then their neighbours.
    bitsets: Vec<u64>,
    /// For each subset: its fingerprint and its newest entry.
    subsets: Vec<(u64, u32)>,
    table: HashTable<u32>,
}

impl Layer {
    fn clear(&mut self) {
        self.entries.clear();
        self.bitsets.clear();
        self.subsets.clear();
        self.table.clear();
    }

    /// Finds or adds the subset that is `parent` (members, then neighbours) and `relation`.
    fn subset(&mut self, model: &Model, parent: &[u64], fingerprint: u64, relation: usize) -> u32 {
        let Self { bitsets, subsets, table, .. } = self;
        let (words, start) = (parent.len() / 2, bitsets.len());
        bitsets.extend_from_slice(parent);
        set::insert(&mut bitsets[start..], relation);
        let members = |at: usize| bitsets[at..at + words].iter();
        let same = |&known: &u32| members(known as usize * 2 * words).eq(members(start));
        if let Some(&known) = table.find(fingerprint, same) {
            bitsets.truncate(start);
            return known;
        }
        set::union_with(&mut bitsets[start + words..], model.neighbours(relation));
        let added = subsets.len() as u32;
        subsets.push((fingerprint, NONE));
        table.insert_unique(fingerprint, added, |&known| subsets[known as usize].0);
        added
    }

    /// Keeps `entry` unless it is dominated. Returns how many entries it was compared with.
    fn offer(&mut self, mut entry: Entry) -> usize {
        let newest = &mut self.subsets[entry.subset as usize].1;
        let (mut at, mut vacant, mut compared) = (*newest, None, 0);
        while let Some(other) = self.entries.get_mut(at as usize) {
            compared += 1;
            if other.is_live && other.part.dominates(&entry.part) {
                return compared;
            }
            other.is_live &= !entry.part.dominates(&other.part);
            vacant = vacant.or((!other.is_live).then_some(at as usize));
            at = other.sibling;
        }
        if let Some(at) = vacant {
            self.entries[at] = Entry { sibling: self.entries[at].sibling, ..entry };
        } else {
            entry.sibling = std::mem::replace(newest, self.entries.len() as u32);
            self.entries.push(entry);
        }
        compared
    }
}

pub struct Limits {
    /// Prefixes with more energy are dropped.
    pub energy: f64,
    /// The most joins to price.
    pub steps: usize,
    /// The most prefixes of one length.
    pub prefixes: usize,
    pub cross_products: bool,
}

pub struct OverLimit;

/// Returns the complete orders that survive, best first. `thin` may drop prefixes of each length.
pub fn sweep(
    model: &Model,
    limits: &Limits,
    host: &dyn Host,
    mut thin: impl FnMut(&mut Vec<Entry>, usize),
) -> Result<Vec<Sequence>, OverLimit> {
    let size = model.size();
    let words = size.div_ceil(64);
    let (mut layer, mut next) = (Layer::default(), Layer::default());
    let mut trail: Vec<(u32, u16)> = Vec::new();
    let nothing = vec![0; 2 * words];
    for relation in 0..size {
        let subset = layer.subset(model, &nothing, set::fingerprint(relation), relation);
        let (part, first) = (*model.start(relation), relation as u16);
        layer.offer(Entry {
            part,
            first,
            last: first,
            before: NONE,
            subset,
            sibling: NONE,
            is_live: true,
        });
    }
    let (mut steps, mut next_poll) = (0, 0);
    for length in 2..=size {
        for entry in &layer.entries {
            let before = trail.len() as u32;
            trail.push((entry.before, entry.last));
            let bitsets = &layer.bitsets[entry.subset as usize * 2 * words..][..2 * words];
            let (members, reach) = bitsets.split_at(words);
            let mut visit = |relation: usize, part: Part| {
                steps += 1;
                let energy =
                    if length == size { model.objective(&part) } else { model.energy(&part) };
                if energy <= limits.energy {
                    let fingerprint =
                        layer.subsets[entry.subset as usize].0 ^ set::fingerprint(relation);
                    let subset = next.subset(model, bitsets, fingerprint, relation);
                    // Comparing with many siblings is work too.
                    steps +=
                        next.offer(Entry { part, last: relation as u16, before, subset, ..*entry })
                            / 32;
                }
            };
            if limits.cross_products {
                let outside = (0..size).filter(|&relation| !members.has(relation));
                let joined =
                    outside.filter_map(|r| Some((r, model.extend(&entry.part, members, r)?)));
                joined.for_each(|(relation, part)| visit(relation, part));
            } else {
                model.successors(&entry.part, members, reach, visit);
            }
            if steps > limits.steps || next.entries.len() > limits.prefixes {
                return Err(OverLimit);
            }
            if steps >= next_poll {
                host.poll();
                next_poll = steps + STEPS_BETWEEN_POLLS;
            }
        }
        next.entries.retain(|entry| entry.is_live);
        if length < size {
            thin(&mut next.entries, size - length);
        }
        std::mem::swap(&mut layer, &mut next);
        next.clear();
    }
    let mut found: Vec<_> =
        layer.entries.iter().map(|entry| retrace(model, entry, &trail)).collect();
    found.sort_by(|a, b| a.objective.total_cmp(&b.objective));
    Ok(found)
}

fn retrace(model: &Model, entry: &Entry, trail: &[(u32, u16)]) -> Sequence {
    let steps = std::iter::successors(Some((entry.before, entry.last)), |&(before, _)| {
        trail.get(before as usize).copied()
    });
    let mut relations: Vec<usize> = steps.map(|(_, relation)| relation.into()).collect();
    relations.reverse();
    Sequence { relations, objective: model.objective(&entry.part) }
}
