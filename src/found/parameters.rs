//! Finds types for a statement's parameters: from their use, by trying some where that does not say,
//! and from their values. A name that is no column is taken for a variable of a function.

use crate::found::TextSet;
use crate::found::raw::RawQuery;
use crate::pg::executor::attempt;
use crate::pg::executor::attempt::Ended;
use crate::pg::nodes::parse::{Expr, Query, View};
use crate::pg::nodes::wrapper::{List, Wrap, copy_node, make_node};
use crate::pg::parser::read_value;
use crate::pg::utils::text::{c_string, to_utf8};
use pgrx::PgSqlErrorCode;
use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{
    self, ColumnRef, InvalidOid, Node, NodeTag, Oid, ParamRef, ParseState, UNKNOWNOID,
};
use qjoin_core::{Error, Result};
use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_void};
use std::ptr::{null, null_mut};

/// A type that reads fewer texts comes before one that reads more.
fn types_tried() -> impl Iterator<Item = Oid> {
    use pg_sys::*;
    let scalars =
        [INT4OID, INT8OID, NUMERICOID, BOOLOID, UUIDOID, DATEOID, TIMESTAMPTZOID, INTERVALOID];
    let elements = [INT4OID, INT8OID, NUMERICOID, UUIDOID, DATEOID, TIMESTAMPTZOID, TEXTOID];
    let arrays = elements.map(crate::pg::catalog::lookups::get_array_type);
    scalars.into_iter().chain(arrays).chain([JSONBOID, JSONOID, TSQUERYOID, TEXTOID])
}

/// The errors that another type can mend.
const TYPE_ERRORS: [PgSqlErrorCode; 6] = [
    ERRCODE_AMBIGUOUS_FUNCTION,
    ERRCODE_AMBIGUOUS_PARAMETER,
    ERRCODE_CANNOT_COERCE,
    ERRCODE_DATATYPE_MISMATCH,
    ERRCODE_INDETERMINATE_DATATYPE,
    ERRCODE_UNDEFINED_FUNCTION,
];
/// An error is blamed on so many of the parameters that were read just before it, and on earlier guesses.
const SUSPECTS: usize = 3;

pub struct Analyser<'a> {
    text: &'a CStr,
    raw: RawQuery,
    /// By number. `InvalidOid` leaves a parameter to its use.
    chosen: Vec<Oid>,
    /// Each name with its first place in the text. They are numbered after the text's own parameters.
    variables: RefCell<Vec<(Vec<u8>, i32)>>,
    /// Of the last analysis: the parameters' numbers as they were met, and how many names and numbers.
    met: RefCell<Vec<usize>>,
    progress: Cell<usize>,
    resolved: (Cell<*mut Oid>, Cell<i32>),
    read_parameter: Cell<pg_sys::ParseParamRefHook>,
}

thread_local! {
    /// The analyser for which the parser calls the hooks below.
    static CURRENT: Cell<*const c_void> = const { Cell::new(null()) };
}

impl<'a> Analyser<'a> {
    pub fn new(text: &'a CStr, raw: RawQuery) -> Self {
        let (variables, met, progress, resolved, read_parameter) = Default::default();
        let chosen = raw.named_types.clone();
        Self { text, raw, chosen, variables, met, progress, resolved, read_parameter }
    }

    pub fn count(&self) -> usize {
        self.raw.last_parameter + self.variables.borrow().len()
    }

    /// The number and the name of each parameter that the last analysis has met, in the order that a
    /// reader would count them.
    pub fn used(&self) -> Vec<(usize, Vec<u8>)> {
        let (met, last) = (self.met.borrow(), self.raw.last_parameter);
        let numbered = (1..=last)
            .filter(|number| met.contains(number))
            .map(|number| (number, format!("${number}").into()));
        let mut variables: Vec<_> = (last + 1..).zip(self.variables.borrow().clone()).collect();
        variables.sort_by_key(|(_, (_, location))| *location);
        numbered.chain(variables.into_iter().map(|(number, (name, _))| (number, name))).collect()
    }

    fn analyse(&self, types: &[Oid]) -> (Query, Vec<Oid>) {
        self.met.take();
        self.progress.set(0);
        // SAFETY: the parser gets copies, and may reallocate the array of types.
        unsafe {
            let array = pg_sys::palloc0(size_of_val(types) + 1).cast::<Oid>();
            array.copy_from_nonoverlapping(types.as_ptr(), types.len());
            self.resolved.0.set(array);
            self.resolved.1.set(types.len() as i32);
            let raw = make_node::<pg_sys::RawStmt>(NodeTag::T_RawStmt);
            (*raw).stmt = copy_node(self.raw.tree.as_ptr());
            CURRENT.set(std::ptr::from_ref(self).cast());
            let (text, setup) = (self.text.as_ptr(), Some(set_up as _));
            let query = pg_sys::parse_analyze_withcb(raw, text, setup, null_mut(), null_mut());
            let resolved =
                std::slice::from_raw_parts(self.resolved.0.get(), self.resolved.1.get() as usize);
            let or_text = |&own: &Oid| if own == UNKNOWNOID { pg_sys::TEXTOID } else { own };
            (Query::wrap(query), resolved.iter().map(or_text).collect())
        }
    }

    /// The second analysis gives a type to the uses that came before the one that told it.
    pub fn finish(&self) -> (Query, Vec<Oid>) {
        self.analyse(&self.analyse(&self.chosen).1)
    }

    fn attempt(&self) -> std::result::Result<Vec<Oid>, Ended> {
        attempt::discarding(None, || self.finish().1)
    }

