//! The key of a pin: a hash of an analysed statement that leaves out its values.
//!
//! PostgreSQL's query identifier will not do, since it is made of OIDs and tells `= 5` from `= $1`.
//! This one is made of names, so it is the same after a restore into another version. Keys are
//! stored, so a change to what goes into them needs a new format: see `pins::FORMAT`.

use crate::pg::nodes::{Expr, Query};
use crate::pg::utils::text::portable;
use crate::pg::version;
use crate::pg::nodes::wrapper::{List, Wrap};
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, BoolExprType, CoercionForm, Oid, RTEKind, RangeTblEntry};
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::ffi::{CStr, c_char};
use xxhash_rust::xxh3::xxh3_128;

thread_local! {
    /// Built-in operators and functions keep their names.
    static BUILT_IN_NAMES: RefCell<FxHashMap<Oid, Vec<u8>>> = RefCell::default();
}

impl Query {
    /// The query has been rewritten but not yet planned.
    pub fn fingerprint(self) -> u128 {
        let mut writer = Writer { text: Vec::with_capacity(1024), levels: Vec::new() };
        // SAFETY: the query is live.
        unsafe { writer.query(self.0) };
        xxh3_128(&writer.text)
    }

    /// False if it is sure to have no join search.
    pub fn may_join(self) -> bool {
        // SAFETY: the query and its range table are live.
        unsafe {
            let query = &*self.0;
            let mut entries = items::<RangeTblEntry>(query.rtable);
            let is_plain = |entry: &RangeTblEntry| entry.rtekind != RTEKind::RTE_SUBQUERY;
            let has_one_table = entries.next().is_none_or(is_plain) && entries.next().is_none();
            !has_one_table || query.hasSubLinks || !query.cteList.is_null()
        }
    }
}

/// # Safety
/// The list is null, or holds live nodes of this type.
unsafe fn items<'a, T: 'a>(list: *mut pg_sys::List) -> impl Iterator<Item = &'a T> + Clone {
    // SAFETY: the caller's promise.
    unsafe { List::<Expr>::wrap(list).map(|node| &*node.0.cast::<T>()) }
}

/// Writes a statement in a canonical form. Each method's node must be live, and null only where
/// PostgreSQL allows it.
struct Writer {
    text: Vec<u8>,
    /// The queries around the node at hand, the outermost first.
    levels: Vec<*mut pg_sys::Query>,
}

impl Writer {
    fn word(&mut self, word: &[u8]) {
        self.text.extend_from_slice(word);
        self.text.push(0);
    }

    fn number(&mut self, number: impl Into<i64>) {
        self.text.extend_from_slice(&(number.into() as i32).to_le_bytes());
    }

    unsafe fn name(&mut self, name: *const c_char) {
        // SAFETY: the name is null or a string.
        let name = if name.is_null() { b"" } else { unsafe { CStr::from_ptr(name) }.to_bytes() };
        // A dump may be restored into another encoding.
        if name.is_ascii() { self.word(name) } else { self.word(&portable(name)) }
    }

    /// An operator or a function, by its name alone: drivers choose other types for their values.
    fn routine(&mut self, routine: Oid, name_of: unsafe fn(Oid) -> *mut c_char) {
        let start = self.text.len();
        if BUILT_IN_NAMES
            .with_borrow(|names| names.get(&routine).map(|name| self.text.extend(name)))
            .is_some()
        {
            return;
        }
        // SAFETY: the lookup returns null or a string.
        unsafe { self.name(name_of(routine)) };
        if routine.to_u32() < pg_sys::FirstGenbkiObjectId {
            BUILT_IN_NAMES
                .with_borrow_mut(|names| names.insert(routine, self.text[start..].to_vec()));
        }
    }

    fn function(&mut self, function: Oid) {
        self.routine(function, pg_sys::get_func_name);
        if function.to_u32() >= pg_sys::FirstNormalObjectId {
            // SAFETY: these look up the catalogs.
            unsafe {
                self.name(pg_sys::get_namespace_name_or_temp(pg_sys::get_func_namespace(function)))
            };
        }
    }

    fn table(&mut self, table: Oid) {
        // SAFETY: these look up the catalogs.
        unsafe {
            self.name(pg_sys::get_namespace_name_or_temp(pg_sys::get_rel_namespace(table)));
            self.name(pg_sys::get_rel_name(table));
        }
    }

