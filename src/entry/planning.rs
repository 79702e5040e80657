//! The planner's hooks.

use super::explain;
use crate::pg::executor::attempt;
use crate::pg::{
    Rel, Root, Statement, Wrap, catch_own_panic, guarded, guc, nodes, with_pushed_in_hook,
};
use crate::planner::finish::PlanUse;
use crate::planner::search::{self, Neighbours};
use crate::planner::session::{Hints, Planning};
use crate::settings;
use crate::supervision::{self, PlannerCall};
use pgrx::pg_sys::{self, ParamListInfo, PlannedStmt, PlannerInfo, Query, RelOptInfo};
use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_char, c_int};
use std::rc::Rc;
use std::time::Instant;

static mut NEXT_PLANNER: pg_sys::planner_hook_type = None;
static mut NEXT_JOIN_SEARCH: pg_sys::join_search_hook_type = None;
static mut NEXT_RELATION: pg_sys::get_relation_info_hook_type = None;
static mut NEXT_PATH_LIST: pg_sys::set_rel_pathlist_hook_type = None;

unsafe extern "C-unwind" {
    fn standard_planner(
        _: *mut Query,
        _: *const c_char,
        _: c_int,
        _: ParamListInfo,
    ) -> *mut PlannedStmt;
    fn standard_join_search(_: *mut PlannerInfo, _: c_int, _: *mut pg_sys::List)
    -> *mut RelOptInfo;
    fn geqo(_: *mut PlannerInfo, _: c_int, _: *mut pg_sys::List) -> *mut RelOptInfo;
    fn check_stack_depth();
    fn lappend(_: *mut pg_sys::List, _: *mut RelOptInfo) -> *mut pg_sys::List;
}

/// # Safety
/// Called once, on the main thread.
pub(super) unsafe fn install() {
    // SAFETY: the caller's promise.
    unsafe {
        NEXT_PLANNER = (&raw mut pg_sys::planner_hook).replace(Some(plan));
        NEXT_JOIN_SEARCH = (&raw mut pg_sys::join_search_hook).replace(Some(join_search));
        NEXT_RELATION = (&raw mut pg_sys::get_relation_info_hook).replace(Some(relation_info));
        NEXT_PATH_LIST = (&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(path_list));
    }
}

thread_local! {
    /// Planning can nest. `None` stands for a statement that is planned with qjoin off.
    static STACK: RefCell<Vec<Option<Rc<RefCell<Planning>>>>> = const { RefCell::new(Vec::new()) };
}

/// `None` if qjoin is off, or an extension has called the planner past qjoin's hook.
///
/// # Safety
/// As for `guarded`.
unsafe fn with_planning<T>(work: impl FnOnce(&mut Planning) -> Option<T>) -> Option<T> {
    STACK.with_borrow(|stack| stack.last()?.as_ref().map(drop))?;
    let innermost = || STACK.with_borrow(|stack| stack.last()?.clone());
    // SAFETY: the caller's promise.
    unsafe { guarded(|| work(&mut *innermost()?.try_borrow_mut().ok()?)) }
}

fn has_next_join_search() -> bool {
    // SAFETY: a plain read on the main thread.
    unsafe { NEXT_JOIN_SEARCH }.is_some()
}

/// pg_hint_plan has no way to ask it. But for a statement with hints, from a comment or from its
/// table, its planner hook opens a level of settings.
fn signs_of_hints(text: Option<&CStr>) -> Hints {
    if !has_next_join_search() {
        return Hints::default();
    }
    let text = text.map_or(&[][..], CStr::to_bytes);
    let head = text.split(|byte| b"'\"$".contains(byte)).next().unwrap_or_default();
    let has_comment = head.windows(3).any(|window| window == b"/*+");
    Hints {
        in_text: has_comment
            && guc::setting(c"pg_hint_plan.enable_hint").is_none_or(|value| value != b"off"),
        settings_level: guc::nesting_level(),
    }
}

fn neighbours(hints: Hints) -> Neighbours {
    let own: pg_sys::join_search_hook_type = Some(join_search);
    // SAFETY: a plain read on the main thread.
    let outermost = unsafe { pg_sys::join_search_hook };
    Neighbours {
        has_caller: outermost.map(|hook| hook as usize) != own.map(|hook| hook as usize),
        has_hints: has_next_join_search()
            && (hints.in_text || guc::nesting_level() > hints.settings_level),
    }
}

/// # Safety
/// The arguments are those of the planner's hook.
unsafe fn plan_use(query: *mut Query, text: *const c_char, params: ParamListInfo) -> PlanUse {
    if explain::is_explaining(query) {
        return PlanUse::Explained;
    }
    // SAFETY: the text of a client's message, and of a cached statement, is a chunk of its own.
    unsafe {
        let is_for_a_message = pg_sys::CurrentMemoryContext == pg_sys::MessageContext
            && pg_sys::ActivePortal.is_null()
            && !text.is_null()
            && text == pg_sys::debug_query_string;
        // The plan cache keeps neither a simple query's plan, nor one made for parameters' values.
        let is_simple =
            || pg_sys::GetMemoryChunkContext(text.cast_mut().cast()) == pg_sys::MessageContext;
        if is_for_a_message && (!params.is_null() || is_simple()) {
            PlanUse::Run
        } else {
            PlanUse::Unknown
        }
    }
}

