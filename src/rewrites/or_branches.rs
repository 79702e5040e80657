//! `or_branches`: an OR that no index can serve gets a list of keys, with one branch for each arm.
//!
//! ```sql
//! SELECT * FROM reader r JOIN card c ON c.reader = r.id WHERE r.name = 'x' OR c.code = 'x';
//!
//! SELECT * FROM reader r JOIN card c ON c.reader = r.id WHERE (r.name = 'x' OR c.code = 'x')
//!   AND r.id IN (SELECT id FROM reader WHERE name = 'x'
//!                UNION
//!                SELECT r.id FROM reader r, card c WHERE c.reader = r.id AND c.code = 'x');
//! ```
//!
//! **Why it keeps the rows.** It adds a condition, so it cannot add or repeat a row. And every row of
//! the result meets that condition. One table is the *anchor*: the row has a real row of it, whose key
//! is not NULL. Some arm is true for the row. That arm's branch joins only entries of which the row then
//! has real rows, under conditions that are then true for it (see [`Known`]). So those very rows pass the
//! branch, which gives the anchor's key. Leaving a condition out of a branch only gives more keys.
//!
//! If the OR reads nothing but the anchor, its key is unique and each branch has its whole arm, then
//! the new condition also implies the OR, which goes. That matters for `x IN (...) OR ...`, where the
//! planner would charge each lookup of a key for hashing the subquery. Where a snapshot could see two rows
//! with one primary key, the key is `ctid`.

use crate::pg::nodes::parse::{Expr, Query};
use crate::pg::rewrite::build::{self, and, or};
use crate::pg::rewrite::catalog::{Column, default_operators, is_deterministic};
use crate::pg::rewrite::read::Entries;
use crate::rewrites::join_tree::Known;
use crate::rewrites::places::Places;
use crate::rewrites::{copyable, guards, join_tree};
use std::collections::{BTreeMap, VecDeque};

/// A longer OR is not even looked at, so that it costs no time to plan.
const MOST_ARMS: usize = 64;
/// Each branch is a join of its own to plan.
const MOST_BRANCHES: usize = 8;

pub fn has_shape(level: Query) -> bool {
    if level.range_table().len() < 2 && !level.has_sublinks() {
        return false;
    }
    let mut conditions = join_tree::nodes(level).flat_map(join_tree::conditions);
    conditions.any(|condition| grouped_arms(condition).is_some())
}

pub fn apply(level: Query, places: &mut Places) {
    // The joins that this adds would stop at the first of two rows with one key.
    if !places.keys_are_unique {
        return;
    }
    for condition in Known::assuming(level, &[]).conditions {
        let Some(arms) = grouped_arms(condition) else { continue };
        let Some(keys) = best_keys(level, condition, &arms) else { continue };
        if !places.take() {
            continue;
        }
        if keys.imply(level, condition) && !guards::may_guard(places.statement, level, condition) {
            remove_from_where(level, condition);
        }
        level.add_condition(keys.condition(level));
    }
}

/// One condition for each branch, if this is an OR that needs several. Plain arms on the same entries
/// share a branch, since PostgreSQL combines the indexes of one table by itself.
fn grouped_arms(condition: Expr) -> Option<Vec<Expr>> {
    let arms = condition.arms();
    if !(2..=MOST_ARMS).contains(&arms.len()) {
        return None;
    }
    let mut groups = Vec::new();
    let mut plain_arms: BTreeMap<Entries, Vec<Expr>> = BTreeMap::new();
    for arm in arms {
        let entries = arm.entries_read();
        if entries.is_empty() {
            return None;
        }
        if arm.has_sublink() {
            groups.push(arm);
        } else {
            plain_arms.entry(entries).or_default().push(arm);
        }
    }
    groups.extend(plain_arms.values().map(|arms| or(arms)));
    (2..=MOST_BRANCHES).contains(&groups.len()).then_some(groups)
}

/// A condition that may stand in a branch.
struct Usable {
    condition: Expr,
    entries: Entries,
    /// It is the condition as written, and not a weaker one.
    is_exact: bool,
}

/// What a branch for one arm may be made of.
struct Arm {
    /// From the arm itself. There is at least one.
    own: Vec<Usable>,
    /// Whether those say all that the arm says.
    is_whole: bool,
    /// The level's other conditions that are true wherever the arm is.
    others: Vec<Usable>,
}