    unsafe fn query(&mut self, raw: *mut pg_sys::Query) {
        crate::pg::utils::host::check_stack_depth();
        self.levels.push(raw);
        // SAFETY: each field has the type that it is read as.
        unsafe {
            let query = &*raw;
            self.word(b"query");
            self.number(query.commandType);
            for cte in items::<pg_sys::CommonTableExpr>(query.cteList) {
                self.name(cte.ctename);
                self.number(cte.ctematerialized);
                self.query(cte.ctequery.cast());
            }
            if query.resultRelation > 0 {
                self.entry(query.resultRelation);
            }
            for item in items::<pg_sys::Node>((*query.jointree).fromlist) {
                self.source(item);
            }
            if let Some(operation) = query.setOperations.as_ref() {
                self.source(operation);
            }
            self.word(b"where");
            self.optional(version::condition(query));
            self.targets(query.targetList, query.commandType != pg_sys::CmdType::CMD_SELECT);
            self.targets(query.returningList, false);

            for (clause, list) in [
                ("group", query.groupClause),
                ("distinct", query.distinctClause),
                ("order", query.sortClause),
            ] {
                self.word(clause.as_bytes());
                // A plain DISTINCT lists every column, however many `*` stands for.
                if clause == "distinct" && !query.hasDistinctOn {
                    self.number(list.is_null());
                } else {
                    self.sort_keys(list, query.targetList);
                }
            }
            items::<pg_sys::GroupingSet>(query.groupingSets).for_each(|set| self.number(set.kind));
            for window in items::<pg_sys::WindowClause>(query.windowClause) {
                self.number(window.frameOptions);
                self.sort_keys(window.partitionClause, query.targetList);
                self.sort_keys(window.orderClause, query.targetList);
            }
            for part in
                [query.havingQual, query.limitCount, query.limitOffset, query.onConflict.cast()]
            {
                self.optional(part);
            }
            for action in items::<pg_sys::MergeAction>(query.mergeActionList) {
                self.number(action.commandType);
                self.optional(action.qual);
                self.targets(action.targetList, true);
            }
            items::<pg_sys::RowMarkClause>(query.rowMarks)
                .for_each(|mark| self.number(mark.strength));
            self.word(b"end");
        }
        self.levels.pop();
    }

    unsafe fn targets(&mut self, list: *mut pg_sys::List, has_columns: bool) {
        self.word(b"targets");
        // SAFETY: the list holds target entries.
        unsafe {
            let targets: Vec<_> =
                items::<pg_sys::TargetEntry>(list).filter(|target| !target.resjunk).collect();
            let place = |target: &pg_sys::TargetEntry| pg_sys::exprLocation(target.expr.cast());
            // The columns of a `*` have one place in the text. A new column must not change the key.
            for run in
                targets.chunk_by(|a, b| !has_columns && place(a) >= 0 && place(a) == place(b))
            {
                if has_columns {
                    self.name(run[0].resname);
                }
                self.number(run.len() > 1);
                // The first column of each relation tells `*` from `a.*`.
                let relation = |target: &pg_sys::TargetEntry| {
                    Expr::wrap(target.expr).as_var().map(|var| var.relid)
                };
                for columns in run.chunk_by(|a, b| relation(a) == relation(b)) {
                    self.optional(columns[0].expr.cast());
                }
            }
        }
    }

    unsafe fn sort_keys(&mut self, keys: *mut pg_sys::List, targets: *mut pg_sys::List) {
        // SAFETY: the keys refer to these targets.
        unsafe {
            for key in items::<pg_sys::SortGroupClause>(keys) {
                let mut targets = items::<pg_sys::TargetEntry>(targets);
                let target = targets.find(|target| target.ressortgroupref == key.tleSortGroupRef);
                self.optional(target.map_or(std::ptr::null_mut(), |target| target.expr.cast()));
                self.routine(key.sortop, pg_sys::get_opname);
                self.number(key.nulls_first);
            }
        }
        self.word(b")");
    }

    /// An item of FROM, or a set operation.
    unsafe fn source(&mut self, node: *const pg_sys::Node) {
        crate::pg::utils::host::check_stack_depth();
        // SAFETY: each cast follows the node's tag.
        unsafe {
            match (*node).type_ {
                T_RangeTblRef => self.entry((*node.cast::<pg_sys::RangeTblRef>()).rtindex),
                T_JoinExpr => {
                    let join = &*node.cast::<pg_sys::JoinExpr>();
                    self.word(b"join");
                    self.number(join.jointype);
                    self.source(join.larg);
                    self.source(join.rarg);
                    self.optional(join.quals);
                }
                T_SetOperationStmt => {
                    let operation = &*node.cast::<pg_sys::SetOperationStmt>();
                    self.word(if operation.all { b"set all" } else { b"set" });
                    self.number(operation.op);
                    self.source(operation.larg);
                    self.source(operation.rarg);
                }
                _ => self.word(b"from"),
            }
        }
    }

