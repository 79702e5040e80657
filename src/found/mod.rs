//! Reads a statement as pg_stat_statements, `qjoin.rescues` or the server's log show it. That is often
//! no valid SQL, and seldom says what types its parameters have.

mod analyser;
mod parameters;
mod raw;
mod text;

use crate::pg::executor::attempt;
use crate::pg::parser::{Analysed, with_positions_in};
use crate::pg::utils::text::c_string;
use analyser::{Analyser, Parameter};
use parameters::ParameterTypes;
use qjoin_core::{Error, Result};

/// One text for each parameter, or `None` for NULL.
pub type TextSet = Vec<Option<Vec<u8>>>;

impl Analysed {
    /// Analyses and rewrites a statement, and returns it with the sets of values to run it with.
    ///
    /// `sets_for` gets the names of the parameters that the statement uses, such as `$2` or a function's
    /// variable, and how many there are with the unused ones. It returns values for either.
    /// With `lists_are_arrays`, a list that PostgreSQL 18 shows as one value takes an array.
    pub fn as_found(
        text: &[u8],
        lists_are_arrays: bool,
        sets_for: impl FnOnce(&[Vec<u8>], usize) -> Result<Vec<TextSet>>,
    ) -> Result<(Self, Vec<TextSet>)> {
        if !attempt::is_possible() {
            let problem = "it cannot be read while a parallel query is running";
            return Err(Error::invalid("query", problem));
        }
        let tidied = text::tidy(text, lists_are_arrays);
        let parsed = raw::parse(c_string(&tidied));
        let statement = parsed.query()?;
        let text = parsed.text;
        let cursor_options = statement.cursor_options;

        let analyser = Analyser::new(&text, statement);
        let mut types = ParameterTypes::new(&analyser);
        types.infer()?;
        // What is still wrong with it is told before what is wrong with its values.
        with_positions_in(&text, || types.analyse());

        let used = analyser.used();
        let names: Vec<Vec<u8>> = used.iter().map(|parameter| parameter.name.clone()).collect();
        let mut sets = Vec::new();
        for given in sets_for(&names, analyser.count())? {
            sets.push(by_number(given, &used, analyser.count()));
        }
        types.fit_to(&sets);

        let analysis = with_positions_in(&text, || types.analyse());
        let mut analysed = Self::rewritten(text.clone(), analysis.query, analysis.types)?;
        if let Some(options) = cursor_options {
            analysed.cursor_options = options;
        }
        Ok((analysed, sets))
    }
}

/// Makes a set of values for the `used` parameters into one for all `count`, in the order of their
/// numbers. A set of any other length is taken to be for all of them already.
fn by_number(given: TextSet, used: &[Parameter], count: usize) -> TextSet {
    if given.len() != used.len() {
        return given;
    }
    let mut set = vec![None; count];
    for (parameter, value) in used.iter().zip(given) {
        set[parameter.number - 1] = value;
    }
    set
}
