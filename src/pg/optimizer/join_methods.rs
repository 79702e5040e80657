//! Builds a join with only some of PostgreSQL's methods.
//!
//! PostgreSQL has one way to build a join, `make_join_rel`, which tries every method with each side as the
//! outer one. So the other methods are switched off while it runs, and `set_join_pathlist_hook` takes away the
//! paths that have the wrong side outside.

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
        let has_other_methods = pg_sys::enable_nestloop && pg_sys::enable_hashjoin;
        let may_merge = pg_sys::enable_mergejoin && !has_other_methods;
        overriding(&raw mut pg_sys::enable_mergejoin, may_merge)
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

    /// Whether `path` may be the inner side of a loop over `outer`.
    fn allow(self, path: Path, outer: Rel) -> bool {
        let mut needed_from_outer =
            path.required_outer().iter().filter(|&relid| outer.relids().contains(relid));
        match self {
            Self::Any => true,
            Self::Lookups => needed_from_outer.next().is_some(),
            Self::WholeScans => needed_from_outer.all(|relid| path.rel().lateral().contains(relid)),
        }
    }

    /// While the result lives, a loop over `outer` finds only the allowed paths of `inner`. PostgreSQL takes the
    /// inner side of both its complete and its partial loops from one list, so that list is cut down.
    fn restrict(self, outer: Rel, inner: Rel) -> Option<impl Sized> {
        if self == Self::Any {
            return None;
        }
        // SAFETY: it is a list of a finished relation's paths.
        unsafe {
            let list = &raw mut (*inner.as_ptr()).cheapest_parameterized_paths;
            let paths = List::<Expr>::wrap(*list).map(|node| inner.root().path(node.as_ptr()));
            let allowed = paths.filter(|&path| self.allow(path, outer));
            Some(overriding(list, make_list(allowed.map(Path::as_ptr))))
        }
    }
}

impl Rel {
    /// Like `join`, with nested loops alone.
    fn join_by_loops(self, inner: Rel, allowed: InnerPaths) -> Option<Rel> {
        let _paths = allowed.restrict(self, inner);
        // SAFETY: these are the server's settings.
        unsafe {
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
            let mut hash = pg_sys::enable_hashjoin;
            let mut merge = pg_sys::enable_mergejoin;
            if let Some(method) = only {
                hash = method == Method::Hash;
                merge = method == Method::Merge;
            }
            [
                overriding(&raw mut pg_sys::enable_hashjoin, hash),
                overriding(&raw mut pg_sys::enable_mergejoin, merge),
                overriding(&raw mut pg_sys::enable_nestloop, false),
            ]
        };
        let join = self.join(other)?;
        // PostgreSQL still makes nested loops, with a penalty.
        join.take_paths(Path::is_nested_loop);
        Some(join)
    }

