//! Parses a text in which `$1` may stand wherever a constant did.

use super::text::as_select_of_expression;
use crate::pg::executor::attempt::{self, Ended};
use crate::pg::nodes::Expr;
use crate::pg::nodes::wrapper::{List, Wrap};
use crate::pg::parser::{only_statement, with_positions_in};
use crate::pg::utils::text::c_string;
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, Oid, ParamRef};
use qjoin_core::{Error, Result};
use std::ffi::{CStr, CString};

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

/// Returns the text that the tree's locations refer to.
pub fn parse(text: CString) -> Result<(CString, RawQuery)> {
    let as_expression = c_string(&as_select_of_expression(text.to_bytes()));
    // No application puts a whole statement in parentheses, but `RETURN (SELECT ...)` does.
    let in_parentheses = text.to_bytes().trim_ascii_start().starts_with(b"(");
    let is_one_value = |(_, parsed): &(_, Parsed)| !in_parentheses || parsed.is_plain_select();
    let expression = || {
        Parsed::new(&as_expression)
            .map(|parsed| (as_expression.clone(), parsed))
            .filter(is_one_value)
    };
    let statement = || Parsed::new(&text).map(|parsed| (text.clone(), parsed));
    let found = if in_parentheses {
        expression().or_else(statement)
    } else {
        statement().or_else(|| expression().filter(|(_, parsed)| parsed.has_subquery()))
    };
    // SAFETY: the text is live. This raises its syntax error.
    let fail = || with_positions_in(&text, || unsafe { pg_sys::pg_parse_query(text.as_ptr()) });
    let (text, parsed) = found
        .unwrap_or_else(|| (text.clone(), Parsed { statements: fail(), literals: Vec::new() }));

    // SAFETY: the list holds raw statements, and each cast follows the node's tag.
    unsafe {
        let (tree, named_types, cursor_options) =
            unwrapped(Expr::wrap((*only_statement(parsed.statements)?).stmt))?;
        let nodes = tree.raw_nodes();
        for constant in nodes.iter().filter(|node| node.tag() == T_A_Const) {
            let location = (*constant.as_ptr().cast::<pg_sys::A_Const>()).location;
            if let Some(&(_, number)) = parsed.literals.iter().find(|literal| literal.0 == location)
            {
                constant.as_ptr().cast::<ParamRef>().write(ParamRef {
                    type_: T_ParamRef,
                    number,
                    location,
                });
            }
        }
        nodes
            .iter()
            .filter(|node| node.tag() == T_SelectStmt)
            .for_each(|select| share_targets(&*select.as_ptr().cast()));
        let numbers = nodes
            .iter()
            .filter(|node| node.tag() == T_ParamRef)
            .map(|node| (*node.as_ptr().cast::<ParamRef>()).number);
        let last_parameter = (numbers.max().unwrap_or(0).max(0) as usize).max(named_types.len());
        if last_parameter > usize::from(u16::MAX) {
            return Err(Error::invalid("query", "it has more than 65535 parameters"));
        }
        Ok((text, RawQuery { tree, named_types, cursor_options, last_parameter }))
    }
}

struct Parsed {
    statements: *mut pg_sys::List,
    /// The places where an empty string stands in for a parameter, and its number.
    literals: Vec<(i32, i32)>,
}

impl Parsed {
    /// Only a literal may follow a type's name, as in `date $1`, or stand in `EXTRACT($1 FROM ...)`.
    fn new(text: &CStr) -> Option<Self> {
        let (mut text, mut literals) = (text.to_bytes().to_vec(), Vec::new());
        loop {
            let current = c_string(&text);
            // SAFETY: the text is live, and the tree keeps no pointer to it.
            let failure = match attempt::discarding(None, || unsafe {
                pg_sys::pg_parse_query(current.as_ptr())
            }) {
                Ok(statements) => return Some(Self { statements, literals }),
                Err(Ended::Failed(failure)) => failure,
                Err(Ended::Stopped) => continue,
            };
            // SAFETY: it reads at most the given length.
            let at = unsafe {
                pg_sys::pg_mbcharcliplen(
                    current.as_ptr(),
                    text.len() as i32,
                    failure.position()? - 1,
                )
            };
            let rest = &mut text[at as usize..];
            let digits =
                rest.strip_prefix(b"$")?.iter().take_while(|byte| byte.is_ascii_digit()).count();
            literals.push((at, str::from_utf8(&rest[1..=digits]).ok()?.parse().ok()?));
            rest[..=digits].fill(b' ');
            rest[..2].fill(b'\'');
        }
    }

