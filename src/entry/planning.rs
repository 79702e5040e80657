//! The planner's hooks.

use crate::entry::explain;
use crate::entry::utility;
use crate::pg::catalog::changes::Moment;
use crate::pg::executor::attempt::messages;
use crate::pg::executor::{attempt, meter};
use crate::pg::nodes::parse;
use crate::pg::nodes::plan::Statement;
use crate::pg::nodes::planner::{Rel, Root};
use crate::pg::nodes::wrapper::Wrap;
use crate::pg::optimizer::scans::avoiding_sequential_scans;
use crate::pg::rewrite::snapshot::Lifetime;
use crate::pg::utils::clock::Instant;
use crate::pg::utils::guc;
use crate::pg::utils::hooks::unguarded;
use crate::pg::utils::libraries::is_in_library;
use crate::pg::utils::scoped::with_pushed_in_hook;
use crate::pg::utils::text::find_bytes;
use crate::pg::utils::unwind::{catch_own_panic, guarded};
use crate::pins::cache::Origin;
use crate::planner::finish::PlanUse;
use crate::planner::search;
use crate::planner::search::Neighbours;
use crate::planner::session::{Hints, Planning};
use crate::rewrites::choice::{Choice, Planned};
use crate::supervision::planning::{PlannerCall, attach_source};
use crate::supervision::stock_share;
use crate::{rewrites, settings, statements};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{
    self, MemoryContext, ParamListInfo, PlannedStmt, PlannerInfo, Query, RelOptInfo,
};
use qjoin_core::record::comparison::Side;
use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_char, c_int};
use std::rc::Rc;

static mut NEXT_PLANNER: pg_sys::planner_hook_type = None;
static mut NEXT_JOIN_SEARCH: pg_sys::join_search_hook_type = None;
static mut NEXT_PATH_LIST: pg_sys::set_rel_pathlist_hook_type = None;

/// Called once, when the library is loaded.
pub(super) fn install() {
    // SAFETY: these are variables of the main thread.
    unsafe {
        NEXT_PLANNER = pg_sys::planner_hook;
        pg_sys::planner_hook = Some(plan);
        NEXT_JOIN_SEARCH = pg_sys::join_search_hook;
        pg_sys::join_search_hook = Some(join_search);
        NEXT_PATH_LIST = pg_sys::set_rel_pathlist_hook;
        pg_sys::set_rel_pathlist_hook = Some(path_list);
    }
}