    unsafe fn entry(&mut self, index: i32) {
        // SAFETY: the index is one of the innermost query's range table.
        unsafe {
            let entry = entry_at(self.levels[self.levels.len() - 1], index);
            self.name((*entry.eref).aliasname);
            // A view goes by its name, so that a pin can say when its definition no longer fits.
            if let Some(view) = version::view_of(entry) {
                return self.table(view);
            }
            match entry.rtekind {
                RTEKind::RTE_RELATION => {
                    self.table(entry.relid);
                    self.number(entry.inh);
                    self.number(entry.tablesample.is_null());
                }
                RTEKind::RTE_SUBQUERY => self.query(entry.subquery),
                RTEKind::RTE_FUNCTION => {
                    items::<pg_sys::RangeTblFunction>(entry.functions)
                        .for_each(|call| self.optional(call.funcexpr));
                }
                RTEKind::RTE_TABLEFUNC => self.optional((*entry.tablefunc).docexpr),
                RTEKind::RTE_CTE => self.name(entry.ctename),
                _ => self.word(b"values"),
            }
        }
    }

    unsafe fn optional(&mut self, node: *mut pg_sys::Node) {
        // SAFETY: the node is null or a live expression.
        unsafe {
            match Option::<Expr>::wrap(node) {
                Some(expr) => self.expression(expr),
                None => self.word(b"none"),
            }
        }
    }

    unsafe fn column(&mut self, var: &pg_sys::Var) {
        let level = self.levels.len() - 1 - var.varlevelsup as usize;
        // SAFETY: the column is one of that level's range table.
        unsafe {
            let entry = entry_at(self.levels[level], var.varno);
            let position = (var.varattno as usize).wrapping_sub(1);
            if let Some(grouped) = version::grouped_expression(entry, position) {
                let inner = self.levels.split_off(level + 1);
                self.expression(grouped);
                return self.levels.extend(inner);
            }
            self.number(level as i32);
            self.name((*entry.eref).aliasname);
            match items::<pg_sys::String>((*entry.eref).colnames)
                .take(position.saturating_add(1))
                .nth(position)
            {
                Some(name) => self.name(name.sval),
                None => self.number(var.varattno),
            }
        }
    }

    unsafe fn expression(&mut self, expr: Expr) {
        // SAFETY: each cast follows the node's tag.
        unsafe {
            if let Some(inner) = cast_operand(expr) {
                let start = self.text.len();
                self.expression(inner.operand);
                if inner.is_written && self.text[start..] != *b"?\0" {
                    self.name(pg_sys::format_type_be(pg_sys::exprType(expr.0)));
                }
                return;
            }
            match expr.tag() {
                T_Var => return self.column(&*expr.0.cast()),
                T_Const | T_Param => return self.word(b"?"),
                T_ArrayExpr if is_value(expr) => return self.word(b"?"),
                T_Query => return self.query(expr.0.cast()),
                T_BoolExpr
                    if (*expr.0.cast::<pg_sys::BoolExpr>()).boolop == BoolExprType::OR_EXPR =>
                {
                    return self.alternatives((*expr.0.cast::<pg_sys::BoolExpr>()).args);
                }
                _ => self.heading(expr),
            }
            expr.all_children(|child| {
                self.expression(child);
                true
            });
            self.word(b")");
        }
    }

    /// An IN list of rows becomes an OR, so alternatives that differ only in values count once.
    unsafe fn alternatives(&mut self, list: *mut pg_sys::List) {
        let start = self.text.len();
        let mut distinct: Vec<Vec<u8>> = Vec::new();
        // SAFETY: the list holds live expressions.
        for alternative in unsafe { List::<Expr>::wrap(list) } {
            // SAFETY: as above.
            unsafe { self.expression(alternative) };
            distinct.push(self.text.split_off(start));
        }
        distinct.dedup();
        if distinct.len() > 1 {
            self.word(b"or");
            self.number(distinct.len() as i32);
        }
        self.text.extend(distinct.concat());
    }

