//! Reads a statement as pg_stat_statements, `qjoin.rescues` or the server's log show it. That is often
//! no valid SQL, and seldom says what types its parameters have.

mod parameters;
mod raw;
mod text;

use crate::pg::executor::attempt;
use crate::pg::parser::{Analysed, with_positions_in};
use crate::pg::utils::text::c_string;
use parameters::Analyser;
use qjoin_core::{Error, Result};

/// One text for each parameter, or `None` for NULL.
pub type TextSet = Vec<Option<Vec<u8>>>;

impl Analysed {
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
        let parsed = raw::parse(c_string(&text::tidy(text, lists_are_arrays)));
        let (statement, text) = (parsed.query()?, parsed.text);
        let cursor_options = statement.cursor_options;
        let mut analyser = Analyser::new(&text, statement);
        analyser.infer_types()?;
        // What is still wrong with it is told before what is wrong with its values.
        with_positions_in(&text, || analyser.finish());
        let (numbers, names): (Vec<_>, Vec<_>) = analyser.used().into_iter().unzip();
        let by_number = |given: TextSet| {
            if given.len() != numbers.len() {
                return given;
            }
            let mut set = vec![None; analyser.count()];
            numbers.iter().zip(given).for_each(|(&number, value)| set[number - 1] = value);
            set
        };
        let sets: Vec<_> = sets_for(&names, analyser.count())?.into_iter().map(by_number).collect();
        analyser.fit_types_to(&sets);
        let (query, parameters) = with_positions_in(&text, || analyser.finish());
        let mut analysed = Self::rewritten(text.clone(), query, parameters)?;
        analysed.cursor_options = cursor_options.unwrap_or(analysed.cursor_options);
        Ok((analysed, sets))
    }
}