/// A statement's planning, as the hooks that the planner calls find it.
#[derive(Clone)]
struct Shared {
    planning: Rc<RefCell<Planning>>,
    /// The statement's query levels last in this context until its planning ends.
    memory: MemoryContext,
}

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
    let innermost = || STACK.with_borrow(|stack| stack.last().cloned().flatten());
    // SAFETY: the caller's promise.
    unsafe {
        if innermost()?.memory != (*root.as_ptr()).planner_cxt {
            return None;
        }
        guarded(|| {
            let shared = innermost()?;
            // A search that is under way has called the planner past qjoin's hook.
            let mut planning = shared.planning.try_borrow_mut().ok()?;
            let has_no_seqscan = planning.labels().has_no_seqscan;
            avoiding_sequential_scans(has_no_seqscan, || work(&mut planning))
        })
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

/// Tells from the planner's arguments whether its plan may be cached.
///
/// # Safety
/// The arguments are those of the planner's hook.
unsafe fn plan_use(Arguments { query, text, params, .. }: Arguments) -> PlanUse {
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

/// The arguments of the planner's hook.
#[derive(Clone, Copy)]
struct Arguments {
    query: *mut Query,
    text: *const c_char,
    options: c_int,
    params: ParamListInfo,
}

impl Arguments {
    /// Passes the query on to the next hook, or to PostgreSQL.
    ///
    /// # Safety
    /// The query has not been planned. An error may jump over the caller's frame.
    unsafe fn plan_with(self, options: c_int) -> *mut PlannedStmt {
        let Self { query, text, params, .. } = self;
        // SAFETY: the caller's promise, and the planner returns a live statement.
        unsafe {
            if !attempt::is_unasked() {
                let plan =
                    unguarded!(NEXT_PLANNER or standard_planner(query, text, options, params));
                meter::charge_for_planning(plan);
                return plan;
            }
            // pg_stat_statements passes over the planning of a query without an identifier. The plan
            // keeps it, because a function may cache that plan for its later calls.
            let query_id = std::mem::take(&mut (*query).queryId);
            // Nor may pgaudit and auto_explain record the bodies of the functions that are folded once more.
            let plan = messages::without_level_log(
                || unguarded!(NEXT_PLANNER or standard_planner(query, text, options, params)),
            );
            meter::charge_for_planning(plan);
            (*plan).queryId = query_id;
            plan
        }
    }
}

/// What is noted before a query is planned, for when it has been. It owns nothing.
#[derive(Clone, Copy)]
struct Begun<'a> {
    plan_use: PlanUse,
    runs_once: bool,
    /// Those to pass on.
    options: c_int,
    /// `None` if the statement's runs are not to be followed.
    call: Option<PlannerCall<'a>>,
    /// A copy from before planning, if a rewrite may suit the statement.
    rewritable: Option<parse::Query>,
}

/// # Safety
/// The arguments are those of the planner's hook, and outlive the result.
unsafe fn begin<'a>(arguments: Arguments) -> (Planning, Begun<'a>) {
    let started = Instant::now();
    let moment = Moment::now();
    // SAFETY: the caller's promise.
    let (query, text, plan_use) = unsafe {
        let text = arguments.text.as_ref().map(|text| CStr::from_ptr(text));
        (parse::Query::wrap(arguments.query), text, plan_use(arguments))
    };
    let is_generic = arguments.params.is_null();
    let runs_once = plan_use != PlanUse::Unknown || !is_generic;

    // A custom plan runs once, but its cost decides how often the plan cache plans the tree again.
    let may_have_cached_tree = !runs_once || !is_generic;
    let may_go_stale = may_have_cached_tree
        && query.may_join()
        && catch_own_panic(|| query.can_go_stale()).unwrap_or(true);
    let draw = if query.may_join() { stock_share::draw() } else { None };
    let left_to_stock = match draw {
        _ if may_go_stale => Some(Origin::MayGoStale),
        Some(draw) if draw.side == Side::Stock => Some(Origin::StockShare),
        _ => None,
    };
    let has_failed = || query.may_join() && statements::has_failed(query, text);
    let hints = signs_of_hints(text);
    let mut planning =
        Planning::new(query, text, arguments.options, hints, left_to_stock, has_failed);
    let is_followed = planning.request.is_none() && query.may_join() && !may_go_stale;
    planning.hides_join = query.may_join()
        && catch_own_panic(|| rewrites::has_shape(query)).unwrap_or(false)
        && may_pass_on_other_forms();
    let copy = if is_followed || planning.hides_join { query.copy_before_planning() } else { None };
    let rewritable = if planning.hides_join { copy } else { None };
    let followed = if is_followed { copy } else { None };
    let call = followed.map(|copy| PlannerCall {
        query: copy,
        text,
        span: utility::span_of(query, arguments.text),
        options: arguments.options,
        is_generic,
        runs_once,
        draw,
        started,
        moment,
    });
    let options = planning.adjust_options(arguments.options);
    (planning, Begun { plan_use, runs_once, options, call, rewritable })
}

/// Whether the next planner hook, if there is one, is known to leave the planning to PostgreSQL. Any other
/// extension's planner gets a statement once, and as written.
fn may_pass_on_other_forms() -> bool {
    const ONLOOKERS: &[&str] = &["pg_hint_plan", "pg_stat_statements"];
    // SAFETY: a plain read on the main thread.
    unsafe { NEXT_PLANNER }.is_none_or(|hook| is_in_library(hook as *const _, ONLOOKERS))
}

