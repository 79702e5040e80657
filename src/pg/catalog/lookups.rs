//! Facts from the catalogs, under the names that PostgreSQL has for them. Most come from
//! `lsyscache.c`.
//!
//! For a missing object, each function does what PostgreSQL's does: it raises an error, or it gives
//! `InvalidOid` or an empty name. Names are copies, in the server's encoding.

use crate::pg::nodes::wrapper::Wrap;
use pgrx::pg_sys::{self, Oid};
use std::ffi::c_char;

/// Whether initdb has made the object.
pub fn is_built_in(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstNormalObjectId
}

/// Rounds a row estimate to a whole number of at least 1.
pub fn clamp_row_est(rows: f64) -> f64 {
    // SAFETY: it takes no pointer.
    unsafe { pg_sys::clamp_row_est(rows) }
}

/// An operator's schema, name and operand types, whatever the search path.
pub fn format_operator_qualified(operator: Oid) -> Vec<u8> {
    // SAFETY: it takes no pointer, and returns null or a new string.
    unsafe { Vec::wrap(pg_sys::format_operator_qualified(operator)) }
}

/// A function's name and argument types, with its schema unless the search path finds it.
pub fn format_procedure(function: Oid) -> Vec<u8> {
    // SAFETY: it takes no pointer, and returns null or a new string.
    unsafe { Vec::wrap(pg_sys::format_procedure(function)) }
}

/// A function's schema, name and argument types, whatever the search path.
pub fn format_procedure_qualified(function: Oid) -> Vec<u8> {
    // SAFETY: it takes no pointer, and returns null or a new string.
    unsafe { Vec::wrap(pg_sys::format_procedure_qualified(function)) }
}

/// A prepared statement can outlive the type of one of its constants.
const ALLOW_DROPPED_TYPE: u16 = pg_sys::FORMAT_TYPE_ALLOW_INVALID as u16;

/// A type's name, with its schema unless the search path finds it.
pub fn format_type_be(type_id: Oid) -> Vec<u8> {
    // SAFETY: it takes no pointer, and returns null or a new string.
    unsafe { Vec::wrap(pg_sys::format_type_extended(type_id, -1, ALLOW_DROPPED_TYPE)) }
}

/// A type's name in a form that does not depend on the search path.
pub fn format_type_be_qualified(type_id: Oid) -> Vec<u8> {
    let flags = ALLOW_DROPPED_TYPE | pg_sys::FORMAT_TYPE_FORCE_QUALIFY as u16;
    // SAFETY: it takes no pointer, and returns null or a new string.
    unsafe { Vec::wrap(pg_sys::format_type_extended(type_id, -1, flags)) }
}

/// Whether row-level security applies to a role on a table, as a `CheckEnableRlsResult`.
pub fn check_enable_rls(table: Oid, role: Oid, is_quiet: bool) -> u32 {
    // SAFETY: it takes no pointer.
    unsafe { pg_sys::check_enable_rls(table, role, is_quiet) as u32 }
}

/// The array type over a type, or `InvalidOid` if there is none.
pub fn get_array_type(element_type: Oid) -> Oid {
    // SAFETY: it takes no pointer.
    unsafe { pg_sys::get_array_type(element_type) }
}

/// A column's name.
pub fn get_attname(table: Oid, column: i16, may_be_missing: bool) -> Vec<u8> {
    // SAFETY: it takes no pointer, and returns null or a new string.
    unsafe { Vec::wrap(pg_sys::get_attname(table, column, may_be_missing)) }
}

/// A collation's name, without its schema.
pub fn get_collation_name(collation: Oid) -> Vec<u8> {
    // SAFETY: it takes no pointer, and returns null or a new string.
    unsafe { Vec::wrap(pg_sys::get_collation_name(collation)) }
}

/// The operator that does the same with its operands swapped, or `InvalidOid` if there is none.
pub fn get_commutator(operator: Oid) -> Oid {
    // SAFETY: it takes no pointer.
    unsafe { pg_sys::get_commutator(operator) }
}

/// A constraint's name.
pub fn get_constraint_name(constraint: Oid) -> Vec<u8> {
    // SAFETY: it takes no pointer, and returns null or a new string.
    unsafe { Vec::wrap(pg_sys::get_constraint_name(constraint)) }
}

/// The type of an array's elements, or `InvalidOid` for a type that is no array.
pub fn get_element_type(array_type: Oid) -> Oid {
    // SAFETY: it takes no pointer.
    unsafe { pg_sys::get_element_type(array_type) }
}

