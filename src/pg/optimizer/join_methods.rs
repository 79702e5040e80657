//! Builds a join with only some of PostgreSQL's methods.

use crate::pg::nodes::{Clause, List, Method, Path, Rel, Root, Wrap, make_list};
use crate::pg::utils::overriding::{Finally, Override};
use crate::pg::version::HIDES_GATED_JOINS;
use pgrx::pg_sys::{self, JoinType, NodeTag};
use std::cell::RefCell;

impl Rel {
    /// Leaves nested loops only those paths of this inner side that `outer` parameterises.
    fn only_lookups_from(self, outer: Rel) -> Override<*mut pg_sys::List> {
        // SAFETY: the field is a list of paths, and the relation outlives the override.
        unsafe {
            let field = &raw mut (*self.0).cheapest_parameterized_paths;
            let lookups = List::<Path>::wrap(*field)
                .filter(|path| path.required_outer().overlaps(outer.relids()));
            Override::new(field, make_list(lookups.map(|path| path.0)))
        }
    }
}

impl Root {
    /// Like `join`, with nested loops alone.
    fn join_by_loops(self, outer: Rel, inner: Rel, lookups_only: bool) -> Option<Rel> {
        let _paths = lookups_only.then(|| inner.only_lookups_from(outer));
        // SAFETY: these are the server's settings.
        let _switches = unsafe {
            [
                Override::new(&raw mut pg_sys::enable_hashjoin, false),
                Override::new(&raw mut pg_sys::enable_mergejoin, false),
                Override::new(
                    &raw mut pg_sys::enable_material,
                    pg_sys::enable_material && !lookups_only,
                ),
            ]
        };
        self.join(outer, inner)
    }

    /// While the result lives, joins get no merge paths if the other methods are enabled. Costing one
    /// looks up the ends of both sides' keys in their indexes, which is a third of planning a small join.
    pub fn without_merging(self) -> Override<bool> {
        // SAFETY: these are the server's settings.
        unsafe {
            let is_needed = !(pg_sys::enable_nestloop && pg_sys::enable_hashjoin);
            Override::new(&raw mut pg_sys::enable_mergejoin, pg_sys::enable_mergejoin && is_needed)
        }
    }

    /// Like `join`, without nested loops, and with only the one method if there is one.
    pub fn join_without_loops(self, inputs: [Rel; 2], only: Option<Method>) -> Option<Rel> {
        // SAFETY: these are the server's settings.
        let _switches = unsafe {
            let hash = only.map_or(pg_sys::enable_hashjoin, |only| only == Method::Hash);
            let merge = only.map_or(pg_sys::enable_mergejoin, |only| only == Method::Merge);
            [
                Override::new(&raw mut pg_sys::enable_hashjoin, hash),
                Override::new(&raw mut pg_sys::enable_mergejoin, merge),
                Override::new(&raw mut pg_sys::enable_nestloop, false),
            ]
        };
        let join = self.join(inputs[0], inputs[1])?;
        // PostgreSQL still makes them, with a penalty.
        join.retain_paths(|path| !path.is_nested_loop());
        Some(join)
    }

    /// Adds to an unfinished join the nested loops with one outer side.
    pub fn add_loops(self, join: Rel, outer: Rel, inner: Rel, method: Method) {
        let (paths, partial_paths) = (join.pathlist(), join.partial_pathlist());
        join.retain_paths(|_| false);
        self.join_as(outer, inner, method);
        join.add_paths(paths, partial_paths);
    }

    /// The paths that one method and outer side would give an unfinished join, which keeps its own.
    pub fn trial_paths(self, join: Rel, outer: Rel, inner: Rel, method: Method) -> List<Path> {
        // SAFETY: the relation is live, and nothing points into these lists yet.
        let _own = unsafe {
            [&raw mut (*join.0).pathlist, &raw mut (*join.0).partial_pathlist]
                .map(|list| Override::new(list, std::ptr::null_mut()))
        };
        self.join_as(outer, inner, method);
        join.pathlist()
    }

