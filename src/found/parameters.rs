//! Finds types for a statement's parameters: from their use, by trying some where that does not say,
//! and from their values.

use crate::found::TextSet;
use crate::found::analyser::{Analyser, Analysis};
use crate::pg::catalog::lookups::get_array_type;
use crate::pg::executor::attempt;
use crate::pg::executor::attempt::Ended;
use crate::pg::parser::read_value;
use crate::pg::utils::text::to_utf8;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{
    BOOLOID, DATEOID, INT4OID, INT8OID, INTERVALOID, InvalidOid, JSONBOID, JSONOID, NUMERICOID,
    Oid, TEXTOID, TIMESTAMPTZOID, TSQUERYOID, UUIDOID,
};
use qjoin_core::{Error, Result};

/// The types that a parameter is tried as. One that reads fewer texts comes before one that reads more.
fn types_tried() -> impl Iterator<Item = Oid> {
    let scalars =
        [INT4OID, INT8OID, NUMERICOID, BOOLOID, UUIDOID, DATEOID, TIMESTAMPTZOID, INTERVALOID];
    let elements = [INT4OID, INT8OID, NUMERICOID, UUIDOID, DATEOID, TIMESTAMPTZOID, TEXTOID];
    let arrays = elements.map(get_array_type);
    scalars.into_iter().chain(arrays).chain([JSONBOID, JSONOID, TSQUERYOID, TEXTOID])
}

/// The errors that another type can mend.
const TYPE_ERRORS: [PgSqlErrorCode; 6] = [
    PgSqlErrorCode::ERRCODE_AMBIGUOUS_FUNCTION,
    PgSqlErrorCode::ERRCODE_AMBIGUOUS_PARAMETER,
    PgSqlErrorCode::ERRCODE_CANNOT_COERCE,
    PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH,
    PgSqlErrorCode::ERRCODE_INDETERMINATE_DATATYPE,
    PgSqlErrorCode::ERRCODE_UNDEFINED_FUNCTION,
];

/// An error is blamed on this many of the parameters that were read just before it, and on earlier
/// guesses. That covers the operands of an operator and the arguments of most functions. Each further
/// suspect may cost an attempt for every type.
const SUSPECTS: usize = 3;

/// The types that have been chosen for a statement's parameters so far.
pub struct ParameterTypes<'a> {
    analyser: &'a Analyser<'a>,
    /// In the order of their numbers. `InvalidOid` leaves a parameter to its use.
    chosen: Vec<Oid>,
}

impl<'a> ParameterTypes<'a> {
    /// Begins with the types that the text names, which are never changed.
    pub fn new(analyser: &'a Analyser<'a>) -> Self {
        Self { analyser, chosen: analyser.named_types().to_vec() }
    }

    /// Analyses the statement with the chosen types, or raises its error.
    pub fn analyse(&self) -> Analysis {
        self.analyser.analyse(&self.chosen)
    }

    /// The same with any error caught. It returns the types that all parameters came to have.
    fn attempt(&self) -> std::result::Result<Vec<Oid>, Ended> {
        attempt::discarding(None, || self.analyse().types)
    }

    /// Chooses a type for the parameter with this number, and returns the choice before.
    fn choose(&mut self, number: usize, choice: Oid) -> Oid {
        if self.chosen.len() < number {
            self.chosen.resize(number, InvalidOid);
        }
        std::mem::replace(&mut self.chosen[number - 1], choice)
    }

    /// Changes one parameter's type at a time, for as long as the analysis gets further. An error that
    /// has nothing to do with types is left for `analyse` to raise.
    pub fn infer(&mut self) -> Result<()> {
        let mut guessed: Vec<usize> = Vec::new();
        while let Err(Ended::Failed(failure)) = self.attempt() {
            let mut suspects = self.analyser.last_met(SUSPECTS);
            suspects.extend(guessed.iter().rev());
            suspects.retain(|&number| number > self.analyser.named_types().len());
            let is_type_error = failure.code().is_some_and(|code| TYPE_ERRORS.contains(&code));
            if suspects.is_empty() || !is_type_error {
                break;
            }

            let message = failure.message();
            if let Some(number) = self.guess_one_of(&suspects) {
                guessed.push(number);
                continue;
            }

            // No type helps. If nothing was guessed, the function most likely does not exist at all,
            // and PostgreSQL's own error says that best.
            if failure.code() == Some(PgSqlErrorCode::ERRCODE_UNDEFINED_FUNCTION)
                && guessed.is_empty()
                && !self.analyser.has_variables()
            {
                break;
            }
            return Err(self.no_type_found(suspects[0], &message));
        }
        Ok(())
    }

    /// Looks for a type for one of `suspects` with which the analysis gets further than the last one
    /// did. It keeps the first that it finds, and returns that parameter's number.
    fn guess_one_of(&mut self, suspects: &[usize]) -> Option<usize> {
        let reached = self.analyser.progress();
        for &number in suspects {
            for choice in types_tried() {
                let before = self.choose(number, choice);
                if self.attempt().is_ok() || self.analyser.progress() > reached {
                    return Some(number);
                }
                self.choose(number, before);
            }
        }
        None
    }

    /// The error for a parameter that no type fits. `message` is the parser's complaint.
    fn no_type_found(&self, number: usize, message: &str) -> Error {
        let used = self.analyser.used();
        let name = match used.iter().find(|parameter| parameter.number == number) {
            Some(parameter) => to_utf8(&parameter.name),
            None => "$1".into(),
        };
        let advice = format!("Name it in the text with a cast, as in {name}::integer[]");
        Error::invalid("query", format!("found no type for {name} ({message}). {advice}"))
    }

    /// Changes the type of each parameter that cannot hold its values in `sets`. A constant such as
    /// 0.5 or 5000000000 had a wider type than its use suggests.
    pub fn fit_to(&mut self, sets: &[TextSet]) {
        let Ok(types) = self.attempt() else { return };
        let named = self.analyser.named_types().len();
        for (index, &inferred) in types.iter().enumerate().skip(named) {
            let values: Vec<&[u8]> =
                sets.iter().filter_map(|set| set.get(index)?.as_deref()).collect();
            if inferred == InvalidOid || values.is_empty() || reads_all(inferred, &values) {
                continue;
            }

            let number = index + 1;
            for choice in types_tried() {
                if !reads_all(choice, &values) {
                    continue;
                }
                let before = self.choose(number, choice);
                if self.attempt().is_ok() {
                    break;
                }
                self.choose(number, before);
            }
        }
    }
}

/// Whether a type's input function accepts every one of these texts.
fn reads_all(type_id: Oid, texts: &[&[u8]]) -> bool {
    let outcome = attempt::discarding(None, || {
        for text in texts {
            read_value(type_id, text);
        }
    });
    outcome.is_ok()
}