unsafe extern "C-unwind" fn plan(
    query: *mut Query,
    text: *const c_char,
    options: c_int,
    params: ParamListInfo,
) -> *mut PlannedStmt {
    // SAFETY: the arguments go on unchanged, and the planner returns a live statement.
    unsafe {
        let next = NEXT_PLANNER.unwrap_or(standard_planner);
        // pg_stat_statements counts the planning of a query that has an identifier.
        if attempt::running() == Some(attempt::Purpose::Trial) {
            (*query).queryId = 0;
        }
        if !settings::enabled() && STACK.with_borrow(Vec::is_empty) {
            return next(query, text, options, params);
        }
        let (started, plan_use) = (Instant::now(), plan_use(query, text, params));
        let (runs_once, is_generic) =
            (plan_use != PlanUse::Unknown || !params.is_null(), params.is_null());
        let (given, source) =
            (nodes::Query::wrap(query), text.as_ref().map(|own| CStr::from_ptr(own)));
        let (copy, statement) = (Cell::new(None), Cell::new(std::ptr::null_mut()));
        let mut allowed = options;
        let begin = || {
            let recall = || runs_once.then(|| supervision::recall(given, source))?;
            let planning = Planning::new(given, source, signs_of_hints(source), recall);
            if planning.request().is_none() && given.may_join() {
                copy.set(given.copy_before_planning());
            }
            if planning.labels().is_serial {
                allowed &= !(pg_sys::CURSOR_OPT_PARALLEL_OK as c_int);
            }
            Rc::new(RefCell::new(planning))
        };
        let planning = settings::enabled().then(|| guarded(begin));
        let plan = || statement.set(next(query, text, allowed, params));
        if let Some(Some(planning)) = with_pushed_in_hook(&STACK, planning, plan) {
            guarded(|| {
                let (plan, time) = (Statement::wrap(statement.get()), started.elapsed());
                let Some(mut planning) = Rc::into_inner(planning).map(RefCell::into_inner) else {
                    return;
                };
                if let Some(query) = copy.get() {
                    let call =
                        PlannerCall { query, text: source, options, is_generic, runs_once, time };
                    // The plan is sound without it.
                    let _ = catch_own_panic(|| supervision::attach_source(plan, &planning, call));
                }
                if planning.finish(plan, plan_use) {
                    explain::describe_later(plan, planning);
                }
            });
        }
        statement.get()
    }
}

unsafe extern "C-unwind" fn join_search(
    root: *mut PlannerInfo,
    _: c_int,
    inputs: *mut pg_sys::List,
) -> *mut RelOptInfo {
    // SAFETY: PostgreSQL passes its live state and a list of relations.
    unsafe {
        let level = Root::wrap(root);
        let joined = with_planning(|planning| {
            let inputs: Vec<_> = level.rels(inputs).collect();
            search::join(planning, level, &inputs, neighbours(planning.hints))
        });
        joined.map_or_else(|| delegate(root, inputs), Rel::as_ptr)
    }
}

/// Plans as PostgreSQL would have without qjoin: the postponed pieces one by one, then their join.
unsafe fn delegate(root: *mut PlannerInfo, inputs: *mut pg_sys::List) -> *mut RelOptInfo {
    // SAFETY: as in `make_rel_from_joinlist`. Lists and wrappers have no destructors.
    unsafe {
        check_stack_depth();
        let mut joined = std::ptr::null_mut();
        for input in Root::wrap(root).rels(inputs) {
            let piece = input.postponed_list().map(|piece| delegate(root, piece));
            joined = lappend(joined, piece.unwrap_or(input.as_ptr()));
        }
        (*root).initial_rels = joined;
        let count = (*joined).length;
        let is_large = pg_sys::enable_geqo && count >= pg_sys::geqo_threshold;
        NEXT_JOIN_SEARCH.unwrap_or(if is_large { geqo } else { standard_join_search })(
            root, count, joined,
        )
    }
}

unsafe extern "C-unwind" fn path_list(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    index: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    // SAFETY: PostgreSQL passes live nodes, and they go on unchanged.
    unsafe {
        if let Some(next) = NEXT_PATH_LIST {
            next(root, rel, index, entry);
        }
        let rel = Root::wrap(root).rel(rel);
        with_planning(|planning| rel.is_base().then(|| planning.note_relation(rel)));
    }
}

/// A foreign table's wrapper may ask its server for estimates right after this.
unsafe extern "C-unwind" fn relation_info(
    root: *mut PlannerInfo,
    table: pg_sys::Oid,
    is_parent: bool,
    rel: *mut RelOptInfo,
) {
    // SAFETY: PostgreSQL passes live nodes, and they go on unchanged.
    unsafe {
        if (*rel).serverid != pg_sys::InvalidOid {
            guarded(attempt::refuse_foreign_table);
        }
        if let Some(next) = NEXT_RELATION {
            next(root, table, is_parent, rel);
        }
    }
}
