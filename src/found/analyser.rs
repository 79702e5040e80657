//! Analyses a statement whose parameters' types are not all known, and notes how far the parser got.
//!
//! PostgreSQL's own hooks for such parameters do the work. Two hooks here wrap them. One records each
//! parameter as it is met. The other takes a name that is no column for a variable of a function, and
//! makes a parameter of that too.

use crate::found::raw::RawQuery;
use crate::pg::nodes::parse::{Expr, Query, View};
use crate::pg::nodes::wrapper::{List, Wrap, copy_node, make_node};
use crate::pg::utils::text::c_string;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, ColumnRef, Node, NodeTag, Oid, ParamRef, ParseState};
use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_void};
use std::ptr::{null, null_mut};

/// A parameter that a statement uses.
pub struct Parameter {
    /// It counts from 1.
    pub number: usize,
    /// `$2`, or a variable's name.
    pub name: Vec<u8>,
}

/// A name that is taken for a variable.
struct Variable {
    name: Vec<u8>,
    /// Its first place in the text.
    location: i32,
}

pub struct Analysis {
    pub query: Query,
    /// The type of each parameter. One that is never used has `InvalidOid`.
    pub types: Vec<Oid>,
}

/// The hooks reach it by a shared reference while the parser runs, so all that they change is in cells.
pub struct Analyser<'a> {
    text: &'a CStr,
    raw: RawQuery,
    /// They are numbered after the text's own parameters, and keep their numbers between analyses.
    variables: RefCell<Vec<Variable>>,
    /// The numbers of the parameters, in the order that the last analysis met them.
    met: RefCell<Vec<usize>>,
    /// See `progress`.
    progress: Cell<usize>,
    /// The array of types that PostgreSQL's hooks fill in and enlarge, and its length.
    type_array: Cell<*mut Oid>,
    type_count: Cell<i32>,
    /// The hook that `setup_parse_variable_parameters` installs.
    standard_hook: Cell<pg_sys::ParseParamRefHook>,
}

thread_local! {
    /// The analyser for which the parser calls the hooks below. PostgreSQL's own hooks need the
    /// parser's one pointer to a hook's state for themselves.
    static CURRENT: Cell<*const c_void> = const { Cell::new(null()) };
}

impl<'a> Analyser<'a> {
    /// `text` is what the locations in `raw` refer to.
    pub fn new(text: &'a CStr, raw: RawQuery) -> Self {
        Self {
            text,
            raw,
            variables: RefCell::new(Vec::new()),
            met: RefCell::new(Vec::new()),
            progress: Cell::new(0),
            type_array: Cell::new(null_mut()),
            type_count: Cell::new(0),
            standard_hook: Cell::new(None),
        }
    }

    /// The types that the text itself gives to its first parameters.
    pub fn named_types(&self) -> &[Oid] {
        &self.raw.named_types
    }

    /// The number of parameters, with the unused ones and the variables.
    pub fn count(&self) -> usize {
        self.raw.last_parameter + self.variables.borrow().len()
    }

    pub fn has_variables(&self) -> bool {
        !self.variables.borrow().is_empty()
    }

    /// How many names and parameters the last analysis read before it ended.
    pub fn progress(&self) -> usize {
        self.progress.get()
    }

    /// The numbers of up to `count` parameters that the last analysis met last, the latest first.
    pub fn last_met(&self, count: usize) -> Vec<usize> {
        self.met.borrow().iter().rev().take(count).copied().collect()
    }

    /// The parameters in the order that a reader would count them: those that the last analysis has
    /// met, by number, and then the variables, as they first appear in the text.
    pub fn used(&self) -> Vec<Parameter> {
        let mut used = Vec::new();
        let met = self.met.borrow();
        for number in 1..=self.raw.last_parameter {
            if met.contains(&number) {
                used.push(Parameter { number, name: format!("${number}").into_bytes() });
            }
        }

        let variables = self.variables.borrow();
        let mut in_text_order: Vec<usize> = (0..variables.len()).collect();
        in_text_order.sort_by_key(|&index| variables[index].location);
        for index in in_text_order {
            let name = variables[index].name.clone();
            used.push(Parameter { number: self.number_of_variable(index), name });
        }
        used
    }

    fn number_of_variable(&self, index: usize) -> usize {
        self.raw.last_parameter + index + 1
    }

    /// Analyses the statement, or raises its error. A parameter that `types` leaves out or gives
    /// `InvalidOid` gets its type from its use.
    pub fn analyse(&self, types: &[Oid]) -> Analysis {
        // The second analysis gives a type to the uses that came before the one that told it.
        let first = self.analyse_once(types);
        self.analyse_once(&first.types)
    }

