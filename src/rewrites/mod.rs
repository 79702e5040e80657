//! Brings joins that the SQL hides into the search, by giving a statement another form with the same rows.
//!
//! Each rewrite is one file, which begins with an example and with the argument for why it keeps the
//! rows, and one line of [`REWRITES`]. It only says what is legal. [`choice`] says what is worth it.

pub mod choice;
mod copyable;
mod distinct_join;
mod first_rows;
mod guards;
mod join_tree;
mod key_pushdown;
mod not_in;
mod or_branches;
mod places;
mod policies;
mod rescans;
mod risk;
mod tie;

use crate::pg::nodes::parse::{Cte, Expr, Query, RangeEntry, View};
use crate::pg::rewrite::snapshot::Lifetime;
use crate::pg::utils::guc::Syntax;
use crate::settings;
use pgrx::pg_sys::{CTEMaterialize, CmdType};
use places::{Place, Places};

struct Rewrite {
    name: &'static str,
    /// A quick look at one query level, which is true wherever the rewrite may be legal.
    has_shape: fn(Query) -> bool,
    /// Changes one query level, at each place where that is legal.
    apply: fn(Query, &mut Places),
    /// Whether it has a form under which a row that has changed concurrently is checked as before.
    allows_rechecks: bool,
}

/// They are applied in this order. `distinct_join` can leave an OR of subqueries for `or_branches`.
const REWRITES: [Rewrite; 4] = [
    Rewrite {
        name: "distinct_join",
        has_shape: distinct_join::has_shape,
        apply: distinct_join::apply,
        allows_rechecks: false,
    },
    Rewrite {
        name: "or_branches",
        has_shape: or_branches::has_shape,
        apply: or_branches::apply,
        allows_rechecks: false,
    },
    Rewrite {
        name: "not_in",
        has_shape: not_in::has_shape,
        apply: not_in::apply,
        allows_rechecks: true,
    },
    Rewrite {
        name: "key_pushdown",
        has_shape: key_pushdown::has_shape,
        apply: key_pushdown::apply,
        allows_rechecks: false,
    },
];

/// The syntax of `qjoin.disabled_rewrites`: names that are separated by commas, or `all`.
pub struct RewriteNames;

impl Syntax for RewriteNames {
    fn check(text: &[u8]) -> Result<(), String> {
        for word in words(text) {
            if !REWRITES.iter().any(|rewrite| rewrite.is_meant_by(word)) {
                let word = word.escape_ascii();
                let known = REWRITES.map(|rewrite| rewrite.name).join(", ");
                return Err(format!(
                    "There is no rewrite \"{word}\". Name some of {known}, or all."
                ));
            }
        }
        Ok(())
    }
}

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(|word| !word.is_empty())
}

impl Rewrite {
    fn is_meant_by(&self, word: &[u8]) -> bool {
        word.eq_ignore_ascii_case(b"all") || word.eq_ignore_ascii_case(self.name.as_bytes())
    }

    fn is_enabled(&self) -> bool {
        !words(&settings::text(&settings::DISABLED_REWRITES)).any(|word| self.is_meant_by(word))
    }
}

/// A statement's query levels, each before those inside it. Recursive CTEs are left out, since where
/// they may mention themselves is restricted.
fn levels(statement: Query) -> Vec<Query> {
    let mut levels = vec![statement];
    let mut next = 0;
    while let Some(&level) = levels.get(next) {
        levels.extend(level.range_table().filter_map(RangeEntry::subquery));
        levels.extend(
            level.ctes().filter(|cte| !cte.is_recursive() && !is_unread(*cte)).map(Cte::query),
        );
        if level.has_sublinks() {
            let mut expressions = vec![level.join_tree().node()];
            expressions.extend(level.targets().map(|target| target.expr()));
            expressions.extend(level.having());
            for node in expressions.into_iter().flat_map(|expr| expr.tree(Expr::children)) {
                if let View::Query(subquery) = node.view() {
                    levels.push(subquery);
                }
            }
        }
        next += 1;
    }
    levels
}

