//! Builds a join with only some of PostgreSQL's methods.

use crate::pg::nodes::parse::Expr;
use crate::pg::nodes::path::Path;
use crate::pg::nodes::plan::Method;
use crate::pg::nodes::planner::{Clause, Rel, Root};
use crate::pg::nodes::wrapper::{List, Wrap, make_list};
use crate::pg::optimizer::paths::Spare;
use crate::pg::utils::scoped::{overriding, with_pushed};
use crate::pg::utils::unwind::guarded;
use crate::pg::version::HIDES_GATED_JOINS;
use pgrx::pg_sys::{self, JoinType, NodeTag};
use std::cell::RefCell;
use std::ptr::null_mut;

/// While the result lives, joins get no merge paths if the other methods are enabled. Costing one
/// looks up the ends of both sides' keys in their indexes, which is a third of planning a small join.
pub fn without_merging() -> impl Sized {
    // SAFETY: these are the server's settings.
    unsafe {
        let is_needed = !(pg_sys::enable_nestloop && pg_sys::enable_hashjoin);
        overriding(&raw mut pg_sys::enable_mergejoin, pg_sys::enable_mergejoin && is_needed)
    }
}

/// Which of its paths the inner side of a nested loop may use.
#[derive(Clone, Copy, PartialEq)]
enum InnerPaths {
    Any,
    /// Those that take values from the outer row.
    Lookups,
    /// Those that take no values from it, beside any that LATERAL demands.
    WholeScans,
}

impl InnerPaths {
    /// A hedge that asks for `Method::Loop` leaves the choice between a scan and a lookup to the costs.
    fn for_hedge(method: Method) -> Self {
        if method == Method::Lookup { Self::Lookups } else { Self::Any }
    }

    fn allow(self, path: Path, outer: Rel) -> bool {
        let mut from_outer =
            path.required_outer().iter().filter(|&relid| outer.relids().contains(relid));
        match self {
            Self::Any => true,
            Self::Lookups => from_outer.next().is_some(),
            Self::WholeScans => from_outer.all(|relid| path.rel().lateral().contains(relid)),
        }
    }
}

impl Rel {
    /// Like `join`, with nested loops alone. PostgreSQL takes the inner side of both its complete and its
    /// partial loops from one list, so that list is cut down.
    fn join_by_loops(self, inner: Rel, allowed: InnerPaths) -> Option<Rel> {
        // SAFETY: these are the server's settings, and a list of a finished relation's paths.
        unsafe {
            let field = &raw mut (*inner.0).cheapest_parameterized_paths;
            let paths = List::<Expr>::wrap(*field).map(|node| inner.root().path(node.0));
            let kept = paths.filter(|&path| allowed.allow(path, self));
            let _paths = (allowed != InnerPaths::Any)
                .then(|| overriding(field, make_list(kept.map(Path::as_ptr))));
            // A Material node would store a whole scan.
            let may_store = pg_sys::enable_material && allowed != InnerPaths::Lookups;
            let _stores = overriding(&raw mut pg_sys::enable_material, may_store);
            let _hashes = overriding(&raw mut pg_sys::enable_hashjoin, false);
            let _merges = overriding(&raw mut pg_sys::enable_mergejoin, false);
            self.join(inner)
        }
    }

    /// Like `join`, without nested loops, and with only the one method if there is one.
    pub fn join_without_loops(self, other: Rel, only: Option<Method>) -> Option<Rel> {
        // SAFETY: these are the server's settings.
        let _switches = unsafe {
            let hash = only.map_or(pg_sys::enable_hashjoin, |only| only == Method::Hash);
            let merge = only.map_or(pg_sys::enable_mergejoin, |only| only == Method::Merge);
            [
                overriding(&raw mut pg_sys::enable_hashjoin, hash),
                overriding(&raw mut pg_sys::enable_mergejoin, merge),
                overriding(&raw mut pg_sys::enable_nestloop, false),
            ]
        };
        // PostgreSQL still makes them, with a penalty.
        self.join(other).inspect(|join| drop(join.take_paths(Path::is_nested_loop)))
    }

    /// Adds to this unfinished join the paths with one method and outer side.
    pub fn add_method(self, outer: Rel, inner: Rel, method: Method) {
        let own = self.take_paths(|_| true);
        outer.join_one_way(inner, method, InnerPaths::for_hedge(method));
        self.add_paths(own);
    }