    fn first(&self) -> Option<Expr> {
        // SAFETY: the list holds raw statements.
        unsafe {
            List::<Expr>::wrap(self.statements)
                .next()
                .map(|raw| Expr::wrap((*raw.as_ptr().cast::<pg_sys::RawStmt>()).stmt))
        }
    }

    /// Whether it has nothing but its values.
    fn is_plain_select(&self) -> bool {
        // SAFETY: it begins with SELECT.
        let select =
            self.first().map(|first| unsafe { &*first.as_ptr().cast::<pg_sys::SelectStmt>() });
        select.is_some_and(|own| {
            own.larg.is_null() && own.sortClause.is_null() && own.limitCount.is_null()
        })
    }

    fn has_subquery(&self) -> bool {
        self.is_plain_select()
            && self
                .first()
                .is_some_and(|first| first.raw_nodes().iter().any(|node| node.tag() == T_SubLink))
    }
}

/// The query inside EXPLAIN, PREPARE and their like, any types that they name, and a cursor's options.
unsafe fn unwrapped(mut node: Expr) -> Result<(Expr, Vec<Oid>, Option<i32>)> {
    let (mut types, mut options) = (Vec::new(), None);
    // SAFETY: each cast follows the node's tag.
    unsafe {
        loop {
            let inner = match node.tag() {
                T_SelectStmt => {
                    (*node.as_ptr().cast::<pg_sys::SelectStmt>()).intoClause = std::ptr::null_mut();
                    return Ok((node, types, options));
                }
                T_InsertStmt | T_UpdateStmt | T_DeleteStmt | T_MergeStmt => {
                    return Ok((node, types, options));
                }
                T_ExplainStmt => (*node.as_ptr().cast::<pg_sys::ExplainStmt>()).query,
                T_CreateTableAsStmt => (*node.as_ptr().cast::<pg_sys::CreateTableAsStmt>()).query,
                T_DeclareCursorStmt => {
                    let cursor = &*node.as_ptr().cast::<pg_sys::DeclareCursorStmt>();
                    options = Some(cursor.options);
                    cursor.query
                }
                T_CopyStmt => (*node.as_ptr().cast::<pg_sys::CopyStmt>()).query,
                T_PrepareStmt => {
                    let prepare = &*node.as_ptr().cast::<pg_sys::PrepareStmt>();
                    let names = List::<Expr>::wrap(prepare.argtypes);
                    types = names
                        .map(|name| {
                            pg_sys::typenameTypeId(std::ptr::null_mut(), name.as_ptr().cast())
                        })
                        .collect();
                    prepare.query
                }
                T_ExecuteStmt => {
                    return Err(Error::invalid(
                        "query",
                        "pass the text of the PREPARE in place of its EXECUTE",
                    ));
                }
                _ => std::ptr::null_mut(),
            };
            let problem = "expected SELECT, INSERT, UPDATE, DELETE or MERGE";
            node = Option::wrap(inner).ok_or_else(|| Error::invalid("query", problem))?;
        }
    }
}

/// Where GROUP BY, ORDER BY or DISTINCT ON repeats an output expression, pg_stat_statements shows
/// parameters in the output and leaves the constants in the repeat. This gives both the parameters.
unsafe fn share_targets(select: &pg_sys::SelectStmt) {
    // SAFETY: the lists hold raw nodes, or a null for plain DISTINCT. A parameter is smaller than a constant.
    unsafe {
        let adapt = |repeat: Expr, target: Expr| {
            for (own, other) in repeat.raw_nodes().into_iter().zip(target.raw_nodes()) {
                if (own.tag(), other.tag()) == (T_A_Const, T_ParamRef) {
                    own.as_ptr().cast::<ParamRef>().write(*other.as_ptr().cast());
                }
            }
            pg_sys::equal(repeat.as_ptr().cast(), target.as_ptr().cast())
        };
        let lists = [select.groupClause, select.sortClause, select.distinctClause];
        for item in lists.into_iter().flat_map(|list| List::<Option<Expr>>::wrap(list)).flatten() {
            let repeat = if item.tag() == T_SortBy {
                Expr::wrap((*item.as_ptr().cast::<pg_sys::SortBy>()).node)
            } else {
                item
            };
            let mut targets = List::<Expr>::wrap(select.targetList)
                .map(|own| Expr::wrap((*own.as_ptr().cast::<pg_sys::ResTarget>()).val));
            // A constant on its own is a column's position.
            if repeat.tag() != T_A_Const
                && let Some(target) = targets.find(|&target| {
                    adapt(Expr::wrap(pg_sys::copyObjectImpl(repeat.as_ptr().cast())), target)
                })
            {
                adapt(repeat, target);
            }
        }
    }
}
