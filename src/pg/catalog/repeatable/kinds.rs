//! The kinds of node and of range table entry that a statement may have if it is to be repeated.

use super::obstacle::Obstacle;
use crate::pg::nodes::parse::RangeEntry;
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, NodeTag, RTEKind};

/// Whether the node is an expression that does nothing beside calling the functions that it names, and
/// those of its type.
pub fn is_plain_expression(tag: NodeTag) -> bool {
    match tag {
        T_Var | T_Const | T_Param | T_CaseTestExpr | T_CoerceToDomainValue | T_SQLValueFunction => {
            true
        }
        T_FuncExpr | T_NamedArgExpr | T_Aggref | T_GroupingFunc | T_WindowFunc | T_SubLink => true,
        T_OpExpr | T_DistinctExpr | T_NullIfExpr | T_ScalarArrayOpExpr | T_RowCompareExpr => true,
        T_BoolExpr | T_CaseExpr | T_CoalesceExpr | T_MinMaxExpr | T_NullTest | T_BooleanTest => {
            true
        }
        T_ArrayExpr | T_RowExpr | T_SubscriptingRef | T_FieldSelect | T_FieldStore | T_XmlExpr => {
            true
        }
        T_RelabelType | T_CoerceViaIO | T_ArrayCoerceExpr | T_ConvertRowtypeExpr => true,
        T_CoerceToDomain | T_CollateExpr => true,
        #[cfg(not(feature = "pg15"))]
        T_JsonConstructorExpr | T_JsonIsPredicate | T_JsonValueExpr => true,
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        T_JsonExpr => true,
        _ => false,
    }
}

/// Whether the node only holds others.
pub fn is_structure(tag: NodeTag) -> bool {
    match tag {
        T_List | T_Query | T_TargetEntry | T_SortGroupClause | T_WindowClause | T_CaseWhen => true,
        T_FromExpr | T_JoinExpr | T_RangeTblRef | T_RangeTblFunction | T_TableFunc => true,
        T_SetOperationStmt | T_CommonTableExpr | T_CTECycleClause | T_CTESearchClause => true,
        T_OnConflictExpr | T_InferenceElem | T_WithCheckOption | T_MergeAction => true,
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        T_JsonBehavior => true,
        _ => false,
    }
}

/// Allows an entry that reads the database's own tables, or whose parts are checked on their own.
pub fn check_entry(entry: RangeEntry) -> Result<(), Obstacle> {
    match entry.kind() {
        RTEKind::RTE_RELATION => check_relation(entry),
        RTEKind::RTE_SUBQUERY | RTEKind::RTE_CTE | RTEKind::RTE_JOIN | RTEKind::RTE_RESULT => {
            Ok(())
        }
        RTEKind::RTE_FUNCTION | RTEKind::RTE_TABLEFUNC | RTEKind::RTE_VALUES => Ok(()),
        #[cfg(feature = "pg18")]
        RTEKind::RTE_GROUP => Ok(()),
        // That is all that is left. It is freed when its trigger returns, which a cursor can outlive.
        _ => Err(Obstacle::new("it reads a trigger's transition table")),
    }
}

fn check_relation(entry: RangeEntry) -> Result<(), Obstacle> {
    if entry.sample().is_some() {
        return Err(Obstacle::new("it has a sample scan"));
    }
    match entry.relkind() as u8 {
        pg_sys::RELKIND_RELATION | pg_sys::RELKIND_PARTITIONED_TABLE | pg_sys::RELKIND_MATVIEW => {
            Ok(())
        }
        // These are never scanned. A view stays listed for its privileges, and EXCLUDED is a composite type.
        pg_sys::RELKIND_VIEW | pg_sys::RELKIND_COMPOSITE_TYPE => Ok(()),
        pg_sys::RELKIND_FOREIGN_TABLE => Err(Obstacle::new("it has a foreign scan")),
        _ => Err(Obstacle::new("it reads a relation that is no table")),
    }
}
