//! The planner's hooks.

use crate::entry::explain;
use crate::pg::executor::attempt;
use crate::pg::nodes::parse;
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::nodes::wrapper::Wrap;
use crate::pg::utils::guc;
use crate::pg::utils::hooks::{hooks, unguarded};
use crate::pg::utils::scoped::with_pushed_in_hook;
use crate::pg::utils::text::find_bytes;
use crate::pg::utils::unwind::{catch_own_panic, guarded};
use crate::planner::finish::PlanUse;
use crate::planner::search;
use crate::planner::search::Neighbours;
use crate::planner::session::{Hints, Planning};
use crate::supervision::PlannerCall;
use crate::{settings, supervision};
use pgrx::pg_sys::{
    self, MemoryContext, ParamListInfo, PlannedStmt, PlannerInfo, Query, RelOptInfo,
};
use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_char, c_int};
use std::rc::Rc;
use std::time::Instant;

hooks! {
    planner_hook = plan, then NEXT_PLANNER: planner_hook_type;
    join_search_hook = join_search, then NEXT_JOIN_SEARCH: join_search_hook_type;
    get_relation_info_hook = relation_info, then NEXT_RELATION: get_relation_info_hook_type;
    set_rel_pathlist_hook = path_list, then NEXT_PATH_LIST: set_rel_pathlist_hook_type;
}

/// A statement's planning, and the memory context in which its query levels last until that ends.
type Shared = (Rc<RefCell<Planning>>, MemoryContext);

thread_local! {
    /// Planning can nest. `None` stands for a statement that is planned with qjoin off.
    static STACK: RefCell<Vec<Option<Shared>>> = const { RefCell::new(Vec::new()) };
}

/// `None` if qjoin is off, or an extension has called the planner past qjoin's hook. If it has done so in
/// memory of its own, it may free the query level before qjoin is done with it.
///
/// # Safety
/// As for `guarded`.
unsafe fn with_planning<T>(root: Root, work: impl FnOnce(&mut Planning) -> Option<T>) -> Option<T> {
    let innermost = || STACK.with_borrow(|stack| stack.last()?.clone());
    // SAFETY: the caller's promise.
    unsafe {
        innermost().filter(|(_, memory)| *memory == (*root.as_ptr()).planner_cxt)?;
        guarded(|| work(&mut *innermost()?.0.try_borrow_mut().ok()?))
    }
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
    let has_comment = find_bytes(head, b"/*+").is_some();
    Hints {
        in_text: has_comment && guc::setting(c"pg_hint_plan.enable_hint") != b"off",
        settings_level: guc::nesting_level(),
    }
}

fn neighbours(hints: Hints) -> Neighbours {
    // SAFETY: a plain read on the main thread.
    let outermost = unsafe { pg_sys::join_search_hook }.map(|hook| hook as *const ());
    let has_hints =
        has_next_join_search() && (hints.in_text || guc::nesting_level() > hints.settings_level);
    Neighbours { has_caller: outermost != Some(join_search as *const ()), has_hints }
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
        let runs_once = is_for_a_message && (!params.is_null() || is_simple());
        if runs_once { PlanUse::Run } else { PlanUse::Unknown }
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
        let next = move |flags| {
            // pg_stat_statements passes over the planning of a query without an identifier. The plan
            // keeps it, because a function may cache that plan for its later calls.
            let is_trial = attempt::running() == Some(attempt::Purpose::Trial);
            let hidden = is_trial.then(|| std::mem::take(&mut (*query).queryId));
            let plan = unguarded!(NEXT_PLANNER or standard_planner(query, text, flags, params));
            (*plan).queryId = hidden.unwrap_or((*plan).queryId);
            plan
        };
        if !settings::enabled() && STACK.with_borrow(Vec::is_empty) {
            return next(options);
        }
        let (started, plan_use) = (Instant::now(), plan_use(query, text, params));
        let (runs_once, is_generic) =
            (plan_use != PlanUse::Unknown || !params.is_null(), params.is_null());
        let (given, source) =
            (parse::Query::wrap(query), text.as_ref().map(|own| CStr::from_ptr(own)));
        let (copy, statement) = (Cell::new(None), Cell::new(std::ptr::null_mut()));
        let mut allowed = options;
        let begin = || {
            let recall = || runs_once.then(|| supervision::recall(given, source))?;
            let planning = Planning::new(given, source, signs_of_hints(source), recall);
            if planning.request.is_none() && given.may_join() {
                copy.set(given.copy_before_planning());
            }
            if planning.labels().is_serial {
                allowed &= !(pg_sys::CURSOR_OPT_PARALLEL_OK as c_int);
            }
            (Rc::new(RefCell::new(planning)), pg_sys::CurrentMemoryContext)
        };
        let planning = settings::enabled().then(|| guarded(begin));
        let plan = || statement.set(next(allowed));
        if let Some(Some((planning, _))) = with_pushed_in_hook(&STACK, planning, plan) {
            guarded(|| {
                let (plan, time) = (Statement::wrap(statement.get()), started.elapsed());
                let mut planning = planning.take();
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
        let joined = with_planning(level, |planning| {
            let inputs: Vec<_> = level.rels(inputs).collect();
            search::join(planning, level, &inputs, neighbours(planning.hints))
        });
        joined.map_or_else(|| delegate(root, inputs), Rel::as_ptr)
    }
}

/// Plans as PostgreSQL would have without qjoin: the postponed pieces one by one, then their join.
unsafe fn delegate(root: *mut PlannerInfo, inputs: *mut pg_sys::List) -> *mut RelOptInfo {
    unsafe extern "C-unwind" {
        fn geqo(_: *mut PlannerInfo, _: c_int, _: *mut pg_sys::List) -> *mut RelOptInfo;
    }
    // SAFETY: as in `make_rel_from_joinlist`. Lists and wrappers have no destructors.
    unsafe {
        unguarded!(check_stack_depth());
        let mut joined = std::ptr::null_mut();
        for input in Root::wrap(root).rels(inputs) {
            let piece = input.postponed_list().map(|piece| delegate(root, piece));
            joined = unguarded!(lappend(joined, piece.unwrap_or(input.as_ptr()).cast()));
        }
        (*root).initial_rels = joined;
        let count = (*joined).length;
        let is_large = pg_sys::enable_geqo && count >= pg_sys::geqo_threshold;
        let search = NEXT_JOIN_SEARCH.or(is_large.then_some(geqo));
        unguarded!(search or standard_join_search(root, count, joined))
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
        with_planning(rel.root(), |planning| rel.is_base().then(|| planning.note_relation(rel)));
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
