//! Applies `qjoin.force_order`. An order that does not fit is noted, and the search goes on.

use crate::order_syntax;
use crate::pg::nodes::Root;
use crate::pg::text::{clip_identifier, quote_identifier};
use crate::planner::inputs::aliases;
use crate::planner::paths::build::{Guide, build};
use crate::planner::paths::dag::Dag;
use crate::planner::paths::joined::{Joined, Member};
use crate::settings;
use qjoin_core::order::Order;
use rustc_hash::{FxHashMap, FxHashSet};

type Name = Vec<u8>;

const NAMES_IN_A_NOTE: usize = 5;

/// One of the search's base relations.
struct Relation {
    member: usize,
    written: Name,
    unique: Name,
}

pub fn join(root: Root, members: &[Member], notes: &mut Vec<Vec<u8>>) -> Option<Joined> {
    let wanted = order_syntax::parse(&settings::force_order()).ok()??;
    let built = resolve(root, members, &wanted, notes).and_then(|order| {
        let mut dag = Dag::new(members.len());
        dag.add(&order);
        let rels: Vec<_> = members.iter().map(|member| member.rel).collect();
        let rel = build(root, &mut dag, &rels, Guide::Fixed(&[]))
            .ok_or(b"the order is illegal for this query")?;
        Ok(Joined { rel, members: members.to_vec(), dag, candidates: 1, solved: None })
    });
    built
        .map_err(|problem| notes.push([b"qjoin.force_order was ignored: ", &problem[..]].concat()))
        .ok()
}

/// The order over the search's members. Names of other relations are passed over, so that one
/// setting can cover several searches.
fn resolve(
    root: Root,
    members: &[Member],
    wanted: &Order<Name>,
    notes: &mut Vec<Vec<u8>>,
) -> Result<Order, Vec<u8>> {
    let mut unique_names = aliases::unique_names(root);
    let mut relations = Vec::new();
    for (member, each) in members.iter().enumerate() {
        let named = each
            .rel
            .relids()
            .iter()
            .filter_map(|relid| Some((relid, unique_names.remove(&relid)?)));
        relations.extend(named.map(|(relid, unique)| Relation {
            member,
            written: root.entry(relid).name(),
            unique,
        }));
    }
    let wanted = open_sub_joins(wanted, &relations);
    let names = wanted.relations();
    let mut distinct = FxHashSet::default();
    if let Some(&repeated) = names.iter().find(|&&name| !distinct.insert(name)) {
        return Err([b"it repeats ", &list([repeated])[..]].concat());
    }
    let mut matched: FxHashMap<&Name, usize> =
        relations.iter().map(|relation| (&relation.unique, relation.member)).collect();
    if root.level() > 1 && names.iter().any(|name| !matched.contains_key(name)) {
        matched = match_renumbered(&names, &relations).unwrap_or(matched);
    }
    let strangers = list(names.iter().copied().filter(|name| !matched.contains_key(name)));
    let missing = list(
        relations
            .iter()
            .map(|relation| &relation.unique)
            .filter(|name| matched.contains_key(name) && !distinct.contains(name)),
    );
    if matched.keys().any(|name| !distinct.contains(name)) {
        return Err([b"it does not name ", &missing[..]].concat());
    }
    let order = wanted.substitute(&mut |name| matched.get(name).copied().map(Order::Relation));
    let order = order
        .map(|order| merge_members(&order))
        .filter(|order| order.relations().len() == members.len());
    let order = order.ok_or(b"it splits a sub-join that the query fixes, which is illegal")?;
    if !strangers.is_empty() {
        notes.push(
            [b"qjoin.force_order also names ", &strangers[..], b", not part of this join"].concat(),
        );
    }
    Ok(order)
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
        let opened = is_sub_join.then(|| order_syntax::parse(name).ok().flatten()).flatten();
        opened.unwrap_or_else(|| Order::Relation(clip_identifier(name, "")))
    })
}

/// In a subquery, EXPLAIN calls `t` by a name like `t_2` if an outer query has a `t` too. Matches
/// such names to the relations by the order of their numbers, if they pair up exactly.
fn match_renumbered<'a>(
    names: &[&'a Name],
    relations: &[Relation],
) -> Option<FxHashMap<&'a Name, usize>> {
    let is_written = |name: &[u8]| relations.iter().any(|relation| relation.written == name);
    let numbered = |&name: &&'a Name| match aliases::split_suffix(name) {
        Some((stem, number)) if !is_written(name) => (stem, number, name),
        _ => (&name[..], 0, name),
    };
    (names.len() == relations.len()).then_some(())?;
    let mut names: Vec<_> = names.iter().map(numbered).collect();
    names.sort_unstable();
    let mut relations: Vec<_> = relations.iter().collect();
    relations.sort_by_key(|relation| &relation.written);
    let pair = |((stem, _, name), relation): ((&[u8], usize, &'a Name), &Relation)| {
        (stem == relation.written).then_some((name, relation.member))
    };
    names.into_iter().zip(relations).map(pair).collect()
}

/// Merges neighbouring mentions of one member, which are the relations of an earlier search.
fn merge_members(order: &Order) -> Order {
    let Order::Joins(items) = order else { return order.clone() };
    let mut merged: Vec<_> = items.iter().map(merge_members).collect();
    merged.dedup();
    Order::join_all(merged).expect("a join has items")
}
