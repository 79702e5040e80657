//! The code that comes with a type which is not built in.
//!
//! Built-in functions call it without naming it: `array_eq` compares elements with their type's
//! operator, `to_json` looks for a cast, and `json_populate_record` checks a domain's constraints.

use super::functions::{column_of, copy_of_row};
use super::kinds;
use crate::pg::catalog::lookups::{get_typ_typrelid, is_built_in};
use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::wrapper::{List, Wrap};
use pgrx::pg_sys::{self, CoercionContext, InvalidOid, Oid, SysCacheIdentifier};
use rustc_hash::FxHashSet;

/// The numbers of `rngcanonical` and `rngsubdiff` in `pg_range`.
const RANGE_FUNCTION_COLUMNS: [i16; 2] = [6, 7];

/// The code of one type, without that of the types within it.
pub struct Parts {
    pub functions: Vec<Oid>,
    /// A domain's constraints.
    pub checks: Vec<Expr>,
}

/// Loading a domain's constraints folds their constants, so this must be called inside an attempt.
pub fn parts_of(type_id: Oid) -> Parts {
    let mut functions = implicitly_called(type_id).to_vec();
    functions.extend(range_functions(type_id));
    functions.retain(|&function| function != InvalidOid);
    Parts { functions, checks: domain_checks(type_id) }
}

/// A type and all that its values hold, as far as those are neither built in nor `seen`. It adds them to `seen`.
/// This takes no lock and runs no code, and a type that has been dropped just holds nothing.
pub fn new_within(type_id: Oid, seen: &mut FxHashSet<Oid>) -> Vec<Oid> {
    let mut found = Vec::new();
    if is_built_in(type_id) {
        return found;
    }
    let mut unseen = vec![type_id];
    while let Some(type_id) = unseen.pop() {
        if !is_built_in(type_id) && seen.insert(type_id) {
            found.push(type_id);
            unseen.extend(directly_within(type_id));
        }
    }
    found
}

/// The types that are not built in, of the values in these nodes and of all that those hold.
pub fn within_nodes(nodes: impl Iterator<Item = Expr>) -> FxHashSet<Oid> {
    let mut types = FxHashSet::default();
    for node in nodes.filter(|node| kinds::is_plain_expression(node.tag())) {
        new_within(node.type_id(), &mut types);
    }
    types
}

/// Some of the result may be `InvalidOid`, which counts as built in.
pub fn directly_within(type_id: Oid) -> Vec<Oid> {
    // SAFETY: these look up the catalogs, and accept any OID.
    unsafe {
        match pg_sys::get_typtype(type_id) as u8 {
            pg_sys::TYPTYPE_DOMAIN => vec![pg_sys::getBaseType(type_id)],
            pg_sys::TYPTYPE_COMPOSITE => column_types(type_id),
            pg_sys::TYPTYPE_RANGE => vec![pg_sys::get_range_subtype(type_id)],
            pg_sys::TYPTYPE_MULTIRANGE => vec![pg_sys::get_multirange_range(type_id)],
            _ => vec![pg_sys::get_element_type(type_id)],
        }
    }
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

/// A type that is no domain has none.
pub fn domain_checks(domain: Oid) -> Vec<Expr> {
    // SAFETY: the reference lives in the context that releases it, and keeps the constraints until then.
    unsafe {
        if pg_sys::get_typtype(domain) as u8 != pg_sys::TYPTYPE_DOMAIN {
            return Vec::new();
        }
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
    let relation = get_typ_typrelid(composite);
    let cache = SysCacheIdentifier::RELOID;
    let row = copy_of_row(cache, relation);
    let count = column_of(cache, row, pg_sys::Anum_pg_class_relnatts as i16);
    let count = count.map_or(0, |count| count.value() as i16);
    // SAFETY: it looks up the catalogs, and accepts any column.
    (1..=count).map(|number| unsafe { pg_sys::get_atttype(relation, number) }).collect()
}

/// Both are `InvalidOid` for a type that is no range.
fn range_functions(range: Oid) -> [Oid; 2] {
    let cache = SysCacheIdentifier::RANGETYPE;
    let row = copy_of_row(cache, range);
    RANGE_FUNCTION_COLUMNS.map(|number| {
        column_of(cache, row, number).map_or(InvalidOid, |datum| Oid::from(datum.value() as u32))
    })
}