    /// Shows `accepts` each plain path that one method and outer side would give this unfinished join,
    /// and returns the last that it accepts. The join keeps its own paths.
    pub fn try_method(
        self,
        [outer, inner]: [Rel; 2],
        method: Method,
        accepts: impl FnMut(&Path) -> bool,
    ) -> Option<Spare> {
        // SAFETY: the relation is live. Nothing frees the paths while they are out of its lists.
        let _own = unsafe {
            [&raw mut (*self.0).pathlist, &raw mut (*self.0).partial_pathlist]
                .map(|list| overriding(list, null_mut()))
        };
        outer.join_one_way(inner, method, InnerPaths::for_hedge(method));
        let accepted = self.plain_paths().filter(accepts).last();
        self.take_paths(|path| Some(path) == accepted).pop()
    }

    /// Like `join`, with this as the outer side, and a method as a user has written it. The result may
    /// have no path.
    pub fn join_as(self, inner: Rel, method: Method) -> Option<Rel> {
        let allowed =
            if method == Method::Loop { InnerPaths::WholeScans } else { InnerPaths::Lookups };
        self.join_one_way(inner, method, allowed)
    }

    /// Like `join`, with one method and this as the outer side. `allowed` matters only to a nested loop.
    ///
    /// PostgreSQL tries both sides as the outer one, and frees the paths that lose. So each attempt's
    /// paths are taken out of the running as soon as it ends, and only the wanted ones return.
    fn join_one_way(self, inner: Rel, method: Method, allowed: InnerPaths) -> Option<Rel> {
        // SAFETY: the hook is a variable of the main thread, and the planner's state is live.
        let (before, _hook, flag) = unsafe {
            let hook = &raw mut pg_sys::set_join_pathlist_hook;
            (
                *hook,
                overriding(hook, Some(set_aside as _)),
                &raw mut (*self.root().0).hasPseudoConstantQuals,
            )
        };
        // Before version 17, a join with a one-time filter is hidden from the hook and from foreign
        // servers, since their paths could not apply that filter. This hook adds no path.
        let is_hidden = HIDES_GATED_JOINS && self.foreign_server() == pg_sys::InvalidOid;
        // SAFETY: as above.
        let _shown = is_hidden.then(|| unsafe { overriding(flag, false) });
        // Planning can nest, and the hook must not call itself.
        let next_hook =
            SORTINGS.with_borrow(|stack| stack.first().map_or(before, |own| own.next_hook));
        let is_loop = matches!(method, Method::Lookup | Method::Loop);
        let sorting = Sorting { sides: [self, inner], next_hook, wanted: Vec::new() };
        let (join, sorting) = with_pushed(&SORTINGS, sorting, || match is_loop {
            true => self.join_by_loops(inner, allowed),
            false => self.join_without_loops(inner, Some(method)),
        });
        join?.add_paths(sorting.wanted);
        if !is_loop {
            join?.take_paths(Path::is_nested_loop);
        }
        join
    }
}

/// The paths that have been set aside while a join is built.
struct Sorting {
    sides: [Rel; 2],
    next_hook: pg_sys::set_join_pathlist_hook_type,
    wanted: Vec<Spare>,
}

thread_local! {
    static SORTINGS: RefCell<Vec<Sorting>> = const { RefCell::new(Vec::new()) };
}

unsafe extern "C-unwind" fn set_aside(
    root: *mut pg_sys::PlannerInfo,
    join: *mut pg_sys::RelOptInfo,
    outer: *mut pg_sys::RelOptInfo,
    inner: *mut pg_sys::RelOptInfo,
    kind: JoinType::Type,
    extra: *mut pg_sys::JoinPathExtraData,
) {
    let own =
        |stack: &Vec<Sorting>| stack.last().map(|own| (own.sides.map(Rel::as_ptr), own.next_hook));
    let Some((sides, next_hook)) = SORTINGS.with_borrow(own) else { return };
    // SAFETY: PostgreSQL passes live nodes, and they go on unchanged.
    unsafe {
        let is_gated =
            || List::<Clause>::wrap((*extra).restrictlist).any(Clause::is_pseudoconstant);
        if let Some(next) = next_hook.filter(|_| !(HIDES_GATED_JOINS && is_gated())) {
            next(root, join, outer, inner, kind, extra);
        }
        // A FULL JOIN without paths is an error. Other inputs are partitions.
        if kind != JoinType::JOIN_FULL && [[outer, inner], [inner, outer]].contains(&sides) {
            guarded(|| {
                let join = Root(root).rel(join);
                let wanted = join.take_paths(|path| {
                    sides[0] == outer || path.plan_type() == NodeTag::T_ForeignScan
                });
                join.take_paths(|_| true);
                SORTINGS
                    .with_borrow_mut(|stack| stack.last_mut().map(|own| own.wanted.extend(wanted)));
            });
        }
    }
}
