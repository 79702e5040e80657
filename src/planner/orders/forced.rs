//! Builds an order that is written down, in `qjoin.force_order` or in a pin.
//!
//! A written order names base relations, and has to be matched to the members of a search. One that does not fit
//! is no error. The reason is noted for EXPLAIN, and the search goes on.

use crate::order_syntax::{Name, WrittenOrder};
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

/// A note lists at most this many names, so that it stays about a line long.
const NAMES_IN_A_NOTE: usize = 5;

/// One of the search's base relations.
struct Relation {
    rel: Rel,
    /// The position of the member that holds it.
    member: usize,
    /// Its alias or table name, as the query has it.
    written: Name,
    /// The same, with a number after it if an earlier relation of the query level has that name too.
    unique: Name,
}

/// The member that each name in a written order stands for.
type Matched<'a> = FxHashMap<&'a Name, usize>;

/// The names of a search's base relations.
pub struct Names {
    relations: Vec<Relation>,
    /// For each relation's unique name, the position of the member that holds it.
    pub members: FxHashMap<Name, usize>,
}

/// How well one of several written orders fits a search. The fields are compared in turn, and less is better.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Fit {
    /// How many of the search's relations the order does not name.
    pub missing: usize,
    /// How many other names it has.
    strangers: usize,
    /// An earlier search has taken it.
    is_taken: bool,
    /// Its position among the written orders.
    pub position: usize,
}

/// A name like `t_2`, taken apart. These sort by stem, and then by number.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Numbered<'a> {
    stem: &'a [u8],
    /// 0 for a name without a number.
    number: usize,
    name: &'a Name,
}

impl Names {
    pub fn new(members: &[Member]) -> Self {
        let root = members[0].rel.root();
        let mut unique_names = aliases::unique_names(root);
        let mut relations = Vec::new();
        for (position, member) in members.iter().enumerate() {
            for rel in member.rel.base_relations() {
                let written = rel.entry().name();
                if let Some(unique) = unique_names.remove(&rel.relid()) {
                    relations.push(Relation { rel, member: position, written, unique });
                }
            }
        }
        let by_name = relations.iter().map(|relation| (relation.unique.clone(), relation.member));
        Self { members: by_name.collect(), relations }
    }

    /// The unique names and the base relations, as two lists in the same order.
    pub fn one_by_one(self) -> (Vec<Name>, Vec<Rel>) {
        self.relations.into_iter().map(|relation| (relation.unique, relation.rel)).unzip()
    }

    /// How many base relations a member holds.
    pub fn count_in(&self, member: usize) -> usize {
        self.relations.iter().filter(|relation| relation.member == member).count()
    }

    /// The unique names in sorted order, which is the search's signature.
    pub fn sorted(&self) -> Vec<Name> {
        let mut names: Vec<_> = self.members.keys().cloned().collect();
        names.sort();
        names
    }

    /// Finds the one of `orders` that fits this search best. `None` only if there are none.
    ///
    /// `taken` says for each order whether an earlier search has taken it. It may be empty if none has.
    pub fn best_fit(&self, orders: &[WrittenOrder], taken: &[bool]) -> Option<Fit> {
        let fits = orders.iter().enumerate().map(|(position, written)| {
            let order = self.open_sub_joins(&written.order);
            let listed: FxHashSet<_> = order.relations().into_iter().collect();
            let known = listed.iter().filter(|&&name| self.members.contains_key(name)).count();
            Fit {
                missing: self.relations.len() - known,
                strangers: listed.len() - known,
                is_taken: taken.get(position) == Some(&true),
                position,
            }
        });
        fits.min()
    }

    /// Brings the names in a written order to the form that the search's names have.
    ///
    /// `qjoin.graph` names a sub-join "(b, c)". Quoted like any other name, it still means that sub-join, unless a
    /// relation really has that name. Other names are cut to length, as SQL cuts them.
    fn open_sub_joins(&self, written: &Order<Name>) -> Order<Name> {
        written.nest(&mut |name| {
            if name.starts_with(b"(")
                && !self.members.contains_key(name)
                && let Ok(mut parsed) = order_syntax::parse(name)
                && let Some(sub_join) = parsed.pop()
            {
                return sub_join.order;
            }
            Order::Relation(clip_identifier(name, ""))
        })
    }