    /// Returns the choice before.
    fn choose(&mut self, number: usize, choice: Oid) -> Oid {
        self.chosen.resize(self.chosen.len().max(number), InvalidOid);
        std::mem::replace(&mut self.chosen[number - 1], choice)
    }

    /// Changes one parameter's type at a time, for as long as the analysis gets further. An error that
    /// has nothing to do with types is left for `finish` to raise.
    pub fn infer_types(&mut self) -> Result<()> {
        let mut guessed: Vec<usize> = Vec::new();
        'again: while let Err(Ended::Failed(failure)) = self.attempt() {
            let mut suspects: Vec<_> =
                self.met.borrow().iter().rev().take(SUSPECTS).copied().collect();
            suspects.extend(guessed.iter().rev());
            suspects.retain(|&number| number > self.raw.named_types.len());
            if suspects.is_empty()
                || !failure.code().is_some_and(|code| TYPE_ERRORS.contains(&code))
            {
                break;
            }
            let (reached, message) = (self.progress.get(), failure.message());
            for &number in &suspects {
                for choice in types_tried() {
                    let before = self.choose(number, choice);
                    if self.attempt().is_ok() || self.progress.get() > reached {
                        guessed.push(number);
                        continue 'again;
                    }
                    self.choose(number, before);
                }
            }
            if failure.code() == Some(ERRCODE_UNDEFINED_FUNCTION)
                && guessed.is_empty()
                && self.variables.borrow().is_empty()
            {
                break;
            }
            let suspect = self.used().into_iter().find(|own| own.0 == suspects[0]);
            let name = suspect.map_or("$1".into(), |own| to_utf8(&own.1));
            let advice = format!("Name it in the text with a cast, as in {name}::integer[]");
            let problem = format!("found no type for {name} ({message}). {advice}");
            return Err(Error::invalid("query", problem));
        }
        Ok(())
    }

    /// A constant such as 0.5 or 5000000000 had a wider type than its use suggests.
    pub fn fit_types_to(&mut self, sets: &[TextSet]) {
        let Ok(resolved) = self.attempt() else { return };
        for (at, &own) in resolved.iter().enumerate().skip(self.raw.named_types.len()) {
            let values = || sets.iter().filter_map(|set| set.get(at)?.as_deref());
            let reads = |choice| {
                attempt::discarding(None, || values().for_each(|text| _ = read_value(choice, text)))
                    .is_ok()
            };
            if own == InvalidOid || values().next().is_none() || reads(own) {
                continue;
            }
            for choice in types_tried().filter(|&choice| reads(choice)) {
                let before = self.choose(at + 1, choice);
                if self.attempt().is_ok() {
                    break;
                }
                self.choose(at + 1, before);
            }
        }
    }

    unsafe fn parameter(&self, state: *mut ParseState, reference: *mut ParamRef) -> *mut Node {
        self.progress.set(self.progress.get() + 1);
        // SAFETY: this is PostgreSQL's own hook, with its own state.
        unsafe {
            let read = self.read_parameter.get().expect("`set_up` has found it");
            let node = pg_guard_ffi_boundary(|| read(state, reference));
            self.met.borrow_mut().push((*reference).number as usize);
            node
        }
    }
}

unsafe extern "C-unwind" fn set_up(state: *mut ParseState, _: *mut c_void) {
    unsafe extern "C-unwind" {
        fn setup_parse_variable_parameters(_: *mut ParseState, _: *mut *mut Oid, _: *mut i32);
    }
    // SAFETY: the state is new, and the analyser outlives it.
    unsafe {
        let own = &*CURRENT.get().cast::<Analyser>();
        setup_parse_variable_parameters(state, own.resolved.0.as_ptr(), own.resolved.1.as_ptr());
        own.read_parameter.set((*state).p_paramref_hook.replace(read_parameter));
        (*state).p_post_columnref_hook = Some(read_name);
    }
}

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn read_parameter(
    state: *mut ParseState,
    reference: *mut ParamRef,
) -> *mut Node {
    // SAFETY: the arguments go on unchanged.
    unsafe { (*CURRENT.get().cast::<Analyser>()).parameter(state, reference) }
}

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn read_name(
    state: *mut ParseState,
    name: *mut ColumnRef,
    column: *mut Node,
) -> *mut Node {
    // SAFETY: a name's parts are strings, and perhaps a star.
    unsafe {
        let (own, location) = (&*CURRENT.get().cast::<Analyser>(), (*name).location);
        own.progress.set(own.progress.get() + 1);
        let part =
            |part: Expr| if let View::Word(own) = part.view() { Some(own.text()) } else { None };
        let parts: Option<Vec<_>> = List::wrap((*name).fields).map(part).collect();
        let Some(parts) = parts.filter(|_| column.is_null()) else { return null_mut() };
        // A misspelt column of a table keeps its error.
        let (first, name) = (c_string(&parts[0]), parts.join(&b'.'));
        let table =
            || pg_sys::refnameNamespaceItem(state, null(), first.as_ptr(), location, &mut 0);
        if parts.len() > 1 && !table().is_null() {
            return null_mut();
        }
        let mut variables = own.variables.borrow_mut();
        let at = variables.iter().position(|known| known.0 == name).unwrap_or_else(|| {
            variables.push((name, location));
            variables.len() - 1
        });
        variables[at].1 = variables[at].1.min(location);
        drop(variables);
        let number = (own.raw.last_parameter + at + 1) as i32;
        own.parameter(state, &mut ParamRef { type_: NodeTag::T_ParamRef, number, location })
    }
}