    /// Adds to this unfinished join the paths with one method and outer side.
    pub fn add_method(self, outer: Rel, inner: Rel, method: Method) {
        // The hook would take the join's earlier paths for those of its first attempt.
        let earlier_paths = self.take_paths(|_| true);
        outer.join_one_way(inner, method, InnerPaths::for_hedge(method));
        self.add_paths(earlier_paths);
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
        let _emptied_lists = unsafe {
            [
                overriding(&raw mut (*self.as_ptr()).pathlist, null_mut()),
                overriding(&raw mut (*self.as_ptr()).partial_pathlist, null_mut()),
            ]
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
        // SAFETY: the hook is a variable of the main thread.
        let installed_hook = unsafe { pg_sys::set_join_pathlist_hook };
        // SAFETY: as above.
        let _hook = unsafe { overriding(&raw mut pg_sys::set_join_pathlist_hook, Some(set_aside)) };
        let _shown = self.show_gated_joins_to_hook();
        // Planning can nest, and the hook must not call itself.
        let next_hook = ONE_WAY_JOINS.with_borrow(|stack| match stack.first() {
            Some(outermost) => outermost.next_hook,
            None => installed_hook,
        });

        let is_loop = matches!(method, Method::Lookup | Method::Loop);
        let building = OneWayJoin { outer: self, inner, next_hook, wanted: Vec::new() };
        let (join, built) = with_pushed(&ONE_WAY_JOINS, building, || {
            if is_loop {
                self.join_by_loops(inner, allowed)
            } else {
                self.join_without_loops(inner, Some(method))
            }
        });

        let join = join?;
        join.add_paths(built.wanted);
        if !is_loop {
            join.take_paths(Path::is_nested_loop);
        }
        Some(join)
    }

    /// Before version 17, a join with a one-time filter is hidden from the hook and from foreign servers, since
    /// their paths could not apply that filter. qjoin's hook adds no path. So while the result lives, it sees
    /// such joins of this relation too, unless a foreign server would see them as well.
    fn show_gated_joins_to_hook(self) -> Option<impl Sized> {
        if !HIDES_GATED_JOINS || self.foreign_server() != pg_sys::InvalidOid {
            return None;
        }
        let root = self.root().as_ptr();
        // SAFETY: the planner's state is live.
        Some(unsafe { overriding(&raw mut (*root).hasPseudoConstantQuals, false) })
    }
}

/// A call of `join_one_way` that is under way.
struct OneWayJoin {
    outer: Rel,
    inner: Rel,
    /// Another extension's hook, which `set_aside` stands in front of.
    next_hook: pg_sys::set_join_pathlist_hook_type,
    /// The paths that have been set aside, to return to the join when PostgreSQL is done.
    wanted: Vec<Spare>,
}

thread_local! {
    static ONE_WAY_JOINS: RefCell<Vec<OneWayJoin>> = const { RefCell::new(Vec::new()) };
}

/// The `set_join_pathlist_hook` during `join_one_way`. PostgreSQL calls it each time that it has made the paths
/// with one side as the outer one. It empties the join's lists, and keeps the paths that are wanted.
unsafe extern "C-unwind" fn set_aside(
    root: *mut pg_sys::PlannerInfo,
    join: *mut pg_sys::RelOptInfo,
    outer: *mut pg_sys::RelOptInfo,
    inner: *mut pg_sys::RelOptInfo,
    kind: JoinType::Type,
    extra: *mut pg_sys::JoinPathExtraData,
) {
    // These are copied out, since the next hook may plan another query, and push onto the stack.
    let innermost = ONE_WAY_JOINS.with_borrow(|stack| {
        let building = stack.last()?;
        Some((building.outer.as_ptr(), building.inner.as_ptr(), building.next_hook))
    });
    let Some((wanted_outer, wanted_inner, next_hook)) = innermost else {
        return;
    };

    // SAFETY: PostgreSQL passes live nodes, and they go on unchanged.
    unsafe {
        if let Some(next) = next_hook {
            // The other extension must not see what `show_gated_joins_to_hook` has uncovered.
            let mut clauses = List::<Clause>::wrap((*extra).restrictlist);
            let is_hidden = HIDES_GATED_JOINS && clauses.any(Clause::is_pseudoconstant);
            if !is_hidden {
                next(root, join, outer, inner, kind, extra);
            }
        }

        // A FULL JOIN without paths is an error.
        if kind == JoinType::JOIN_FULL {
            return;
        }
        let is_wanted_way = outer == wanted_outer && inner == wanted_inner;
        let is_other_way = outer == wanted_inner && inner == wanted_outer;
        // Any other inputs are partitions.
        if is_wanted_way || is_other_way {
            guarded(|| keep_wanted_paths(Root(root).rel(join), is_wanted_way));
        }
    }
}

/// Takes all paths from the join, and keeps the wanted ones for the innermost `join_one_way`. A join that a
/// foreign server does has no outer side, so it is wanted either way.
fn keep_wanted_paths(join: Rel, is_wanted_way: bool) {
    let wanted =
        join.take_paths(|path| is_wanted_way || path.plan_type() == NodeTag::T_ForeignScan);
    join.take_paths(|_| true);
    ONE_WAY_JOINS.with_borrow_mut(|stack| {
        if let Some(building) = stack.last_mut() {
            building.wanted.extend(wanted);
        }
    });
}
