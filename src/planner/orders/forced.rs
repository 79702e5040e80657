//! Builds an order that a user has written down. One that does not fit is noted, and the search
//! goes on.

use crate::order_syntax::{Name, WrittenMethod, WrittenOrder};
use crate::pg::nodes::planner::Rel;
use crate::pg::utils::text::{clip_identifier, quote_identifier};
use crate::planner::hedges::set::Hedges;
use crate::planner::inputs::aliases;
use crate::planner::paths::build::{FixedJoin, Guide, build_order};
use crate::planner::paths::joined::{Joined, Member};
use crate::{order_syntax, settings};
use qjoin_core::{Order, set};
use rustc_hash::{FxHashMap, FxHashSet};
use std::ops::Range;

const NAMES_IN_A_NOTE: usize = 5;

/// One of the search's base relations.
struct Relation {
    rel: Rel,
    member: usize,
    written: Name,
    unique: Name,
}

/// The member that each name stands for.
type Matched<'a> = FxHashMap<&'a Name, usize>;

/// The names of a search's base relations.
pub struct Names {
    relations: Vec<Relation>,
    pub members: FxHashMap<Name, usize>,
}

impl Names {
    pub fn new(members: &[Member]) -> Self {
        let root = members[0].rel.root();
        let (mut unique_names, mut relations) = (aliases::unique_names(root), Vec::new());
        for (member, each) in members.iter().enumerate() {
            for rel in each.rel.base_relations() {
                let (written, unique) = (rel.entry().name(), unique_names.remove(&rel.relid()));
                relations.extend(unique.map(|unique| Relation { rel, member, written, unique }));
            }
        }
        let members = relations.iter().map(|each| (each.unique.clone(), each.member)).collect();
        Self { relations, members }
    }

    /// Each base relation by itself.
    pub fn one_by_one(self) -> (Vec<Name>, Vec<Rel>) {
        self.relations.into_iter().map(|own| (own.unique, own.rel)).unzip()
    }

    pub fn count_in(&self, member: usize) -> usize {
        self.relations.iter().filter(|relation| relation.member == member).count()
    }

    pub fn sorted(&self) -> Vec<Name> {
        let mut names: Vec<_> = self.members.keys().cloned().collect();
        names.sort();
        names
    }

    /// The order that names most of the relations and fewest others, and whether it names them all.
    /// Among equals, one that is not `taken` comes first.
    pub fn choose(&self, orders: &[WrittenOrder], taken: &[bool]) -> Option<(usize, bool)> {
        let rank = |(at, written): (usize, &WrittenOrder)| {
            let order = open_sub_joins(&written.order, &self.relations);
            let names: FxHashSet<_> = order.relations().into_iter().collect();
            let known = names.iter().filter(|name| self.members.contains_key(**name)).count();
            (self.relations.len() - known, names.len() - known, taken.get(at) == Some(&true), at)
        };
        let (missing, _, _, at) = orders.iter().enumerate().map(rank).min()?;
        Some((at, missing == 0))
    }

    /// The member that each of the search's names stands for, if `listed` has each exactly once.
    fn matched<'a>(&'a self, listed: &[&'a Name]) -> Result<Matched<'a>, Vec<u8>> {
        let mut distinct = FxHashSet::default();
        if let Some(&repeated) = listed.iter().find(|&&name| !distinct.insert(name)) {
            return Err([b"it repeats ", &list([repeated])[..]].concat());
        }
        if self.relations[0].rel.root().level() > 1
            && listed.iter().any(|name| !self.members.contains_key(*name))
            && let Some(matched) = self.renumbered(listed)
        {
            return Ok(matched);
        }
        let own = self.relations.iter().map(|relation| &relation.unique);
        let missing = list(own.filter(|name| !distinct.contains(name)));
        if !missing.is_empty() {
            return Err([b"it does not name ", &missing[..]].concat());
        }
        Ok(self.members.iter().map(|(name, &member)| (name, member)).collect())
    }

    /// In a subquery, EXPLAIN calls `t` by a name like `t_2` if an outer query has a `t` too. Matches
    /// such names to the relations by the order of their numbers, if they pair up exactly.
    fn renumbered<'a>(&self, names: &[&'a Name]) -> Option<Matched<'a>> {
        let is_written =
            |name: &[u8]| self.relations.iter().any(|relation| relation.written == name);
        let numbered = |&name: &&'a Name| match aliases::split_suffix(name) {
            Some((stem, number)) if !is_written(name) => (stem, number, name),
            _ => (&name[..], 0, name),
        };
        (names.len() == self.relations.len()).then_some(())?;
        let mut names: Vec<_> = names.iter().map(numbered).collect();
        names.sort_unstable();
        let mut relations: Vec<_> = self.relations.iter().collect();
        relations.sort_by_key(|relation| &relation.written);
        let pair = |((stem, _, name), relation): ((&[u8], usize, &'a Name), &Relation)| {
            (stem == relation.written).then_some((name, relation.member))
        };
        names.into_iter().zip(relations).map(pair).collect()
    }
}