/// Plans other forms of a statement that has been planned as written, and returns the plan to use.
///
/// # Safety
/// The arguments are those of the planner's hook.
unsafe fn choose_form(arguments: Arguments, begun: Begun, written: Planned) -> Planned {
    let Some(statement) = begun.rewritable else { return written };
    let plan_form = |form: parse::Query, planning: Planning| {
        let arguments = Arguments { query: form.as_ptr(), ..arguments };
        // SAFETY: the form is a copy that has not been planned. The boundary turns an error into a panic,
        // and only the stack owns anything while the planner runs.
        unsafe {
            // pg_stat_statements has counted the statement's planning, and passes over one without an identifier.
            let query_id = std::mem::take(&mut (*arguments.query).queryId);
            let planned = pg_guard_ffi_boundary(|| plan_under(planning, arguments, begun.options));
            (*planned.plan.as_ptr()).queryId = query_id;
            planned
        }
    };
    let choice = Choice {
        statement,
        written: &written,
        cursor_options: arguments.options,
        lifetime: match begun.plan_use {
            PlanUse::Explained if explain::runs_statement() => Lifetime::NestedRun,
            PlanUse::Run | PlanUse::Explained => Lifetime::ClientsMessage,
            PlanUse::Unknown if begun.runs_once => Lifetime::NestedRun,
            PlanUse::Unknown => Lifetime::Cached,
        },
        plan: &plan_form,
    };
    let rewritten = catch_own_panic(|| choice.rewritten()).ok().flatten();
    rewritten.unwrap_or(written)
}

/// Runs the planner, whose hooks find `planning` on the stack meanwhile.
///
/// # Safety
/// As for [`Arguments::plan_with`].
unsafe fn plan_under(planning: Planning, arguments: Arguments, options: c_int) -> Planned {
    // SAFETY: the caller's promise. Only the stack owns anything while the planner runs.
    unsafe {
        let plan = Cell::new(std::ptr::null_mut());
        let shared = Shared {
            planning: Rc::new(RefCell::new(planning)),
            memory: pg_sys::CurrentMemoryContext,
        };
        let popped =
            with_pushed_in_hook(&STACK, Some(shared), || plan.set(arguments.plan_with(options)));
        let planning = popped.flatten().map(|shared| shared.planning.take()).unwrap_or_default();
        Planned { plan: Statement::wrap(plan.get()), planning }
    }
}

fn finish(Planned { plan, mut planning }: Planned, begun: Begun) -> Statement {
    if let Some(call) = begun.call {
        // The plan is sound without it.
        let _ = catch_own_panic(|| attach_source(plan, &planning, call));
    }
    if planning.finish(plan, begun.plan_use) {
        explain::describe_later(plan, planning);
    }
    plan
}

unsafe extern "C-unwind" fn plan(
    query: *mut Query,
    text: *const c_char,
    options: c_int,
    params: ParamListInfo,
) -> *mut PlannedStmt {
    let arguments = Arguments { query, text, options, params };
    // SAFETY: the arguments go on unchanged, and the planner returns a live statement. Only the stack owns
    // anything while the planner runs.
    unsafe {
        if !settings::enabled() && STACK.with_borrow(Vec::is_empty) {
            return arguments.plan_with(options);
        }
        if !settings::enabled() {
            let plan = Cell::new(std::ptr::null_mut());
            with_pushed_in_hook(&STACK, None, || plan.set(arguments.plan_with(options)));
            return plan.get();
        }
        let (planning, begun) = guarded(|| begin(arguments));
        let written = plan_under(planning, arguments, begun.options);
        guarded(move || finish(choose_form(arguments, begun, written), begun)).as_ptr()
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
        with_planning(rel.root(), |planning| {
            rel.avoid_sequential_scans();
            if rel.is_base() {
                planning.note_relation(rel);
            }
            Some(())
        });
    }
}