    fn analyse_once(&self, types: &[Oid]) -> Analysis {
        self.met.borrow_mut().clear();
        self.progress.set(0);
        // SAFETY: the parser gets copies of the tree and of the types, since it may change the one and
        // reallocate the other. The analyser outlives the call, during which alone the hooks run.
        unsafe {
            let array = pg_sys::palloc0(size_of_val(types) + 1).cast::<Oid>();
            array.copy_from_nonoverlapping(types.as_ptr(), types.len());
            self.type_array.set(array);
            self.type_count.set(types.len() as i32);

            let raw = make_node::<pg_sys::RawStmt>(NodeTag::T_RawStmt);
            (*raw).stmt = copy_node(self.raw.tree.as_ptr());
            CURRENT.set(std::ptr::from_ref(self).cast());
            let text = self.text.as_ptr();
            let query =
                pg_sys::parse_analyze_withcb(raw, text, Some(set_up), null_mut(), null_mut());

            let count = self.type_count.get() as usize;
            let mut types = std::slice::from_raw_parts(self.type_array.get(), count).to_vec();
            // A parameter whose use does not tell its type is text, as a bare literal would be.
            for type_id in &mut types {
                if *type_id == pg_sys::UNKNOWNOID {
                    *type_id = pg_sys::TEXTOID;
                }
            }
            Analysis { query: Query::wrap(query), types }
        }
    }

    fn count_progress(&self) {
        self.progress.set(self.progress.get() + 1);
    }

    /// Records a use of a variable, and returns its number as a parameter.
    fn use_variable(&self, name: Vec<u8>, location: i32) -> usize {
        let mut variables = self.variables.borrow_mut();
        if let Some(index) = variables.iter().position(|known| known.name == name) {
            // The parser does not read the clauses in the order of the text.
            variables[index].location = variables[index].location.min(location);
            return self.number_of_variable(index);
        }
        variables.push(Variable { name, location });
        self.number_of_variable(variables.len() - 1)
    }

    /// Has PostgreSQL's own hook make the node for a parameter, and records that it was met.
    ///
    /// # Safety
    /// `state` must be one that `set_up` has prepared, or a child of it, and `reference` a valid node.
    unsafe fn make_parameter(&self, state: *mut ParseState, reference: *mut ParamRef) -> *mut Node {
        self.count_progress();
        let hook = self.standard_hook.get().expect("`set_up` has found it");
        // SAFETY: this is PostgreSQL's own hook, with its own state.
        unsafe {
            let node = pg_guard_ffi_boundary(|| hook(state, reference));
            self.met.borrow_mut().push((*reference).number as usize);
            node
        }
    }
}

/// The analyser whose analysis is running.
///
/// # Safety
/// Only a hook may call this, and it must not keep the result.
unsafe fn current<'a>() -> &'a Analyser<'a> {
    // SAFETY: `analyse_once` has set the pointer, and has not returned yet.
    unsafe { &*CURRENT.get().cast::<Analyser>() }
}

/// Installs the hooks in the parser's state.
unsafe extern "C-unwind" fn set_up(state: *mut ParseState, _: *mut c_void) {
    unsafe extern "C-unwind" {
        fn setup_parse_variable_parameters(_: *mut ParseState, _: *mut *mut Oid, _: *mut i32);
    }
    // SAFETY: the state is new, and the analyser outlives it.
    unsafe {
        let analyser = current();
        let types = analyser.type_array.as_ptr();
        setup_parse_variable_parameters(state, types, analyser.type_count.as_ptr());
        analyser.standard_hook.set((*state).p_paramref_hook);
        (*state).p_paramref_hook = Some(read_parameter);
        (*state).p_post_columnref_hook = Some(read_name);
    }
}

/// The parser calls this for each `$n`.
#[pgrx::pg_guard]
unsafe extern "C-unwind" fn read_parameter(
    state: *mut ParseState,
    reference: *mut ParamRef,
) -> *mut Node {
    // SAFETY: the arguments go on unchanged.
    unsafe { current().make_parameter(state, reference) }
}

/// The parser calls this for each name, with the `column` that it has found, if any. It returns a
/// parameter to stand for the name, or null to leave the name to the parser.
#[pgrx::pg_guard]
unsafe extern "C-unwind" fn read_name(
    state: *mut ParseState,
    name: *mut ColumnRef,
    column: *mut Node,
) -> *mut Node {
    // SAFETY: the state and the name are the parser's, and a name's fields are a list of nodes.
    unsafe {
        let analyser = current();
        analyser.count_progress();
        if !column.is_null() {
            return null_mut();
        }
        let Some(parts) = parts_of_name(List::wrap((*name).fields)) else { return null_mut() };
        let location = (*name).location;

        // A misspelt column of a table keeps its error.
        if parts.len() > 1 {
            let qualifier = c_string(&parts[0]);
            let mut levels_up = 0;
            let table = pg_sys::refnameNamespaceItem(
                state,
                null(),
                qualifier.as_ptr(),
                location,
                &mut levels_up,
            );
            if !table.is_null() {
                return null_mut();
            }
        }

        let number = analyser.use_variable(parts.join(&b'.'), location) as i32;
        let mut reference = ParamRef { type_: NodeTag::T_ParamRef, number, location };
        analyser.make_parameter(state, &mut reference)
    }
}

/// The parts of a dotted name. `None` if it ends in a star.
fn parts_of_name(fields: List<Expr>) -> Option<Vec<Vec<u8>>> {
    let mut parts = Vec::new();
    for field in fields {
        let View::Word(word) = field.view() else { return None };
        parts.push(word.text());
    }
    Some(parts)
}
