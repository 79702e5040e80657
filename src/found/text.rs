//! Takes from a text what stands around its statement, and mends what a log has done to it.

use crate::pg::utils::text::find_bytes;

/// How PostgreSQL 18 shows the rest of a list of constants.
const SQUASHED: &[u8] = b" /*, ... */";

/// Some editors begin a file with this.
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Leaves only the statement. With `lists_are_arrays`, a squashed list comes to take an array.
pub fn tidy(text: &[u8], lists_are_arrays: bool) -> Vec<u8> {
    let text = text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text);
    let text = without_log_prefix(text).unwrap_or(text);
    if lists_are_arrays { with_arrays_for_lists(text) } else { text.to_vec() }
}

/// The statement in a line of the server's log, or `None` if the text is no such line. A line is
/// `LOG:  duration: 5 ms  statement: ...` or `execute name: ...`, with or without its first parts.
fn without_log_prefix(text: &[u8]) -> Option<&[u8]> {
    let mut rest = text.trim_ascii_start();
    if let Some(after_level) = rest.strip_prefix(b"LOG:") {
        rest = after_level.trim_ascii_start();
    }
    if rest.starts_with(b"duration: ") {
        let (_duration, after_duration) = split_once(rest, b" ms")?;
        rest = after_duration.trim_ascii_start();
    }
    let (label, statement) = split_once(rest, b": ")?;
    if is_log_label(label) { Some(statement) } else { None }
}

/// Whether this is `statement` or `execute name`. SQL's own EXECUTE may have a colon in its arguments,
/// so a name must have no space, parenthesis or quote.
fn is_log_label(label: &[u8]) -> bool {
    if let Some(name) = label.strip_prefix(b"execute ") {
        return !name.iter().any(|byte| b" ('".contains(byte));
    }
    label.eq_ignore_ascii_case(b"statement")
}

/// What stands before the first `separator`, and what stands after it.
fn split_once<'a>(text: &'a [u8], separator: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let start = find_bytes(text, separator)?;
    Some((&text[..start], &text[start + separator.len()..]))
}

/// What stands before `word`, if the text ends with that in any case, apart from white space.
fn strip_last_word<'a>(text: &'a [u8], word: &[u8]) -> Option<&'a [u8]> {
    let text = text.trim_ascii_end();
    let start = text.len().checked_sub(word.len())?;
    if text[start..].eq_ignore_ascii_case(word) { Some(&text[..start]) } else { None }
}

/// What stands before `keyword` and `bracket`, if the text ends with those.
fn strip_opening<'a>(text: &'a [u8], keyword: &[u8], bracket: &[u8]) -> Option<&'a [u8]> {
    let before_bracket = strip_last_word(text, bracket)?;
    strip_last_word(before_bracket, keyword)
}

/// Makes the one parameter of each squashed list stand for an array. `IN ($1 /*, ... */)` becomes
/// `= ANY ($1)`, and `ARRAY[$1 /*, ... */]` becomes `$1`. Both keep the statement's key.
fn with_arrays_for_lists(text: &[u8]) -> Vec<u8> {
    let mut result = Vec::new();
    let mut rest = text;
    while let Some((before, after)) = split_once(rest, SQUASHED) {
        let dollar = before.iter().rposition(|&byte| byte == b'$').unwrap_or(before.len());
        let (head, parameter) = before.split_at(dollar);
        rest = after;

        if let Some(before_in) = strip_opening(head, b"IN", b"(") {
            if let Some(before_not) = strip_last_word(before_in, b" NOT") {
                result.extend_from_slice(before_not);
                result.extend_from_slice(b" <> ALL (");
            } else {
                result.extend_from_slice(before_in);
                result.extend_from_slice(b"= ANY (");
            }
        } else if let Some(before_array) = strip_opening(head, b"ARRAY", b"[") {
            result.extend_from_slice(before_array);
            rest = after.trim_ascii_start().strip_prefix(b"]").unwrap_or(after);
        } else {
            result.extend_from_slice(head);
        }
        result.extend_from_slice(parameter);
    }
    result.extend_from_slice(rest);
    result
}

/// PL/pgSQL runs `name := expression`, and the expression of a RETURN or an IF, as a SELECT of it.
/// This gives that SELECT.
pub fn as_select_of_expression(text: &[u8]) -> Vec<u8> {
    let is_in_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"_. \"".contains(byte);
    let expression = match split_once(text, b":=") {
        Some((target, assigned)) if target.iter().all(is_in_name) => assigned,
        _ => text,
    };
    [b"SELECT ", expression].concat()
}
