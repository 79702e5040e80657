//! Parses a text in which `$1` may stand wherever a constant did.

use crate::found::text::as_select_of_expression;
use crate::pg::executor::attempt;
use crate::pg::executor::attempt::Ended;
use crate::pg::nodes::parse::{Expr, RawStmt, ResTarget, SelectStmt, View};
use crate::pg::nodes::wrapper::List;
use crate::pg::parser::{is_plannable, last_parameter};
use crate::pg::parser::{not_plannable, only_statement, parse_query, with_positions_in};
use crate::pg::utils::text::c_string;
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, Oid};
use qjoin_core::{Error, Result};
use std::ffi::{CStr, CString};
use std::ptr::null_mut;

pub struct RawQuery {
    /// A SELECT, INSERT, UPDATE, DELETE or MERGE.
    pub tree: Expr,
    /// From `PREPARE name (types) AS`.
    pub named_types: Vec<Oid>,
    /// From `DECLARE name CURSOR FOR`.
    pub cursor_options: Option<i32>,
    /// The highest number of a parameter.
    pub last_parameter: usize,
}

pub fn parse(text: CString) -> Parsed {
    let expression = || Parsed::new(&c_string(&as_select_of_expression(text.to_bytes())));
    // No application puts a whole statement in parentheses, but `RETURN (SELECT ...)` does.
    let found = if text.to_bytes().trim_ascii_start().starts_with(b"(") {
        expression().filter(Parsed::is_plain_select).or_else(|| Parsed::new(&text))
    } else {
        Parsed::new(&text).or_else(|| expression().filter(Parsed::has_subquery))
    };
    // This raises the text's syntax error.
    let fail = || with_positions_in(&text, || parse_query(&text));
    found.unwrap_or_else(|| Parsed { text: text.clone(), statements: fail(), literals: Vec::new() })
}

pub struct Parsed {
    /// The text that the tree's locations refer to.
    pub text: CString,
    statements: List<RawStmt>,
    /// The places where an empty string stands in for a parameter, and its number.
    literals: Vec<(i32, i32)>,
}

impl Parsed {
    /// Only a literal may follow a type's name, as in `date $1`, or stand in `EXTRACT($1 FROM ...)`.
    fn new(given: &CStr) -> Option<Self> {
        let (mut text, mut literals) = (given.to_bytes().to_vec(), Vec::new());
        loop {
            let current = c_string(&text);
            let characters = match attempt::discarding(None, || parse_query(&current)) {
                Ok(statements) => return Some(Self { text: given.into(), statements, literals }),
                Err(Ended::Failed(failure)) => failure.position()? - 1,
                Err(Ended::Stopped) => continue,
            };
            // SAFETY: it reads at most the given length.
            let at = unsafe {
                pg_sys::pg_mbcharcliplen(current.as_ptr(), text.len() as i32, characters)
            };
            let rest = &mut text[at as usize..];
            let digits =
                rest.strip_prefix(b"$")?.iter().take_while(|byte| byte.is_ascii_digit()).count();
            literals.push((at, str::from_utf8(&rest[1..=digits]).ok()?.parse().ok()?));
            rest[..=digits].fill(b' ');
            rest[..2].fill(b'\'');
        }
    }

    /// Whether it has nothing but its values.
    fn is_plain_select(&self) -> bool {
        let first = self.statements.clone().next().map(|first| first.stmt().view());
        matches!(first, Some(View::SelectStmt(own))
            if own.larg().is_none() && own.order().is_empty() && own.limit().is_none())
    }

    fn has_subquery(&self) -> bool {
        let mut nodes =
            self.statements.clone().take(1).flat_map(|own| own.stmt().tree(Expr::raw_children));
        self.is_plain_select() && nodes.any(|node| node.tag() == T_SubLink)
    }

    /// Its one query, with a parameter wherever the text had one.
    pub fn query(&self) -> Result<RawQuery> {
        let mut query = unwrapped(only_statement(self.statements.clone())?.stmt())?;
        let nodes: Vec<_> = query.tree.tree(Expr::raw_children).collect();
        for &(location, number) in &self.literals {
            let constants =
                nodes.iter().filter(|node| node.tag() == T_A_Const && node.location() == location);
            constants.for_each(|&constant| make_parameter(constant, number, location));
        }
        query.last_parameter = last_parameter(query.tree)?.max(query.named_types.len());
        for node in nodes {
            if let View::SelectStmt(select) = node.view() {
                share_targets(select);
            }
        }
        Ok(query)
    }
}

fn make_parameter(constant: Expr, number: i32, location: i32) {
    assert!(constant.tag() == T_A_Const, "only a constant has the room");
    let parameter = pg_sys::ParamRef { type_: T_ParamRef, number, location };
    // SAFETY: a parameter is smaller than a constant, and no wrapper stands for a constant alone.
    unsafe { constant.as_ptr().cast::<pg_sys::ParamRef>().write(parameter) }
}

/// The query inside EXPLAIN, PREPARE and their like.
fn unwrapped(mut tree: Expr) -> Result<RawQuery> {
    let (mut named_types, mut cursor_options) = (Vec::new(), None);
    while !is_plannable(tree) {
        tree = match tree.view() {
            View::ExplainStmt(explain) => explain.query(),
            View::CreateTableAs(create) => create.query(),
            View::CopyStmt(copy) if let Some(query) = copy.query() => query,
            View::DeclareCursor(cursor) => {
                cursor_options = Some(cursor.options());
                cursor.query()
            }
            View::PrepareStmt(prepare) => {
                // SAFETY: the list holds the names of types.
                let find = |name: Expr| unsafe {
                    pg_sys::typenameTypeId(null_mut(), name.as_ptr().cast())
                };
                named_types = prepare.argtypes().map(find).collect();
                prepare.query()
            }
            View::ExecuteStmt(_) => {
                let advice = "pass the text of the PREPARE in place of its EXECUTE";
                return Err(Error::invalid("query", advice));
            }
            _ => return Err(not_plannable()),
        };
    }
    if let View::SelectStmt(select) = tree.view() {
        // SAFETY: the node is live.
        unsafe { (*select.as_ptr()).intoClause = null_mut() };
    }
    Ok(RawQuery { tree, named_types, cursor_options, last_parameter: 0 })
}

/// Where GROUP BY, ORDER BY or DISTINCT ON repeats an output expression, pg_stat_statements shows
/// parameters in the output and leaves the constants in the repeat. This gives both the parameters.
fn share_targets(select: SelectStmt) {
    let adapt = |repeat: Expr, target: Expr| {
        for (own, other) in repeat.tree(Expr::raw_children).zip(target.tree(Expr::raw_children)) {
            if let (T_A_Const, View::ParamRef(parameter)) = (own.tag(), other.view()) {
                make_parameter(own, parameter.number(), other.location());
            }
        }
        // SAFETY: both nodes are live.
        unsafe { pg_sys::equal(repeat.as_ptr().cast(), target.as_ptr().cast()) }
    };
    for item in select.grouping().chain(select.order()).chain(select.distinct()).flatten() {
        let repeat = if let View::SortBy(sort) = item.view() { sort.key() } else { item };
        let fits = |&target: &Expr| adapt(repeat.copy(), target);
        // A constant on its own is a column's position.
        if repeat.tag() != T_A_Const
            && let Some(target) = select.targets().map(ResTarget::val).find(fits)
        {
            adapt(repeat, target);
        }
    }
}
