//! Reads `qjoin.force_order` and the plan of a pin.
//!
//! ```text
//! sale, customer, hash (product, lookup brand); line, "Order"
//! ```
//!
//! Aliases are as in SQL and separated by commas, with sub-joins in parentheses. A method before an
//! item fixes how it joins, as the inner side. Semicolons separate the orders of several searches.
//! An array of names, as `join_order` prints, is an order too.

use crate::pg::nodes::plan::Method;
use crate::pg::utils::guc::Syntax;
use crate::pg::utils::text::{find_bytes, fold_identifier};
use qjoin_core::Order;
use std::ops::Range;

/// The reader recurses for each pair of parentheses, so this bounds its use of the stack.
const MAX_DEPTH: usize = 500;
const MAX_BYTES: usize = 1 << 20;
/// Some editors put it at the start of a file in UTF-8.
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
const METHODS: [Method; 4] = [Method::Hash, Method::Merge, Method::Lookup, Method::Loop];

const MISSING_ALIAS: &str = "An alias is missing.";
const UNCLOSED_QUOTE: &str = "A double quote is not closed.";

/// An alias, in the server's encoding.
pub type Name = Vec<u8>;

/// An error is a sentence for the detail of a message.
type Parsed<T> = Result<T, &'static str>;

/// The order of one search.
#[derive(Clone)]
pub struct WrittenOrder {
    pub order: Order<Name>,
    pub methods: Vec<WrittenMethod>,
}

/// The method that is written for one join. Its sides are positions in `Order::relations`.
#[derive(Clone)]
pub struct WrittenMethod {
    pub outer: Range<usize>,
    pub inner: Range<usize>,
    pub method: Method,
}

/// The word that stands for a method in an order.
pub fn keyword(method: Method) -> &'static str {
    match method {
        Method::Hash => "hash",
        Method::Merge => "merge",
        Method::Lookup => "lookup",
        Method::Loop => "loop",
    }
}

/// Lets a setting refuse text that is no order.
pub struct OrderSyntax;

impl Syntax for OrderSyntax {
    fn check(text: &[u8]) -> Result<(), String> {
        parse(text)?;
        Ok(())
    }
}

/// Reads the orders in a text. Empty text has none. Whether the aliases exist is not checked here.
pub fn parse(text: &[u8]) -> Parsed<Vec<WrittenOrder>> {
    if text.len() > MAX_BYTES {
        return Err("The order is longer than 1 MB.");
    }
    let text = text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text);
    let text = text.trim_ascii();

    let Some(after_brace) = text.strip_prefix(b"{") else {
        return parse_lists(text);
    };
    let Some(elements) = after_brace.strip_suffix(b"}") else {
        return Err("An opening brace has no closing one.");
    };
    let names = parse_array(elements.trim_ascii())?;
    match Order::left_deep(names) {
        Some(order) => Ok(vec![WrittenOrder { order, methods: Vec::new() }]),
        None => Ok(Vec::new()),
    }
}

/// Reads orders that are separated by semicolons.
fn parse_lists(mut text: &[u8]) -> Parsed<Vec<WrittenOrder>> {
    let mut orders = Vec::new();
    while !text.is_empty() {
        let mut reader = Reader::new(text);
        let order = reader.list(0)?;
        if reader.accept(b')') {
            return Err("A closing parenthesis has no opening one.");
        }
        let is_ended = reader.accept(b';') || reader.rest.is_empty();
        if !is_ended {
            return Err(
                "Aliases must be separated by commas. Put an alias with spaces in double quotes.",
            );
        }
        text = reader.rest;
        orders.push(WrittenOrder { order, methods: reader.methods });
    }
    Ok(orders)
}

/// Reads the inside of an array such as `{a,"B c"}`.
fn parse_array(elements: &[u8]) -> Parsed<Vec<Name>> {
    let mut names = Vec::new();
    let mut reader = Reader::new(elements);
    while !reader.rest.is_empty() {
        if !names.is_empty() && !reader.accept(b',') {
            return Err("The array's elements must be separated by commas.");
        }
        names.push(reader.array_element()?);
    }
    Ok(names)
}

/// Reads one order by recursive descent.
struct Reader<'a> {
    /// The text that has not been read yet.
    rest: &'a [u8],
    aliases_read: usize,
    methods: Vec<WrittenMethod>,
}

impl<'a> Reader<'a> {
    fn new(text: &'a [u8]) -> Self {
        Self { rest: text, aliases_read: 0, methods: Vec::new() }
    }

