//! The planner's hooks.

use super::explain;
use crate::pg::executor::attempt;
use crate::pg::utils::guc;
use crate::pg::utils::unwind::{catch_own_panic, guarded, on_error};
use crate::pg::{List, Rel, Root, Statement, Wrap, nodes};
use crate::planner::finish::PlanUse;
use crate::planner::search::{self, Neighbours};
use crate::planner::session::{self, Hints};
use crate::supervision::{self, PlannerCall};
use pgrx::pg_sys::{self, ParamListInfo, PlannedStmt, PlannerInfo, Query, RelOptInfo};
use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int};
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
        if !session::is_needed() {
            return next(query, text, options, params);
        }
        let (started, plan_use) = (Instant::now(), plan_use(query, text, params));
        let runs_once = plan_use != PlanUse::Unknown || !params.is_null();
        let source_text = (!text.is_null()).then(|| CStr::from_ptr(text));
        let (needs_copy, is_serial) = guarded(|| {
            let query = nodes::Query::wrap(query);
            let recall = || runs_once.then(|| supervision::recall(query, source_text))?;
            session::begin(query, source_text, signs_of_hints(source_text), recall);
            session::current().map_or((false, false), |planning| {
                (!planning.is_requested() && query.may_join(), planning.labels().is_serial)
            })
        });
        let (copy, statement) = (Cell::new(None), Cell::new(std::ptr::null_mut()));
        let plan = || {
            if needs_copy {
                copy.set(guarded(|| nodes::Query::wrap(query).copy_before_planning()));
            }
            let dropped = if is_serial { pg_sys::CURSOR_OPT_PARALLEL_OK as c_int } else { 0 };
            statement.set(next(query, text, options & !dropped, params));
        };
        on_error(plan, || drop(session::end()));
        guarded(|| {
            let plan = Statement::wrap(statement.get());
            let Some(planning) = session::end() else { return };
            if let Some(query) = copy.get() {
                let (is_generic, time) = (params.is_null(), started.elapsed());
                let planned = PlannerCall {
                    query,
                    text: source_text,
                    cursor_options: options,
                    is_generic,
                    runs_once,
                    time,
                };
                // The plan is sound without it.
                let _ = catch_own_panic(|| supervision::attach_source(plan, &planning, planned));
            }
            if planning.finish(plan, plan_use) {
                explain::describe_later(plan, planning);
            }
        });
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
        let search = || {
            let planning = session::current()?;
            let inputs: Vec<Rel> = List::wrap(inputs).collect();
            search::join(&planning, Root::wrap(root), &inputs, neighbours(planning.hints))
        };
        if session::is_needed()
            && let Some(joined) = guarded(search)
        {
            return joined.as_ptr();
        }
        delegate(root, inputs)
    }
}

/// Plans as PostgreSQL would have without qjoin: the postponed pieces one by one, then their join.
unsafe fn delegate(root: *mut PlannerInfo, inputs: *mut pg_sys::List) -> *mut RelOptInfo {
    // SAFETY: as in `make_rel_from_joinlist`. Lists and wrappers have no destructors.
    unsafe {
        check_stack_depth();
        let mut joined = std::ptr::null_mut();
        for input in List::<Rel>::wrap(inputs) {
            joined = lappend(
                joined,
                input
                    .postponed_members()
                    .map_or(input.as_ptr(), |piece| delegate(root, piece.as_ptr())),
            );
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
        if session::is_needed() {
            guarded(|| {
                if let Some(planning) = session::current() {
                    planning.note_relation(Root::wrap(root), Rel::wrap(rel));
                }
            });
        }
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