    /// Matches the names that an order lists to the members. Each relation must be listed exactly once, or the
    /// result is the reason for EXPLAIN. Names of other relations are allowed, and are left out of the result.
    fn matched<'a>(&'a self, listed: &[&'a Name]) -> Result<Matched<'a>, Vec<u8>> {
        let mut seen = FxHashSet::default();
        for &name in listed {
            let is_new = seen.insert(name);
            if !is_new {
                return Err([b"it repeats ", list([name]).as_slice()].concat());
            }
        }

        let is_subquery = self.relations[0].rel.root().level() > 1;
        if is_subquery
            && listed.iter().any(|&name| !self.members.contains_key(name))
            && let Some(matched) = self.renumbered(listed)
        {
            return Ok(matched);
        }

        let unique_names = self.relations.iter().map(|relation| &relation.unique);
        let missing = list(unique_names.filter(|name| !seen.contains(name)));
        if !missing.is_empty() {
            return Err([b"it does not name ", missing.as_slice()].concat());
        }
        Ok(self.members.iter().map(|(name, &member)| (name, member)).collect())
    }

    /// In a subquery, EXPLAIN calls `t` by a name like `t_2` if an outer query has a `t` too. This matches
    /// such names to the relations by the order of their numbers, if they pair up exactly.
    fn renumbered<'a>(&self, listed: &[&'a Name]) -> Option<Matched<'a>> {
        if listed.len() != self.relations.len() {
            return None;
        }
        let mut names: Vec<_> = listed.iter().map(|name| self.numbered(name)).collect();
        names.sort_unstable();
        // This sort is stable, so relations of one name stay in their order.
        let mut relations: Vec<_> = self.relations.iter().collect();
        relations.sort_by_key(|relation| &relation.written);

        let mut matched = Matched::default();
        for (numbered, relation) in names.into_iter().zip(relations) {
            if numbered.stem != relation.written {
                return None;
            }
            matched.insert(numbered.name, relation.member);
        }
        Some(matched)
    }

    /// Takes the number off a name, unless the query itself calls a relation by the whole name.
    fn numbered<'a>(&self, name: &'a Name) -> Numbered<'a> {
        if let Some((stem, number)) = aliases::split_suffix(name)
            && !self.relations.iter().any(|relation| relation.written == *name)
        {
            return Numbered { stem, number, name };
        }
        Numbered { stem: name, number: 0, name }
    }
}

/// Joins `members` as `qjoin.force_order` says. Returns `None` if that is not set, or if it does not fit, in which
/// case `notes` gains the reason.
pub fn join(members: &[Member], hedges: &Hedges, notes: &mut Vec<Vec<u8>>) -> Option<Joined> {
    let setting = settings::text(&settings::FORCE_ORDER);
    let orders = order_syntax::parse(&setting).ok()?;
    if orders.is_empty() {
        return None;
    }
    let names = Names::new(members);
    let fit = names.best_fit(&orders, &[])?;
    match follow(members, &names, &orders[fit.position], hedges, notes) {
        Ok(joined) => Some(joined),
        Err(reason) => {
            notes.push([b"qjoin.force_order was ignored: ", reason.as_slice()].concat());
            None
        }
    }
}

/// Joins `members`, whose names are `names`, in the written order, or says why not.
///
/// Names of other relations are passed over with a note, so that one order can cover several searches.
pub fn follow(
    members: &[Member],
    names: &Names,
    written: &WrittenOrder,
    hedges: &Hedges,
    notes: &mut Vec<Vec<u8>>,
) -> Result<Joined, Vec<u8>> {
    let wanted = names.open_sub_joins(&written.order);
    let listed = wanted.relations();
    let matched = names.matched(&listed)?;
    let Some(order) = order_of_members(&wanted, &matched, members.len()) else {
        return Err(b"it splits a sub-join that the query fixes, which is illegal".to_vec());
    };
    let fixed = fixed_joins(written, &matched, members.len());

    hedges.before_joins(&Member::rels(members));
    let Some(joined) = build_order(&order, members, Guide::Fixed(&fixed), hedges) else {
        let mut reason = b"the order is illegal for this query".to_vec();
        if !fixed.is_empty() {
            reason.extend_from_slice(b", or one of its methods is impossible");
        }
        return Err(reason);
    };

    let strangers = list(listed.iter().copied().filter(|name| !matched.contains_key(name)));
    if !strangers.is_empty() {
        let note = [b"qjoin.force_order also names ", &strangers[..], b", not part of this join"];
        notes.push(note.concat());
    }
    Ok(joined)
}

/// Turns an order of names into one of members. `None` if it does not keep the relations of each member together.
fn order_of_members(wanted: &Order<Name>, matched: &Matched, member_count: usize) -> Option<Order> {
    let mut member_of = |name: &Name| matched.get(name).copied().map(Order::Relation);
    let order = wanted.substitute(&mut member_of)?.merge_repeats();
    if order.relations().len() == member_count { Some(order) } else { None }
}

/// The joins for which the written order gives a method, with their sides as sets of members.
fn fixed_joins(written: &WrittenOrder, matched: &Matched, member_count: usize) -> Vec<FixedJoin> {
    // A method has its sides as positions among the names as they were written.
    let written_names = written.order.relations();
    let members_at = |positions: &Range<usize>| {
        let names = written_names[positions.clone()].iter();
        set::of(member_count, names.filter_map(|name| matched.get(name).copied()))
    };
    let mut fixed = Vec::new();
    for join in &written.methods {
        let outer = members_at(&join.outer);
        let inner = members_at(&join.inner);
        fixed.push(FixedJoin { outer, inner, method: join.method });
    }
    fixed
}

/// Lists the first few of `names` for a note. The text is empty if there are none.
fn list<'a>(names: impl IntoIterator<Item = &'a Name>) -> Vec<u8> {
    let mut shown = Vec::new();
    for name in names {
        if shown.len() == NAMES_IN_A_NOTE {
            shown.push(b"...".to_vec());
            break;
        }
        shown.push(quote_identifier(name));
    }
    shown.join(b", ".as_slice())
}
