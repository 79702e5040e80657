//! The `qjoin.*` settings. `docs/settings.md` describes them.

use crate::order_syntax::OrderSyntax;
use crate::pg::utils::guc::*;
use crate::pg::utils::host::is_preloading;
use pgrx::guc::GucContext::{Postmaster, Sighup, Suset, Userset};
use pgrx::guc::GucSetting;
use qjoin_core::options::*;
use std::ffi::CString;
use std::ops::RangeInclusive;

pub const BEAM_WIDTHS: RangeInclusive<i32> = 1..=MAX_BEAM_WIDTH as i32;
pub const EFFORTS: RangeInclusive<i32> = 1..=MAX_EFFORT as i32;

type Flag = GucSetting<bool>;
type Number = GucSetting<i32>;
type List = GucSetting<Option<CString>>;

/// Each entry has a setting's default, the function that defines it, its name and description, and what else
/// that function takes.
macro_rules! settings {
    ($($setting:ident: $type:ty = $default:expr, $define:path [$($name:tt)+] $(, $more:expr)*;)+) => {
        $(pub static $setting: $type = <$type>::new($default);)+

        /// `Hedges` checks the names in `qjoin.disabled_hedges`.
        pub fn define<Hedges: Syntax>() {
            $($define(&$setting, [$($name)+] $(, $more)*);)+
            reserve_prefix(c"qjoin");
        }
    };
}

settings! {
    ENABLED: Flag = false, define_flag [c"qjoin.enabled", c"Plans joins with qjoin."];
    SUSPEND: Flag = false, define_server_switch
        [c"qjoin.suspend", c"Switches qjoin off in all sessions, whatever they have set."];
    // PostgreSQL allows a setting of the postmaster's only while it preloads libraries.
    MAX_STATEMENTS: Number = 5000, define_number
        [c"qjoin.max_statements", c"Sets the most statements that qjoin keeps track of."],
        100..=100_000, if is_preloading() { Postmaster } else { Sighup };
    FLATTEN: Flag = true, define_flag
        [c"qjoin.flatten", c"Searches across the collapse limits, unless a limit is 1."];
    EXPLAIN: Flag = true, define_flag [c"qjoin.explain", c"Adds qjoin's section to EXPLAIN."];
    MIN_RELATIONS: Number = 2, define_number
        [c"qjoin.min_relations", c"Leaves smaller joins to PostgreSQL."], 2..=i32::MAX, Userset;
    BEAM_WIDTH: Number = 4, define_number [c"qjoin.beam_width",
        c"Sets how many prefixes of each rank the heuristic formulation extends."],
        BEAM_WIDTHS, Userset;
    EFFORT: Number = 5, define_number [c"qjoin.effort",
        c"Sets the budget of work for a search. Each level doubles it."], EFFORTS, Userset;
    SAMPLE_PAGES: Number = 32, define_number [c"qjoin.sample_pages",
        c"Sets the most pages of a relation that are read to check an estimate."],
        0..=10_000, Userset;
    USE_PINS: Flag = true, define_flag [c"qjoin.use_pins", c"Gives pinned statements their plans."];
    RESCUE: Flag = true, define_flag
        [c"qjoin.rescue", c"Answers from another plan if the first one runs away."];
    AUTO_TUNE: OneOf<Option<bool>> = &[None, Some(true), Some(false)], define_choice
        [c"qjoin.auto_tune",
        c"Tries other plans after real runs. With auto, it follows qjoin.rescue."],
        |own| own.map_or("auto", |is_on| if is_on { "on true yes 1" } else { "off false no 0" });
    AUTO_TUNE_SHARE: GucSetting<f64> = 0.1, define_share [c"qjoin.auto_tune_share",
        c"Sets the most time for a statement's trials, as a share of the time that it has run."];
    DEBUG_RESCUE: Number = 0, define_number [c"qjoin.debug_rescue",
        c"For tests: seeds the point at which every statement is rescued. 0 is off."],
        i32::MIN..=i32::MAX, Userset;
    DISABLED_HEDGES: List = Some(c""), define_list::<Hedges>
        [c"qjoin.disabled_hedges", c"Switches these hedges off, or all."];
    SEED: Number = 0, define_number
        [c"qjoin.seed", c"Seeds the annealer."], i32::MIN..=i32::MAX, Userset;
    WORKERS: Number = 2, define_number
        [c"qjoin.workers", c"Sets the most threads for one search."], 1..=64, Suset;
    COST_MODEL: OneOf<CostModel> = &[CostModel::Postgres, CostModel::Cout], define_choice
        [c"qjoin.cost_model", c"Selects the model's coefficients."], Choice::name;
    SOLVER: OneOf<Solver> = &[Solver::Auto, Solver::Exact, Solver::Anneal, Solver::Greedy],
        define_choice [c"qjoin.solver", c"Selects the solver."], Choice::name;
    FORMULATION: OneOf<Formulation> =
        &[Formulation::Auto, Formulation::Precise1, Formulation::Precise2, Formulation::Heuristic],
        define_choice [c"qjoin.formulation",
        c"Selects the factored model, or one of the paper's polynomials."], Choice::name;
    TREE_SHAPE: OneOf<TreeShape> = &[TreeShape::Auto, TreeShape::LeftDeep, TreeShape::Bushy],
        define_choice [c"qjoin.tree_shape", c"Selects left-deep or bushy join trees."],
        Choice::name;
    FORCE_ORDER: List = Some(c""), define_list::<OrderSyntax>
        [c"qjoin.force_order", c"Joins these aliases in this order."];
}

pub fn enabled() -> bool {
    ENABLED.get() && !SUSPEND.get()
}

pub fn rescue() -> bool {
    enabled() && RESCUE.get()
}

pub fn auto_tune() -> bool {
    enabled() && AUTO_TUNE.get().unwrap_or(RESCUE.get())
}

pub fn sample_pages() -> usize {
    SAMPLE_PAGES.get() as usize
}

pub fn text(setting: &List) -> Vec<u8> {
    setting.get().map(CString::into_bytes).unwrap_or_default()
}

pub fn options() -> Options {
    Options {
        solver: SOLVER.get(),
        formulation: FORMULATION.get(),
        tree_shape: TREE_SHAPE.get(),
        beam_width: BEAM_WIDTH.get() as usize,
        effort: EFFORT.get() as u32,
        seed: SEED.get() as u64,
        workers: WORKERS.get() as usize,
    }
}