impl Arm {
    fn new(level: Query, whole_or: Expr, arm: Expr) -> Option<Self> {
        let conjuncts = arm.conjuncts();
        let known = Known::assuming(level, &conjuncts);
        let mut allowed = known.present;
        allowed.retain(|&relid| {
            let entry = level.entry(relid);
            copyable::entry(entry) && !entry.subquery().is_some_and(Query::is_correlated)
        });
        let usable = |&written: &Expr| {
            let entries = written.entries_read();
            if entries.is_empty() || !entries.is_subset(&allowed) || written.reads_outer_levels() {
                return None;
            }
            let weaker_arms: Option<Vec<Expr>> =
                written.arms().into_iter().map(copyable::implied_condition).collect();
            let weaker_arms = weaker_arms?;
            let is_exact = weaker_arms == written.arms();
            Some(Usable { condition: or(&weaker_arms), entries, is_exact })
        };

        let own: Vec<Usable> = conjuncts.iter().filter_map(usable).collect();
        if own.is_empty() {
            return None;
        }
        let is_whole = own.len() == conjuncts.len() && own.iter().all(|part| part.is_exact);
        // A subquery would be run once more for each branch.
        let is_other = |&&other: &&Expr| {
            other != whole_or && !conjuncts.contains(&other) && !other.has_sublink()
        };
        let others = known.conditions.iter().filter(is_other).filter_map(usable).collect();
        Some(Self { own, is_whole, others })
    }

    /// The anchor, the entries that the arm reads, and those on the shortest ways between them.
    /// `None` if no join conditions lead there.
    fn entries_from(&self, anchor: usize) -> Option<Entries> {
        let mut reached_from = BTreeMap::from([(anchor, anchor)]);
        let mut unseen = VecDeque::from([anchor]);
        while let Some(relid) = unseen.pop_front() {
            let joins = self.others.iter().chain(&self.own).map(|usable| &usable.entries);
            for pair in joins.filter(|entries| entries.len() == 2 && entries.contains(&relid)) {
                for &next in pair {
                    reached_from.entry(next).or_insert_with(|| {
                        unseen.push_back(next);
                        relid
                    });
                }
            }
        }
        let mut entries = Entries::from([anchor]);
        for &read in self.own.iter().flat_map(|usable| &usable.entries) {
            let mut relid = read;
            while entries.insert(relid) {
                relid = *reached_from.get(&relid)?;
            }
        }
        Some(entries)
    }
}

struct Branch {
    entries: Entries,
    conditions: Vec<Expr>,
}

/// The list of keys for one OR.
struct Keys {
    anchor: usize,
    /// Without one, rows are named by their `ctid`.
    primary_key: Option<Vec<Column>>,
    branches: Vec<Branch>,
    has_whole_arms: bool,
}

/// Takes as the anchor the table that needs the fewest joins, and among equals one with a primary key.
fn best_keys(level: Query, whole_or: Expr, arms: &[Expr]) -> Option<Keys> {
    let arms: Vec<Arm> =
        arms.iter().map(|&arm| Arm::new(level, whole_or, arm)).collect::<Option<_>>()?;
    let anchors = join_tree::preserved_entries(level.join_tree().node());
    let choices = anchors.into_iter().filter_map(|anchor| Keys::new(level, anchor, &arms));
    choices.min_by_key(|keys| {
        let size: usize = keys.branches.iter().map(|branch| branch.entries.len()).sum();
        (size, keys.primary_key.is_none())
    })
}

impl Keys {
    fn new(level: Query, anchor: usize, arms: &[Arm]) -> Option<Self> {
        let table = level.entry(anchor);
        if !table.is_stored_table() {
            return None;
        }
        let mut branches = Vec::new();
        for arm in arms {
            let entries = arm.entries_from(anchor)?;
            let all = arm.own.iter().chain(&arm.others);
            let within = all.filter(|usable| usable.entries.is_subset(&entries));
            let conditions = within.map(|usable| usable.condition).collect();
            branches.push(Branch { entries, conditions });
        }
        let is_comparable = |column: &Column| {
            copyable::is_plain_equality(default_operators(column.type_id).equal)
                && is_deterministic(column.collation)
        };
        let primary_key = table.primary_key().filter(|key| key.iter().all(is_comparable));
        let has_whole_arms = arms.iter().all(|arm| arm.is_whole);
        Some(Self { anchor, primary_key, branches, has_whole_arms })
    }

    /// Whether the OR is true for every row that has one of these keys, if those are unique.
    fn imply(&self, level: Query, whole_or: Expr) -> bool {
        level.entry(self.anchor).is_single_table()
            && self.has_whole_arms
            && whole_or.entries_read() == Entries::from([self.anchor])
    }

    /// `key IN (branch UNION branch ...)`. UNION ALL would do, but the planner takes any such list for
    /// 200 different keys, however long it is.
    fn condition(&self, level: Query) -> Expr {
        let columns = self.primary_key.as_deref().unwrap_or(&[Column::CTID]);
        let key: Vec<Expr> =
            columns.iter().map(|&column| build::column(self.anchor, column)).collect();
        let select =
            |branch: &Branch| level.subquery_over(&branch.entries, &branch.conditions, &key);
        let branches: Vec<Query> = self.branches.iter().map(select).collect();
        build::is_in(&key, build::union(&branches))
    }
}

/// An OR in an ON clause stays where it is, which does no harm.
fn remove_from_where(level: Query, condition: Expr) {
    let top = level.join_tree().node();
    let mut conditions = join_tree::conditions(top);
    conditions.retain(|&other| other != condition);
    top.set_condition(and(&conditions));
}
