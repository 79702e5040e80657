//! Reads `qjoin.force_order`: aliases as in SQL, separated by commas, with sub-joins in parentheses,
//! or an array of names as `join_order` prints.

use crate::pg::guc::Syntax;
use crate::pg::text::fold_identifier;
use qjoin_core::order::Order;

const MAX_DEPTH: usize = 500;
const MAX_BYTES: usize = 1 << 20;

type Parsed<T> = Result<T, &'static str>;

pub struct OrderSyntax;

impl Syntax for OrderSyntax {
    fn check(text: &[u8]) -> Parsed<()> {
        parse(text).map(drop)
    }
}

/// `None` for an empty setting.
pub fn parse(text: &[u8]) -> Parsed<Option<Order<Vec<u8>>>> {
    if text.len() > MAX_BYTES {
        return Err("The order is longer than 1 MB.");
    }
    let text = text.trim_ascii();
    if let Some(elements) = text.strip_prefix(b"{") {
        let elements = elements.strip_suffix(b"}").ok_or("An opening brace has no closing one.")?;
        return array(elements.trim_ascii());
    }
    let mut reader = Reader { rest: text };
    if reader.rest.is_empty() {
        return Ok(None);
    }
    let order = reader.list(0)?;
    match reader.rest.first() {
        None => Ok(Some(order)),
        Some(b')') => Err("A closing parenthesis has no opening one."),
        Some(_) => {
            Err("Aliases must be separated by commas. Put an alias with spaces in double quotes.")
        }
    }
}

/// Reads the inside of `{a,"B c"}`, as a `text[]` prints: names are exact, and `\` escapes.
fn array(elements: &[u8]) -> Parsed<Option<Order<Vec<u8>>>> {
    if elements.is_empty() {
        return Ok(None);
    }
    let mut names = Vec::new();
    let mut reader = Reader { rest: elements };
    loop {
        names.push(reader.element()?);
        if !reader.accept(b',') {
            break;
        }
    }
    if !reader.rest.is_empty() {
        return Err("The array's elements must be separated by commas.");
    }
    Ok(Order::left_deep(names))
}

struct Reader<'a> {
    rest: &'a [u8],
}

impl Reader<'_> {
    fn accept(&mut self, symbol: u8) -> bool {
        self.rest = self.rest.trim_ascii_start();
        self.rest.strip_prefix(&[symbol]).map(|rest| self.rest = rest).is_some()
    }

    fn list(&mut self, depth: usize) -> Parsed<Order<Vec<u8>>> {
        let mut order = self.item(depth)?;
        while self.accept(b',') {
            order = order.join(self.item(depth)?);
        }
        Ok(order)
    }

    fn item(&mut self, depth: usize) -> Parsed<Order<Vec<u8>>> {
        if self.accept(b'"') {
            return self.quoted().map(Order::Relation);
        }
        if !self.accept(b'(') {
            return self.unquoted().map(Order::Relation);
        }
        if depth == MAX_DEPTH {
            return Err("Parentheses are nested more than 500 deep.");
        }
        let inner = self.list(depth + 1)?;
        if self.accept(b')') {
            Ok(inner)
        } else {
            Err("Expected a comma or a closing parenthesis.")
        }
    }

    fn element(&mut self) -> Parsed<Vec<u8>> {
        let is_quoted = self.accept(b'"');
        let mut name = Vec::new();
        loop {
            self.rest = match self.rest {
                [b'\\', escaped, rest @ ..] => {
                    name.push(*escaped);
                    rest
                }
                [b'"', rest @ ..] if is_quoted => {
                    self.rest = rest;
                    break;
                }
                [] if is_quoted => return Err("A double quote is not closed."),
                [] | [b',' | b'"' | b'{' | b'}', ..] if !is_quoted => {
                    name.truncate(name.trim_ascii_end().len());
                    break;
                }
                rest => {
                    name.push(rest[0]);
                    &rest[1..]
                }
            };
        }
        if name.is_empty() { Err("An alias is missing.") } else { Ok(name) }
    }

    fn quoted(&mut self) -> Parsed<Vec<u8>> {
        let mut name = Vec::new();
        loop {
            let quote = self
                .rest
                .iter()
                .position(|&byte| byte == b'"')
                .ok_or("A double quote is not closed.")?;
            // Two quotes in a row stand for one.
            let is_doubled = self.rest.get(quote + 1) == Some(&b'"');
            name.extend(&self.rest[..quote + usize::from(is_doubled)]);
            self.rest = &self.rest[quote + 1 + usize::from(is_doubled)..];
            if !is_doubled {
                return if name.is_empty() { Err("A quoted alias is empty.") } else { Ok(name) };
            }
        }
    }

    fn unquoted(&mut self) -> Parsed<Vec<u8>> {
        let ends_name = |byte: &u8| byte.is_ascii_whitespace() || b",()\"".contains(byte);
        let (name, rest) =
            self.rest.split_at(self.rest.iter().position(ends_name).unwrap_or(self.rest.len()));
        self.rest = rest;
        if name.is_empty() { Err("An alias is missing.") } else { Ok(fold_identifier(name)) }
    }
}
