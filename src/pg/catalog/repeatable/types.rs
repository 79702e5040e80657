//! The code that comes with a type which is not built in.
//!
//! Built-in functions call it without naming it: `array_eq` compares elements with their type's
//! operator, `to_json` looks for a cast, and `json_populate_record` checks a domain's constraints.

use super::functions::{column_of, copy_of_row};
use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::wrapper::{List, Wrap};
use crate::pg::version;
use pgrx::pg_sys::{self, CoercionContext, InvalidOid, Oid, SysCacheIdentifier};

/// The numbers of `rngcanonical` and `rngsubdiff` in `pg_range`.
const RANGE_FUNCTION_COLUMNS: [i16; 2] = [6, 7];

/// What a type is made of.
#[derive(Default)]
pub struct Parts {
    pub types: Vec<Oid>,
    pub functions: Vec<Oid>,
    /// A domain's constraints.
    pub checks: Vec<Expr>,
}

/// Loading a domain's constraints folds their constants, so this must be called inside an attempt.
pub fn parts_of(type_id: Oid) -> Parts {
    let mut parts = Parts::default();
    // SAFETY: these look up the catalogs, and raise an error if the type has been dropped.
    unsafe {
        parts.types.push(pg_sys::get_element_type(type_id));
        match pg_sys::get_typtype(type_id) as u8 {
            pg_sys::TYPTYPE_DOMAIN => {
                parts.types.push(pg_sys::getBaseType(type_id));
                parts.checks = domain_checks(type_id);
            }
            pg_sys::TYPTYPE_COMPOSITE => parts.types.extend(column_types(type_id)),
            pg_sys::TYPTYPE_RANGE => {
                parts.types.push(pg_sys::get_range_subtype(type_id));
                parts.functions.extend(range_functions(type_id));
            }
            pg_sys::TYPTYPE_MULTIRANGE => parts.types.push(pg_sys::get_multirange_range(type_id)),
            _ => {}
        }
    }
    parts.functions.extend(implicitly_called(type_id));
    parts.types.retain(|&part| part != InvalidOid);
    parts.functions.retain(|&function| function != InvalidOid);
    parts
}

/// The functions for a type's input, output, comparison and hashing, and its cast to JSON.
/// One that it lacks is `InvalidOid`.
fn implicitly_called(type_id: Oid) -> [Oid; 6] {
    let mut input = InvalidOid;
    let mut output = InvalidOid;
    let mut to_json = InvalidOid;
    let wanted =
        pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_CMP_PROC | pg_sys::TYPECACHE_HASH_PROC;
    // SAFETY: the out-parameters are live, and an entry of the type cache is never freed.
    unsafe {
        pg_sys::getTypeInputInfo(type_id, &mut input, &mut Oid::default());
        pg_sys::getTypeOutputInfo(type_id, &mut output, &mut false);
        let explicit = CoercionContext::COERCION_EXPLICIT;
        pg_sys::find_coercion_pathway(pg_sys::JSONOID, type_id, explicit, &mut to_json);
        let cached = &*pg_sys::lookup_type_cache(type_id, wanted as i32);
        let equality = pg_sys::get_opcode(cached.eq_opr);
        [input, output, to_json, equality, cached.cmp_proc, cached.hash_proc]
    }
}

fn domain_checks(domain: Oid) -> Vec<Expr> {
    // SAFETY: the reference lives in the context that releases it, and keeps the constraints until then.
    unsafe {
        let size = size_of::<pg_sys::DomainConstraintRef>();
        let reference = pg_sys::palloc0(size).cast::<pg_sys::DomainConstraintRef>();
        pg_sys::InitDomainConstraintRef(domain, reference, pg_sys::CurrentMemoryContext, false);
        let mut checks = Vec::new();
        for constraint in List::<Expr>::wrap((*reference).constraints) {
            let constraint = constraint.as_ptr().cast::<pg_sys::DomainConstraintState>();
            // NOT NULL has no expression.
            checks.extend(Option::<Expr>::wrap((*constraint).check_expr));
        }
        checks
    }
}

/// A dropped column has the type `InvalidOid`.
fn column_types(composite: Oid) -> Vec<Oid> {
    // SAFETY: the descriptor is a copy, and has `natts` columns.
    unsafe {
        let row = pg_sys::lookup_rowtype_tupdesc_copy(composite, -1);
        (0..(*row).natts as usize).map(|at| version::attribute(row, at).atttypid).collect()
    }
}

fn range_functions(range: Oid) -> [Oid; 2] {
    let cache = SysCacheIdentifier::RANGETYPE;
    let row = copy_of_row(cache, range);
    RANGE_FUNCTION_COLUMNS.map(|number| {
        column_of(cache, row, number).map_or(InvalidOid, |datum| Oid::from(datum.value() as u32))
    })
}