/// The quick look that every statement gets. If it is false, no rewrite is legal.
pub fn has_shape(statement: Query) -> bool {
    let levels = levels(statement);
    let fits = |rewrite: &Rewrite| levels.iter().copied().any(rewrite.has_shape);
    REWRITES.iter().any(|rewrite| fits(rewrite) && rewrite.is_enabled())
}

/// Whether a statement changes or locks rows that it has found. Under READ COMMITTED, the executor then
/// checks a row again if another session has changed it meanwhile.
pub fn rechecks_rows(statement: Query) -> bool {
    statement.node().tree(Expr::parts).any(|node| {
        let View::Query(level) = node.view() else { return false };
        let only_adds = matches!(level.command(), CmdType::CMD_SELECT | CmdType::CMD_INSERT);
        !only_adds || !level.row_marks().is_empty()
    })
}

/// Whether a written value has a subquery, and also something that may not be repeated. Such a value is left
/// out when the statement is checked, but the rewrites would enter its subquery.
fn has_unchecked_level(statement: Query) -> bool {
    if statement.only_reads() {
        return false;
    }
    let targets = levels(statement).into_iter().flat_map(Query::targets);
    let mut values = targets.map(|target| target.expr());
    values.any(|value| value.has_sublink() && value.obstacle_to_repeating().is_some())
}

/// A rewritten copy of a statement.
struct Form {
    query: Query,
    places: Vec<Place>,
    skipped: Vec<Place>,
}

impl Form {
    /// Rewrites every place where that is legal, but for those that are skipped. `None` if that leaves
    /// the statement as it is, or if there are more than `most_places`.
    fn new(
        statement: Query,
        skipped: &[Place],
        first_rows: &[i64],
        rows_are_rechecked: bool,
        lifetime: Lifetime,
        most_places: usize,
    ) -> Option<Self> {
        let runs_once = lifetime != Lifetime::Cached;
        if has_unchecked_level(statement) || !policies::cannot_fail(statement, runs_once) {
            return None;
        }
        let query = statement.copy();
        if !rows_are_rechecked {
            inline_ctes(query);
        }
        let mut places =
            Places::new(query, lifetime, skipped, first_rows, rows_are_rechecked, most_places);
        for rewrite in &REWRITES {
            if !rewrite.is_enabled() || (rows_are_rechecked && !rewrite.allows_rechecks) {
                continue;
            }
            places.begin(rewrite.name);
            // Inner levels come first, so that a copy of one has been rewritten too.
            for level in levels(query).into_iter().rev() {
                if (rewrite.has_shape)(level) {
                    (rewrite.apply)(level, &mut places);
                }
            }
        }
        if places.used.is_empty() || places.are_too_many() {
            return None;
        }
        Some(Self { query, places: places.used, skipped: skipped.to_vec() })
    }

    /// The names of its rewrites, as EXPLAIN shows them.
    fn names(&self) -> String {
        let mut names: Vec<&str> = self.places.iter().map(|place| place.rewrite).collect();
        names.dedup();
        names.join(", ")
    }
}

/// Inlines the CTEs that the planner would inline, so that the rewrites see them as subqueries.
fn inline_ctes(statement: Query) {
    for level in levels(statement).into_iter().rev() {
        if level.has_recursive_cte() {
            continue;
        }
        let ctes: Vec<Cte> = level.ctes().collect();
        for cte in ctes {
            if is_inlined_by_planner(cte) {
                level.inline_cte(cte);
            }
        }
    }
}

/// Whether the planner passes over a CTE, as it does once that has been inlined.
fn is_unread(cte: Cte) -> bool {
    cte.references() == 0 && cte.query().command() == CmdType::CMD_SELECT
}

fn is_inlined_by_planner(cte: Cte) -> bool {
    let is_wanted = match cte.materialized() {
        CTEMaterialize::CTEMaterializeDefault => cte.references() == 1,
        CTEMaterialize::CTEMaterializeNever => cte.references() > 0,
        _ => false,
    };
    let body = cte.query();
    is_wanted && body.command() == CmdType::CMD_SELECT && !body.node().is_volatile()
}
