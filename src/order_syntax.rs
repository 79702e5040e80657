//! Reads `qjoin.force_order` and the plan of a pin.
//!
//! Aliases are as in SQL and separated by commas, with sub-joins in parentheses. A method before an
//! item fixes how it joins, as the inner side. Semicolons separate the orders of several searches.
//! An array of names, as `join_order` prints, is an order too.

use crate::pg::nodes::plan::Method;
use crate::pg::utils::guc::Syntax;
use crate::pg::utils::text::{find_bytes, fold_identifier};
use qjoin_core::Order;
use std::ops::Range;

const MAX_DEPTH: usize = 500;
const MAX_BYTES: usize = 1 << 20;
const METHODS: [(&str, Method); 4] = [
    ("hash", Method::Hash),
    ("merge", Method::Merge),
    ("lookup", Method::Lookup),
    ("loop", Method::Loop),
];

/// In the server's encoding.
pub type Name = Vec<u8>;
type Parsed<T> = Result<T, &'static str>;

/// The order of one search.
#[derive(Clone)]
pub struct WrittenOrder {
    pub order: Order<Name>,
    pub methods: Vec<WrittenMethod>,
}

/// The sides are positions in `Order::relations`.
#[derive(Clone)]
pub struct WrittenMethod {
    pub outer: Range<usize>,
    pub inner: Range<usize>,
    pub method: Method,
}

pub fn keyword(method: Method) -> &'static str {
    METHODS.iter().find(|(_, listed)| *listed == method).expect("every method is listed").0
}

pub struct OrderSyntax;

impl Syntax for OrderSyntax {
    fn check(text: &[u8]) -> Result<(), String> {
        parse(text).map(drop).map_err(String::from)
    }
}

/// Empty text has no order.
pub fn parse(text: &[u8]) -> Parsed<Vec<WrittenOrder>> {
    if text.len() > MAX_BYTES {
        return Err("The order is longer than 1 MB.");
    }
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text).trim_ascii();
    if let Some(elements) = text.strip_prefix(b"{") {
        let elements = elements.strip_suffix(b"}").ok_or("An opening brace has no closing one.")?;
        let order = Order::left_deep(array(elements.trim_ascii())?);
        return Ok(Vec::from_iter(order.map(|order| WrittenOrder { order, methods: Vec::new() })));
    }

    let mut orders = Vec::new();
    let mut rest = text;
    while !rest.is_empty() {
        let mut reader = Reader::new(rest);
        let order = reader.list(0)?;
        if reader.accept(b')') {
            return Err("A closing parenthesis has no opening one.");
        }
        if !reader.accept(b';') && !reader.rest.is_empty() {
            return Err(
                "Aliases must be separated by commas. Put an alias with spaces in double quotes.",
            );
        }
        rest = reader.rest;
        orders.push(WrittenOrder { order, methods: reader.methods });
    }
    Ok(orders)
}

/// Reads the inside of `{a,"B c"}`, where names are exact and `\` escapes.
fn array(elements: &[u8]) -> Parsed<Vec<Name>> {
    let mut names = Vec::new();
    let mut reader = Reader::new(elements);
    while !reader.rest.is_empty() {
        if !names.is_empty() && !reader.accept(b',') {
            return Err("The array's elements must be separated by commas.");
        }
        names.push(reader.element()?);
    }
    Ok(names)
}

struct Reader<'a> {
    rest: &'a [u8],
    /// How many aliases have been read.
    count: usize,
    methods: Vec<WrittenMethod>,
}

impl<'a> Reader<'a> {
    fn new(rest: &'a [u8]) -> Self {
        Self { rest, count: 0, methods: Vec::new() }
    }

    fn accept(&mut self, symbol: u8) -> bool {
        self.rest = self.rest.trim_ascii_start();
        self.rest.strip_prefix(&[symbol]).map(|rest| self.rest = rest).is_some()
    }

    fn list(&mut self, depth: usize) -> Parsed<Order<Name>> {
        let start = self.count;
        let mut order = self.item(depth)?;
        while self.accept(b',') {
            let (method, split) = (self.method(), self.count);
            order = order.join(self.item(depth)?);
            let (outer, inner) = (start..split, split..self.count);
            self.methods.extend(method.map(|method| WrittenMethod { outer, inner, method }));
        }
        Ok(order)
    }

    /// A method's word is an alias unless an item follows it.
    fn method(&mut self) -> Option<Method> {
        let (word, rest) = split_word(self.rest.trim_ascii_start());
        let &(_, method) =
            METHODS.iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(word))?;
        rest.trim_ascii_start().first().filter(|next| !b",);".contains(next))?;
        self.rest = rest;
        Some(method)
    }

    fn item(&mut self, depth: usize) -> Parsed<Order<Name>> {
        if !self.accept(b'(') {
            self.count += 1;
            let name = if self.accept(b'"') { self.quoted() } else { self.unquoted() };
            return name.map(Order::Relation);
        }
        if depth == MAX_DEPTH {
            return Err("Parentheses are nested more than 500 deep.");
        }
        let inner = self.list(depth + 1)?;
        self.accept(b')').then_some(inner).ok_or("Expected a comma or a closing parenthesis.")
    }

    fn element(&mut self) -> Parsed<Name> {
        let (is_quoted, mut name) = (self.accept(b'"'), Vec::new());
        let ends: &[u8] = if is_quoted { b"\"" } else { b",\"{}" };
        while let [b'\\', byte, rest @ ..] | [byte, rest @ ..] = self.rest
            && !ends.contains(&self.rest[0])
        {
            name.push(*byte);
            self.rest = rest;
        }
        if !is_quoted {
            name.truncate(name.trim_ascii_end().len());
        } else if !self.accept(b'"') {
            return Err("A double quote is not closed.");
        }
        if name.is_empty() { Err("An alias is missing.") } else { Ok(name) }
    }

    fn quoted(&mut self) -> Parsed<Name> {
        let mut name = Vec::new();
        loop {
            let quote = find_bytes(self.rest, b"\"").ok_or("A double quote is not closed.")?;
            // Two quotes in a row stand for one.
            let is_doubled = self.rest.get(quote + 1) == Some(&b'"');
            name.extend(&self.rest[..quote + usize::from(is_doubled)]);
            self.rest = &self.rest[quote + 1 + usize::from(is_doubled)..];
            if !is_doubled {
                return if name.is_empty() { Err("A quoted alias is empty.") } else { Ok(name) };
            }
        }
    }

    fn unquoted(&mut self) -> Parsed<Name> {
        let name;
        (name, self.rest) = split_word(self.rest);
        if name.is_empty() { Err("An alias is missing.") } else { Ok(fold_identifier(name)) }
    }
}

fn split_word(text: &[u8]) -> (&[u8], &[u8]) {
    let ends_word = |byte: &u8| byte.is_ascii_whitespace() || b",;()\"".contains(byte);
    text.split_at(text.iter().position(ends_word).unwrap_or(text.len()))
}