/// Applies `qjoin.force_order`.
pub fn join(members: &[Member], hedges: &Hedges, notes: &mut Vec<Vec<u8>>) -> Option<Joined> {
    let orders = order_syntax::parse(&settings::text(&settings::FORCE_ORDER))
        .ok()
        .filter(|all| !all.is_empty())?;
    let names = Names::new(members);
    let (chosen, _) = names.choose(&orders, &[])?;
    follow(members, &names, &orders[chosen], hedges, notes)
        .map_err(|problem| notes.push([b"qjoin.force_order was ignored: ", &problem[..]].concat()))
        .ok()
}

/// Builds the order, or says why not. Names of other relations are passed over with a note, so that
/// one order can cover several searches.
pub fn follow(
    members: &[Member],
    names: &Names,
    written: &WrittenOrder,
    hedges: &Hedges,
    notes: &mut Vec<Vec<u8>>,
) -> Result<Joined, Vec<u8>> {
    let wanted = open_sub_joins(&written.order, &names.relations);
    let listed = wanted.relations();
    let matched = names.matched(&listed)?;
    let order = wanted
        .substitute(&mut |name| matched.get(name).copied().map(Order::Relation))
        .map(|order| order.merge_repeats())
        .filter(|order| order.relations().len() == members.len())
        .ok_or(b"it splits a sub-join that the query fixes, which is illegal")?;

    let as_written = written.order.relations();
    let side = |positions: &Range<usize>| {
        let names = as_written[positions.clone()].iter();
        set::of(members.len(), names.filter_map(|name| matched.get(name).copied()))
    };
    let fix = |WrittenMethod { outer, inner, method }: &WrittenMethod| FixedJoin {
        outer: side(outer),
        inner: side(inner),
        method: *method,
    };
    let fixed: Vec<_> = written.methods.iter().map(fix).collect();

    hedges.before_joins(&Member::rels(members));
    let or_method = if fixed.is_empty() { "" } else { ", or one of its methods is impossible" };
    let joined = build_order(&order, members, Guide::Fixed(&fixed), hedges);
    let joined = joined.ok_or_else(|| format!("the order is illegal for this query{or_method}"))?;

    let strangers = list(listed.iter().copied().filter(|name| !matched.contains_key(name)));
    if !strangers.is_empty() {
        let note = [b"qjoin.force_order also names ", &strangers[..], b", not part of this join"];
        notes.push(note.concat());
    }
    Ok(joined)
}

fn list<'a>(names: impl IntoIterator<Item = &'a Name>) -> Vec<u8> {
    let mut names = names.into_iter();
    let mut shown: Vec<_> =
        names.by_ref().take(NAMES_IN_A_NOTE).map(|name| quote_identifier(name)).collect();
    shown.extend(names.next().map(|_| b"...".to_vec()));
    shown.join(&b", "[..])
}

/// `qjoin.graph` names a sub-join "(b, c)". Quoted like any other name, it still means that.
/// Other names are cut to length, as SQL cuts them.
fn open_sub_joins(wanted: &Order<Name>, relations: &[Relation]) -> Order<Name> {
    wanted.nest(&mut |name| {
        let is_sub_join =
            name.starts_with(b"(") && relations.iter().all(|relation| relation.unique != *name);
        let opened =
            is_sub_join.then(|| Some(order_syntax::parse(name).ok()?.pop()?.order)).flatten();
        opened.unwrap_or_else(|| Order::Relation(clip_identifier(name, "")))
    })
}