    /// What sets a node apart, besides its children.
    unsafe fn heading(&mut self, expr: Expr) {
        // SAFETY: each cast follows the node's tag.
        unsafe {
            match expr.tag() {
                T_OpExpr => {
                    self.routine((*expr.0.cast::<pg_sys::OpExpr>()).opno, pg_sys::get_opname)
                }
                T_ScalarArrayOpExpr => {
                    // `IN (1)` is analysed as `= 1`, and `NOT IN (1)` as `<> 1`.
                    let (call, start) =
                        (&*expr.0.cast::<pg_sys::ScalarArrayOpExpr>(), self.text.len());
                    self.routine(call.opno, pg_sys::get_opname);
                    let list_operator: &[u8] = if call.useOr { b"=\0" } else { b"<>\0" };
                    if self.text[start..] != *list_operator {
                        self.word(if call.useOr { b"any" } else { b"all" });
                    }
                }
                T_FuncExpr => self.function((*expr.0.cast::<pg_sys::FuncExpr>()).funcid),
                T_WindowFunc => self.function((*expr.0.cast::<pg_sys::WindowFunc>()).winfnoid),
                T_Aggref => self.function((*expr.0.cast::<pg_sys::Aggref>()).aggfnoid),
                T_BoolExpr => self.kind("logic", (*expr.0.cast::<pg_sys::BoolExpr>()).boolop),
                T_SubLink => self.kind("sublink", (*expr.0.cast::<pg_sys::SubLink>()).subLinkType),
                T_NullTest => {
                    self.kind("is null", (*expr.0.cast::<pg_sys::NullTest>()).nulltesttype)
                }
                T_BooleanTest => {
                    self.kind("is", (*expr.0.cast::<pg_sys::BooleanTest>()).booltesttype)
                }
                T_MinMaxExpr => self.kind("extreme", (*expr.0.cast::<pg_sys::MinMaxExpr>()).op),
                T_SQLValueFunction => {
                    self.kind("current", (*expr.0.cast::<pg_sys::SQLValueFunction>()).op)
                }
                T_FieldSelect => {
                    self.kind("field", (*expr.0.cast::<pg_sys::FieldSelect>()).fieldnum)
                }
                T_RowCompareExpr => {
                    let operators = (*expr.0.cast::<pg_sys::RowCompareExpr>()).opnos;
                    self.routine((*(*operators).elements).oid_value, pg_sys::get_opname);
                }
                // A tag's number differs between versions, but its name does not.
                other => self.word(format!("{other:?}").as_bytes()),
            }
        }
    }

    fn kind(&mut self, node: &str, kind: impl Into<i64>) {
        self.word(node.as_bytes());
        self.number(kind);
    }
}

unsafe fn entry_at<'a>(query: *mut pg_sys::Query, index: i32) -> &'a RangeTblEntry {
    // SAFETY: the query is live, and the assertion keeps the index within its range table.
    unsafe {
        let table = &*(*query).rtable;
        assert!((1..=table.length).contains(&index), "a range table index is out of range");
        &*(*table.elements.add(index as usize - 1)).ptr_value.cast()
    }
}

struct Cast {
    operand: Expr,
    /// The statement spells it out.
    is_written: bool,
}

unsafe fn cast_operand(expr: Expr) -> Option<Cast> {
    // SAFETY: each cast follows the node's tag.
    unsafe {
        let (operand, form) = match expr.tag() {
            T_FuncExpr => {
                let call = &*expr.0.cast::<pg_sys::FuncExpr>();
                (List::<Expr>::wrap(call.args).next()?.0.cast(), call.funcformat)
            }
            T_RelabelType => {
                let cast = &*expr.0.cast::<pg_sys::RelabelType>();
                (cast.arg, cast.relabelformat)
            }
            T_CoerceViaIO => {
                let cast = &*expr.0.cast::<pg_sys::CoerceViaIO>();
                (cast.arg, cast.coerceformat)
            }
            T_ArrayCoerceExpr => {
                let cast = &*expr.0.cast::<pg_sys::ArrayCoerceExpr>();
                (cast.arg, cast.coerceformat)
            }
            T_CoerceToDomain => {
                let cast = &*expr.0.cast::<pg_sys::CoerceToDomain>();
                (cast.arg, cast.coercionformat)
            }
            _ => return None,
        };
        let is_written = form == CoercionForm::COERCE_EXPLICIT_CAST;
        (is_written || form == CoercionForm::COERCE_IMPLICIT_CAST)
            .then(|| Cast { operand: Expr::wrap(operand), is_written })
    }
}

/// Whether the expression is a constant, a parameter, or an array or a cast of such.
fn is_value(expr: Expr) -> bool {
    match expr.tag() {
        T_Const | T_Param => true,
        T_ArrayExpr | T_List => expr.all_children(is_value),
        // SAFETY: the expression is live.
        _ => unsafe { cast_operand(expr) }.is_some_and(|cast| is_value(cast.operand)),
    }
}
