//! Reads `qjoin.force_order`: aliases as in SQL, separated by commas, with sub-joins in parentheses.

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
    let mut reader = Reader { rest: text.trim_ascii() };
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
