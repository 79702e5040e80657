//! Parses a text in which `$1` may stand wherever a constant did.
//!
//! pg_stat_statements puts a parameter in the place of each constant, even where the grammar allows none. And
//! for PL/pgSQL it shows a bare expression, which is no statement at all.

use crate::found::text::as_select_of_expression;
use crate::pg::executor::attempt;
use crate::pg::executor::attempt::Ended;
use crate::pg::nodes::parse::{Expr, RawStmt, SelectStmt, View};
use crate::pg::nodes::wrapper::List;
use crate::pg::parser::{is_plannable, last_parameter};
use crate::pg::parser::{not_plannable, only_statement, parse_query, with_positions_in};
use crate::pg::utils::text::c_string;
use pgrx::pg_sys::NodeTag::{T_A_Const, T_ParamRef, T_SubLink};
use pgrx::pg_sys::{self, Oid};
use qjoin_core::{Error, Result};
use std::ffi::{CStr, CString};
use std::ptr::null_mut;

/// A query that has been parsed, but not analysed.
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

/// Parses the text as a statement, or as an expression of PL/pgSQL's. If it is neither, this raises the syntax
/// error that it has as a statement.
pub fn parse(text: CString) -> Parsed {
    if let Some(parsed) = parse_either_way(&text) {
        return parsed;
    }
    let statements = with_positions_in(&text, || parse_query(&text));
    Parsed { text, statements, stand_ins: Vec::new() }
}

fn parse_either_way(text: &CStr) -> Option<Parsed> {
    // No application puts a whole statement in parentheses, but `RETURN (SELECT ...)` does.
    if text.to_bytes().trim_ascii_start().starts_with(b"(") {
        return parse_expression(text).or_else(|| Parsed::new(text));
    }
    if let Some(statement) = Parsed::new(text) {
        return Some(statement);
    }
    // An expression without a subquery has no join, and is more likely a misspelt statement.
    parse_expression(text).filter(Parsed::has_subquery)
}

/// Parses an expression as the SELECT that PL/pgSQL runs for it.
fn parse_expression(text: &CStr) -> Option<Parsed> {
    let select = c_string(&as_select_of_expression(text.to_bytes()));
    Parsed::new(&select).filter(Parsed::is_plain_select)
}

/// A text, and the parser's tree for it.
pub struct Parsed {
    /// The text that the tree's locations refer to.
    pub text: CString,
    statements: List<RawStmt>,
    stand_ins: Vec<StandIn>,
}

/// An empty string that the parser was given in the place of a parameter.
struct StandIn {
    /// Its offset in the text, in bytes.
    location: i32,
    /// The parameter's number.
    number: i32,
}

impl Parsed {
    /// `None` if the text has a syntax error, other than at a parameter.
    ///
    /// Only a literal may follow a type's name, as in `date $1`, or stand in `EXTRACT($1 FROM ...)`. So each
    /// parameter at which the parser stops is replaced by an empty string, and the text is parsed again.
    fn new(given: &CStr) -> Option<Self> {
        let mut text = given.to_bytes().to_vec();
        let mut stand_ins = Vec::new();
        loop {
            let current = c_string(&text);
            let failure = match attempt::discarding(None, || parse_query(&current)) {
                Ok(statements) => return Some(Self { text: given.into(), statements, stand_ins }),
                Err(Ended::Failed(failure)) => failure,
                Err(Ended::Stopped) => continue,
            };
            // An error's position counts characters, from 1.
            let characters_before = failure.position()? - 1;
            // SAFETY: it reads at most the given length.
            let location = unsafe {
                pg_sys::pg_mbcharcliplen(current.as_ptr(), text.len() as i32, characters_before)
            };
            let number = replace_parameter(&mut text[location as usize..])?;
            stand_ins.push(StandIn { location, number });
        }
    }

    fn first_statement(&self) -> Option<Expr> {
        self.statements.clone().next().map(RawStmt::stmt)
    }

    /// Whether it is a SELECT without a set operation, ORDER BY or LIMIT.
    fn is_plain_select(&self) -> bool {
        let Some(View::SelectStmt(select)) = self.first_statement().map(Expr::view) else {
            return false;
        };
        select.larg().is_none() && select.order().is_empty() && select.limit().is_none()
    }

    fn has_subquery(&self) -> bool {
        let Some(statement) = self.first_statement() else {
            return false;
        };
        statement.tree(Expr::raw_children).any(|node| node.tag() == T_SubLink)
    }

