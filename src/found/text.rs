//! Takes from a text what stands around its statement.

use crate::pg::utils::text::find_bytes;

/// How PostgreSQL 18 shows the rest of a list of constants.
const SQUASHED: &[u8] = b" /*, ... */";

pub fn tidy(text: &[u8], lists_are_arrays: bool) -> Vec<u8> {
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    let text = without_log_prefix(text).unwrap_or(text);
    if lists_are_arrays { with_arrays_for_lists(text) } else { text.to_vec() }
}

/// For `LOG:  duration: 5 ms  statement: ...` and `execute name: ...`, with or without their first parts.
fn without_log_prefix(text: &[u8]) -> Option<&[u8]> {
    let mut rest = text.trim_ascii_start();
    rest = rest.strip_prefix(b"LOG:").unwrap_or(rest).trim_ascii_start();
    if rest.starts_with(b"duration: ") {
        rest = rest[find_bytes(rest, b" ms")? + 3..].trim_ascii_start();
    }
    let label = &rest[..find_bytes(rest, b": ")?];
    let is_name = |name: &[u8]| !name.iter().any(|byte| b" ('".contains(byte));
    let is_label = label.eq_ignore_ascii_case(b"statement")
        || label.strip_prefix(b"execute ").is_some_and(is_name);
    is_label.then(|| &rest[label.len() + 2..])
}

fn strip_word<'a>(text: &'a [u8], word: &[u8]) -> Option<&'a [u8]> {
    let text = text.trim_ascii_end();
    let (rest, end) = text.split_at(text.len().checked_sub(word.len())?);
    end.eq_ignore_ascii_case(word).then_some(rest)
}

/// `IN ($1 /*, ... */)` becomes `= ANY ($1)`, and `ARRAY[$1 /*, ... */]` becomes `($1)`. Both keep the key.
fn with_arrays_for_lists(mut rest: &[u8]) -> Vec<u8> {
    let mut result = Vec::new();
    while let Some(at) = find_bytes(rest, SQUASHED) {
        let (before, after) = (&rest[..at], &rest[at + SQUASHED.len()..]);
        let (head, parameter) =
            before.split_at(before.iter().rposition(|&byte| byte == b'$').unwrap_or(at));
        let tested = strip_word(head, b"(").and_then(|head| strip_word(head, b"IN"));
        let array = strip_word(head, b"[").and_then(|head| strip_word(head, b"ARRAY"));
        let (head, opening, after): (_, &[u8], _) = match (tested, array) {
            (Some(head), _) => match strip_word(head, b" NOT") {
                Some(head) => (head, b" <> ALL (", after),
                None => (head, b"= ANY (", after),
            },
            (_, Some(head)) => {
                (head, b"", after.trim_ascii_start().strip_prefix(b"]").unwrap_or(after))
            }
            _ => (head, b"", after),
        };
        result.extend([head, opening, parameter].concat());
        rest = after;
    }
    [&result, rest].concat()
}

/// PL/pgSQL runs `name := expression`, and the expression of a RETURN or an IF, as a SELECT of it.
pub fn as_select_of_expression(text: &[u8]) -> Vec<u8> {
    let is_in_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"_. \"".contains(byte);
    let assigned = find_bytes(text, b":=").filter(|&at| text[..at].iter().all(is_in_name));
    [b"SELECT ", &text[assigned.map_or(0, |at| at + 2)..]].concat()
}