    /// Skips white space, and then the symbol if it comes next. Returns whether it does.
    fn accept(&mut self, symbol: u8) -> bool {
        self.rest = self.rest.trim_ascii_start();
        let Some(rest) = self.rest.strip_prefix(&[symbol]) else {
            return false;
        };
        self.rest = rest;
        true
    }

    /// Reads `item, [method] item, ...` inside so many parentheses. Each item joins all before it.
    fn list(&mut self, depth: usize) -> Parsed<Order<Name>> {
        let outer_start = self.aliases_read;
        let mut order = self.item(depth)?;
        while self.accept(b',') {
            let method = self.method();
            let inner_start = self.aliases_read;
            let inner_order = self.item(depth)?;
            order = order.join(inner_order);
            if let Some(method) = method {
                let outer = outer_start..inner_start;
                let inner = inner_start..self.aliases_read;
                self.methods.push(WrittenMethod { outer, inner, method });
            }
        }
        Ok(order)
    }

    /// Reads a method's keyword, if one comes next. The keywords are not reserved: such a word is an
    /// alias unless an item follows it.
    fn method(&mut self) -> Option<Method> {
        let (word, after_word) = split_word(self.rest.trim_ascii_start());
        let is_meant = |method: &Method| word.eq_ignore_ascii_case(keyword(*method).as_bytes());
        let method = METHODS.into_iter().find(is_meant)?;

        let next = after_word.trim_ascii_start().first();
        if matches!(next, None | Some(b',' | b')' | b';')) {
            return None;
        }
        self.rest = after_word;
        Some(method)
    }

    /// Reads an alias, or a list in parentheses.
    fn item(&mut self, depth: usize) -> Parsed<Order<Name>> {
        if !self.accept(b'(') {
            let name = if self.accept(b'"') { self.quoted_alias()? } else { self.plain_alias()? };
            self.aliases_read += 1;
            return Ok(Order::Relation(name));
        }
        if depth == MAX_DEPTH {
            return Err("Parentheses are nested more than 500 deep.");
        }
        let order = self.list(depth + 1)?;
        if !self.accept(b')') {
            return Err("Expected a comma or a closing parenthesis.");
        }
        Ok(order)
    }

    /// Reads an alias whose opening quote has been read.
    fn quoted_alias(&mut self) -> Parsed<Name> {
        let mut name = Vec::new();
        loop {
            let quote = find_bytes(self.rest, b"\"").ok_or(UNCLOSED_QUOTE)?;
            name.extend(&self.rest[..quote]);
            self.rest = &self.rest[quote + 1..];

            // Two quotes in a row stand for one, and a single one ends the alias.
            let Some(after_second_quote) = self.rest.strip_prefix(b"\"") else {
                break;
            };
            name.push(b'"');
            self.rest = after_second_quote;
        }
        if name.is_empty() {
            return Err("A quoted alias is empty.");
        }
        Ok(name)
    }

    /// Reads an alias without quotes, and folds it to lower case as SQL does.
    fn plain_alias(&mut self) -> Parsed<Name> {
        let (word, after_word) = split_word(self.rest);
        if word.is_empty() {
            return Err(MISSING_ALIAS);
        }
        self.rest = after_word;
        Ok(fold_identifier(word))
    }

    /// Reads an element as `array_out` prints it. Its case counts even without quotes, and a backslash
    /// escapes the byte after it.
    fn array_element(&mut self) -> Parsed<Name> {
        let is_quoted = self.accept(b'"');
        let ends: &[u8] = if is_quoted { b"\"" } else { b",\"{}" };
        let mut name = Vec::new();
        loop {
            match self.rest {
                [b'\\', escaped, rest @ ..] => {
                    name.push(*escaped);
                    self.rest = rest;
                }
                [byte, rest @ ..] if !ends.contains(byte) => {
                    name.push(*byte);
                    self.rest = rest;
                }
                _ => break,
            }
        }

        if !is_quoted {
            name.truncate(name.trim_ascii_end().len());
        } else if !self.accept(b'"') {
            return Err(UNCLOSED_QUOTE);
        }
        if name.is_empty() {
            return Err(MISSING_ALIAS);
        }
        Ok(name)
    }
}

/// Splits a text into the word at its start, which may be empty, and the rest.
fn split_word(text: &[u8]) -> (&[u8], &[u8]) {
    let ends_word = |byte: &u8| byte.is_ascii_whitespace() || b",;()\"".contains(byte);
    let length = text.iter().position(ends_word).unwrap_or(text.len());
    text.split_at(length)
}