    /// Like `join`, with one method and one outer side. The result may have no path.
    pub fn join_as(self, outer: Rel, inner: Rel, method: Method) -> Option<Rel> {
        let join = with_outer_side(self, outer, inner, || match method {
            Method::Hash | Method::Merge => self.join_without_loops([outer, inner], Some(method)),
            Method::Lookup | Method::Loop => {
                self.join_by_loops(outer, inner, method == Method::Lookup)
            }
        })?;
        if matches!(method, Method::Hash | Method::Merge) {
            join.retain_paths(|path| !path.is_nested_loop());
        }
        Some(join)
    }
}

/// The paths that have been set aside while a join is built.
struct Sorting {
    outer: Rel,
    inner: Rel,
    next_hook: pg_sys::set_join_pathlist_hook_type,
    paths: Vec<Path>,
    partial_paths: Vec<Path>,
}

thread_local! {
    static SORTINGS: RefCell<Vec<Sorting>> = const { RefCell::new(Vec::new()) };
}

/// PostgreSQL tries both sides as the outer one, and frees the paths that lose. So each attempt's
/// paths are taken out of the running as soon as it ends, and only those of `outer` return.
fn with_outer_side(
    root: Root,
    outer: Rel,
    inner: Rel,
    build: impl FnOnce() -> Option<Rel>,
) -> Option<Rel> {
    // SAFETY: the hook is a variable of the main thread, and the paths are the join's own.
    unsafe {
        let hook = Override::new(&raw mut pg_sys::set_join_pathlist_hook, Some(set_aside as _));
        // Before version 17, a join with a one-time filter is hidden from the hook and from foreign
        // servers, since their paths could not apply that filter. This hook adds no path.
        let is_local = outer.foreign_server() == pg_sys::InvalidOid;
        let _shown = (HIDES_GATED_JOINS && is_local)
            .then(|| Override::new(&raw mut (*root.0).hasPseudoConstantQuals, false));
        SORTINGS.with_borrow_mut(|stack| {
            // Planning can nest, and the hook must not call itself.
            let next_hook = stack.first().map_or(hook.before, |first| first.next_hook);
            stack.push(Sorting {
                outer,
                inner,
                next_hook,
                paths: Vec::new(),
                partial_paths: Vec::new(),
            });
        });
        let _pop = Finally(|| drop(SORTINGS.with_borrow_mut(Vec::pop)));
        let join = build()?;
        let (paths, partial_paths) = SORTINGS.with_borrow_mut(|stack| {
            let own = stack.last_mut().expect("it was pushed above");
            (std::mem::take(&mut own.paths), std::mem::take(&mut own.partial_paths))
        });
        join.add_paths(paths, partial_paths);
        Some(join)
    }
}

unsafe extern "C-unwind" fn set_aside(
    root: *mut pg_sys::PlannerInfo,
    join: *mut pg_sys::RelOptInfo,
    outer: *mut pg_sys::RelOptInfo,
    inner: *mut pg_sys::RelOptInfo,
    kind: JoinType::Type,
    extra: *mut pg_sys::JoinPathExtraData,
) {
    // SAFETY: PostgreSQL passes live nodes, and they go on unchanged.
    unsafe {
        if let Some(next) = SORTINGS.with_borrow(|stack| stack.last().and_then(|own| own.next_hook))
            && !(HIDES_GATED_JOINS
                && List::<Clause>::wrap((*extra).restrictlist).any(Clause::is_pseudoconstant))
        {
            next(root, join, outer, inner, kind, extra);
        }
        SORTINGS.with_borrow_mut(|stack| {
            let Some(own) = stack.last_mut() else { return };
            let is_wanted = (own.outer.0, own.inner.0) == (outer, inner);
            let is_reversed = (own.outer.0, own.inner.0) == (inner, outer);
            // A FULL JOIN without paths is an error. Other inputs are partitions.
            if kind == JoinType::JOIN_FULL || !(is_wanted || is_reversed) {
                return;
            }
            let is_kept = |path: &Path| is_wanted || path.plan_type() == NodeTag::T_ForeignScan;
            own.paths.extend(Rel(join).pathlist().filter(is_kept));
            own.partial_paths.extend(Rel(join).partial_pathlist().filter(is_kept));
            (*join).pathlist = std::ptr::null_mut();
            (*join).partial_pathlist = std::ptr::null_mut();
        });
    }
}