    /// Its one query, with a parameter wherever the text had one.
    pub fn query(&self) -> Result<RawQuery> {
        let statement = only_statement(self.statements.clone())?;
        let mut query = unwrapped(statement.stmt())?;
        let nodes: Vec<_> = query.tree.tree(Expr::raw_children).collect();
        for &StandIn { location, number } in &self.stand_ins {
            for &node in &nodes {
                if node.tag() == T_A_Const && node.location() == location {
                    make_parameter(node, number, location);
                }
            }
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

/// If the text begins with a parameter, overwrites it with an empty string and returns its number. The string is
/// padded with spaces, so that all that follows keeps its location.
fn replace_parameter(text: &mut [u8]) -> Option<i32> {
    let after_dollar = text.strip_prefix(b"$")?;
    let digit_count = after_dollar.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let digits = str::from_utf8(&after_dollar[..digit_count]).ok()?;
    let number = digits.parse().ok()?;
    text[..=digit_count].fill(b' ');
    text[..2].copy_from_slice(b"''");
    Some(number)
}

/// Turns a constant into a parameter in place, so that no node that points to it has to change.
fn make_parameter(constant: Expr, number: i32, location: i32) {
    assert!(constant.tag() == T_A_Const, "only a constant has the room");
    let parameter = pg_sys::ParamRef { type_: T_ParamRef, number, location };
    // SAFETY: a parameter is smaller than a constant, and no wrapper stands for a constant alone.
    unsafe { constant.as_ptr().cast::<pg_sys::ParamRef>().write(parameter) }
}

/// The query inside EXPLAIN, PREPARE and their like.
fn unwrapped(mut tree: Expr) -> Result<RawQuery> {
    let mut named_types = Vec::new();
    let mut cursor_options = None;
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
                named_types = prepare.argtypes().map(find_type).collect();
                prepare.query()
            }
            View::ExecuteStmt(_) => {
                let advice = "pass the text of the PREPARE in place of its EXECUTE";
                return Err(Error::invalid("query", advice));
            }
            _ => return Err(not_plannable()),
        };
    }
    // SELECT INTO would be analysed as CREATE TABLE AS.
    if let View::SelectStmt(select) = tree.view() {
        // SAFETY: the node is live.
        unsafe { (*select.as_ptr()).intoClause = null_mut() };
    }
    Ok(RawQuery { tree, named_types, cursor_options, last_parameter: 0 })
}

/// Looks up one of the types that a PREPARE lists. It raises an error if there is no such type.
fn find_type(name: Expr) -> Oid {
    // SAFETY: the node is a `TypeName`, as the grammar has it.
    unsafe { pg_sys::typenameTypeId(null_mut(), name.as_ptr().cast()) }
}

/// Where GROUP BY, ORDER BY or DISTINCT ON repeats an output expression, pg_stat_statements shows
/// parameters in the output and leaves the constants in the repeat. This gives both the parameters.
fn share_targets(select: SelectStmt) {
    for item in select.grouping().chain(select.order()).chain(select.distinct()).flatten() {
        let repeat = match item.view() {
            View::SortBy(sort) => sort.key(),
            _ => item,
        };
        // A constant on its own is a column's position.
        if repeat.tag() == T_A_Const {
            continue;
        }
        for target in select.targets() {
            if is_repeat_of(repeat, target.val()) {
                copy_parameters(repeat, target.val());
                break;
            }
        }
    }
}

/// Whether the two expressions are the same, except that `repeat` may have constants where `target` has
/// parameters.
fn is_repeat_of(repeat: Expr, target: Expr) -> bool {
    let copy = repeat.copy();
    copy_parameters(copy, target);
    // SAFETY: both nodes are live.
    unsafe { pg_sys::equal(copy.as_ptr().cast(), target.as_ptr().cast()) }
}

/// Walks both trees in step, and turns each constant of `repeat` into the parameter that `target` has there.
fn copy_parameters(repeat: Expr, target: Expr) {
    let pairs = repeat.tree(Expr::raw_children).zip(target.tree(Expr::raw_children));
    for (repeat_node, target_node) in pairs {
        if repeat_node.tag() == T_A_Const
            && let View::ParamRef(parameter) = target_node.view()
        {
            make_parameter(repeat_node, parameter.number(), target_node.location());
        }
    }
}
