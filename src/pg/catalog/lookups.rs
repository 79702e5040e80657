//! Facts from the catalogs, under the names that PostgreSQL has for them. For a missing object each
//! gives an empty result or raises an error.

use crate::pg::nodes::wrapper::Wrap;
use pgrx::pg_sys::{self, Oid};
use std::ffi::c_char;

macro_rules! lookups {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty;)+) => {$(
        #[allow(non_snake_case)]
        pub fn $name($($argument: $type),*) -> $result {
            // SAFETY: it takes no pointer, and returns a plain value or a new string.
            unsafe { Wrap::wrap(pg_sys::$name($($argument),*)) }
        }
    )+};
}

lookups! {
    clamp_row_est(rows: f64) -> f64;
    format_operator_qualified(operator: Oid) -> Vec<u8>;
    format_procedure(function: Oid) -> Vec<u8>;
    format_procedure_qualified(function: Oid) -> Vec<u8>;
    format_type_be(type_id: Oid) -> Vec<u8>;
    format_type_be_qualified(type_id: Oid) -> Vec<u8>;
    func_parallel(function: Oid) -> c_char;
    func_volatile(function: Oid) -> c_char;
    check_enable_rls(table: Oid, role: Oid, is_quiet: bool) -> u32;
    get_array_type(element_type: Oid) -> Oid;
    get_attname(table: Oid, column: i16, may_be_missing: bool) -> Vec<u8>;
    get_collation_name(collation: Oid) -> Vec<u8>;
    get_commutator(operator: Oid) -> Oid;
    get_constraint_name(constraint: Oid) -> Vec<u8>;
    get_element_type(array_type: Oid) -> Oid;
    get_func_name(function: Oid) -> Vec<u8>;
    get_func_namespace(function: Oid) -> Oid;
    get_namespace_name_or_temp(schema: Oid) -> Vec<u8>;
    get_opcode(operator: Oid) -> Oid;
    get_opname(operator: Oid) -> Vec<u8>;
    get_oprrest(operator: Oid) -> Oid;
    get_rel_name(table: Oid) -> Vec<u8>;
    get_rel_namespace(table: Oid) -> Oid;
    get_typ_typrelid(row_type: Oid) -> Oid;
    getBaseType(type_id: Oid) -> Oid;
    GetUserNameFromId(role: Oid, may_be_missing: bool) -> Vec<u8>;
    has_privs_of_role(member: Oid, role: Oid) -> bool;
    IsCatalogRelationOid(table: Oid) -> bool;
    pg_attribute_aclcheck(table: Oid, column: i16, role: Oid, right: pg_sys::AclMode) -> u32;
    pg_class_aclcheck(table: Oid, role: Oid, right: pg_sys::AclMode) -> u32;
    type_is_enum(type_id: Oid) -> bool;
    TypeCategory(type_id: Oid) -> c_char;
}

/// Whether initdb has made it.
pub fn is_built_in(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstNormalObjectId
}