/// A function's name, without its schema.
pub fn get_func_name(function: Oid) -> Vec<u8> {
    // SAFETY: it takes no pointer, and returns null or a new string.
    unsafe { Vec::wrap(pg_sys::get_func_name(function)) }
}

/// A function's schema.
pub fn get_func_namespace(function: Oid) -> Oid {
    // SAFETY: it takes no pointer.
    unsafe { pg_sys::get_func_namespace(function) }
}

/// A schema's name, which is `pg_temp` for this session's temporary schema.
pub fn get_namespace_name_or_temp(schema: Oid) -> Vec<u8> {
    // SAFETY: it takes no pointer, and returns null or a new string.
    unsafe { Vec::wrap(pg_sys::get_namespace_name_or_temp(schema)) }
}

/// The function that implements an operator.
pub fn get_opcode(operator: Oid) -> Oid {
    // SAFETY: it takes no pointer.
    unsafe { pg_sys::get_opcode(operator) }
}

/// An operator's name, without its schema.
pub fn get_opname(operator: Oid) -> Vec<u8> {
    // SAFETY: it takes no pointer, and returns null or a new string.
    unsafe { Vec::wrap(pg_sys::get_opname(operator)) }
}

/// The function that estimates an operator's selectivity in a filter.
pub fn get_oprrest(operator: Oid) -> Oid {
    // SAFETY: it takes no pointer.
    unsafe { pg_sys::get_oprrest(operator) }
}

/// A relation's name, without its schema.
pub fn get_rel_name(table: Oid) -> Vec<u8> {
    // SAFETY: it takes no pointer, and returns null or a new string.
    unsafe { Vec::wrap(pg_sys::get_rel_name(table)) }
}

/// A relation's schema.
pub fn get_rel_namespace(table: Oid) -> Oid {
    // SAFETY: it takes no pointer.
    unsafe { pg_sys::get_rel_namespace(table) }
}

/// The relation behind a composite type, or `InvalidOid` for any other type.
pub fn get_typ_typrelid(row_type: Oid) -> Oid {
    // SAFETY: it takes no pointer.
    unsafe { pg_sys::get_typ_typrelid(row_type) }
}

/// The type at the bottom of a domain. Any other type is its own base type.
#[allow(non_snake_case)]
pub fn getBaseType(type_id: Oid) -> Oid {
    // SAFETY: it takes no pointer.
    unsafe { pg_sys::getBaseType(type_id) }
}

/// A role's name.
#[allow(non_snake_case)]
pub fn GetUserNameFromId(role: Oid, may_be_missing: bool) -> Vec<u8> {
    // SAFETY: it takes no pointer, and returns null or a new string.
    unsafe { Vec::wrap(pg_sys::GetUserNameFromId(role, may_be_missing)) }
}

/// Whether `member` has the privileges of `role` without SET ROLE.
pub fn has_privs_of_role(member: Oid, role: Oid) -> bool {
    // SAFETY: it takes no pointer.
    unsafe { pg_sys::has_privs_of_role(member, role) }
}

/// Whether a relation is one of the system catalogs.
#[allow(non_snake_case)]
pub fn IsCatalogRelationOid(table: Oid) -> bool {
    // SAFETY: it takes no pointer.
    unsafe { pg_sys::IsCatalogRelationOid(table) }
}

/// Checks a role's right on a column, and gives an `AclResult`. A right on the table does not count.
pub fn pg_attribute_aclcheck(table: Oid, column: i16, role: Oid, right: pg_sys::AclMode) -> u32 {
    // SAFETY: it takes no pointer.
    unsafe { pg_sys::pg_attribute_aclcheck(table, column, role, right) }
}

/// Checks a role's right on a whole table, and gives an `AclResult`.
pub fn pg_class_aclcheck(table: Oid, role: Oid, right: pg_sys::AclMode) -> u32 {
    // SAFETY: it takes no pointer.
    unsafe { pg_sys::pg_class_aclcheck(table, role, right) }
}

/// Whether a type is an enum.
pub fn type_is_enum(type_id: Oid) -> bool {
    // SAFETY: it takes no pointer.
    unsafe { pg_sys::type_is_enum(type_id) }
}

/// A type's `typcategory`.
#[allow(non_snake_case)]
pub fn TypeCategory(type_id: Oid) -> c_char {
    // SAFETY: it takes no pointer.
    unsafe { pg_sys::TypeCategory(type_id) }
}
