//! The `qjoin.*` settings. `docs/settings.md` describes them.

use crate::order_syntax::OrderSyntax;
use crate::pg::utils::guc::ChoiceSetting;
use crate::pg::{guc, is_preloading};
use pgrx::guc::{GucContext, GucFlags, GucRegistry, GucSetting, PostgresGucEnum};
use qjoin_core::options::{
    CostModel, Formulation, MAX_BEAM_WIDTH, MAX_EFFORT, Options, Solver, TreeShape,
};
use std::ffi::{CStr, CString};
use std::ops::RangeInclusive;

pub const BEAM_WIDTHS: RangeInclusive<i32> = 1..=MAX_BEAM_WIDTH as i32;
pub const EFFORTS: RangeInclusive<i32> = 1..=MAX_EFFORT as i32;
const WORKER_COUNTS: RangeInclusive<i32> = 1..=64;

/// Like PostgreSQL's own three-way settings, it takes every spelling of a boolean.
#[derive(Clone, Copy, PostgresGucEnum)]
enum AutoTune {
    #[name = c"auto"]
    Auto,
    #[name = c"on"]
    On,
    #[name = c"off"]
    Off,
    #[hidden = true]
    True,
    #[hidden = true]
    False,
    #[hidden = true]
    Yes,
    #[hidden = true]
    No,
    #[name = c"1"]
    #[hidden = true]
    One,
    #[name = c"0"]
    #[hidden = true]
    Zero,
}

static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(false);
static SUSPEND: GucSetting<bool> = GucSetting::<bool>::new(false);
static MAX_STATEMENTS: GucSetting<i32> = GucSetting::<i32>::new(5000);
static FLATTEN: GucSetting<bool> = GucSetting::<bool>::new(true);
static EXPLAIN: GucSetting<bool> = GucSetting::<bool>::new(true);
static MIN_RELATIONS: GucSetting<i32> = GucSetting::<i32>::new(2);
static BEAM_WIDTH: GucSetting<i32> = GucSetting::<i32>::new(4);
static EFFORT: GucSetting<i32> = GucSetting::<i32>::new(5);
static SAMPLE_PAGES: GucSetting<i32> = GucSetting::<i32>::new(32);
static USE_PINS: GucSetting<bool> = GucSetting::<bool>::new(true);
static RESCUE: GucSetting<bool> = GucSetting::<bool>::new(true);
static AUTO_TUNE: GucSetting<AutoTune> = GucSetting::<AutoTune>::new(AutoTune::Auto);
static AUTO_TUNE_SHARE: GucSetting<f64> = GucSetting::<f64>::new(0.1);
static DEBUG_RESCUE: GucSetting<i32> = GucSetting::<i32>::new(0);
static DISABLED_HEDGES: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(Some(c""));
static SEED: GucSetting<i32> = GucSetting::<i32>::new(0);
static WORKERS: GucSetting<i32> = GucSetting::<i32>::new(2);
static FORCE_ORDER: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(Some(c""));
static COST_MODEL: ChoiceSetting<CostModel> =
    ChoiceSetting::new(&[CostModel::Postgres, CostModel::Cout]);
static SOLVER: ChoiceSetting<Solver> =
    ChoiceSetting::new(&[Solver::Auto, Solver::Exact, Solver::Anneal, Solver::Greedy]);
static FORMULATION: ChoiceSetting<Formulation> = ChoiceSetting::new(&[
    Formulation::Auto,
    Formulation::Precise1,
    Formulation::Precise2,
    Formulation::Heuristic,
]);
static TREE_SHAPE: ChoiceSetting<TreeShape> =
    ChoiceSetting::new(&[TreeShape::Auto, TreeShape::LeftDeep, TreeShape::Bushy]);

/// `Hedges` checks the names in `qjoin.disabled_hedges`.
pub fn define<Hedges: guc::Syntax>() {
    use GucContext::{Suset, Userset};
    let flag = |name: &'static CStr, description: &'static CStr, setting| {
        GucRegistry::define_bool_guc(name, description, c"", setting, Userset, GucFlags::default());
    };
    let number = |name, description, setting, range: RangeInclusive<i32>, context| {
        let (least, most) = range.into_inner();
        GucRegistry::define_int_guc(
            name,
            description,
            c"",
            setting,
            least,
            most,
            context,
            GucFlags::default(),
        );
    };
    flag(c"qjoin.enabled", c"Plans joins with qjoin.", &ENABLED);
    guc::define_server_switch(
        c"qjoin.suspend",
        c"Switches qjoin off in all sessions, whatever they have set.",
        &SUSPEND,
    );
    // PostgreSQL allows a setting of the postmaster's only while it preloads libraries.
    let at_start = if is_preloading() { GucContext::Postmaster } else { GucContext::Sighup };
    number(
        c"qjoin.max_statements",
        c"Sets the most statements that qjoin keeps track of.",
        &MAX_STATEMENTS,
        100..=100_000,
        at_start,
    );
    flag(c"qjoin.flatten", c"Searches across the collapse limits, unless a limit is 1.", &FLATTEN);
    flag(c"qjoin.explain", c"Adds qjoin's section to EXPLAIN.", &EXPLAIN);
    number(
        c"qjoin.min_relations",
        c"Leaves smaller joins to PostgreSQL.",
        &MIN_RELATIONS,
        2..=i32::MAX,
        Userset,
    );
    number(
        c"qjoin.beam_width",
        c"Sets how many prefixes of each rank the heuristic formulation extends.",
        &BEAM_WIDTH,
        BEAM_WIDTHS,
        Userset,
    );
    number(
        c"qjoin.effort",
        c"Sets the budget of work for a search. Each level doubles it.",
        &EFFORT,
        EFFORTS,
        Userset,
    );
    number(
        c"qjoin.sample_pages",
        c"Sets the most pages of a relation that are read to check an estimate.",
        &SAMPLE_PAGES,
        0..=10_000,
        Userset,
    );
    flag(c"qjoin.use_pins", c"Gives pinned statements their plans.", &USE_PINS);
    flag(c"qjoin.rescue", c"Answers from another plan if the first one runs away.", &RESCUE);
    let description = c"Tries other plans after real runs. With auto, it follows qjoin.rescue.";
    GucRegistry::define_enum_guc(
        c"qjoin.auto_tune",
        description,
        c"",
        &AUTO_TUNE,
        Userset,
        GucFlags::default(),
    );
    let description =
        c"Sets the most time for a statement's trials, as a share of the time that it has run.";
    GucRegistry::define_float_guc(
        c"qjoin.auto_tune_share",
        description,
        c"",
        &AUTO_TUNE_SHARE,
        0.0,
        1.0,
        Userset,
        GucFlags::default(),
    );
    number(
        c"qjoin.debug_rescue",
        c"For tests: seeds the point at which every statement is rescued. 0 is off.",
        &DEBUG_RESCUE,
        i32::MIN..=i32::MAX,
        Userset,
    );
    guc::define_list::<Hedges>(
        c"qjoin.disabled_hedges",
        c"Switches these hedges off, or all.",
        &DISABLED_HEDGES,
    );
    number(c"qjoin.seed", c"Seeds the annealer.", &SEED, i32::MIN..=i32::MAX, Userset);
    number(
        c"qjoin.workers",
        c"Sets the most threads for one search.",
        &WORKERS,
        WORKER_COUNTS,
        Suset,
    );
    COST_MODEL.define(c"qjoin.cost_model", c"Selects the model's coefficients.");
    SOLVER.define(c"qjoin.solver", c"Selects the solver.");
    FORMULATION.define(
        c"qjoin.formulation",
        c"Selects the factored model, or one of the paper's polynomials.",
    );
    TREE_SHAPE.define(c"qjoin.tree_shape", c"Selects left-deep or bushy join trees.");
    guc::define_list::<OrderSyntax>(
        c"qjoin.force_order",
        c"Joins these aliases in this order.",
        &FORCE_ORDER,
    );
    guc::reserve_prefix(c"qjoin");
}

pub fn enabled() -> bool {
    ENABLED.get() && !is_suspended()
}

pub fn is_suspended() -> bool {
    SUSPEND.get()
}

pub fn max_statements() -> usize {
    MAX_STATEMENTS.get() as usize
}

pub fn flatten() -> bool {
    FLATTEN.get()
}

pub fn explain() -> bool {
    EXPLAIN.get()
}

pub fn sample_pages() -> usize {
    SAMPLE_PAGES.get() as usize
}

pub fn use_pins() -> bool {
    USE_PINS.get()
}

pub fn rescue() -> bool {
    enabled() && RESCUE.get()
}

pub fn auto_tune() -> bool {
    match AUTO_TUNE.get() {
        AutoTune::Auto => rescue(),
        AutoTune::On | AutoTune::True | AutoTune::Yes | AutoTune::One => enabled(),
        AutoTune::Off | AutoTune::False | AutoTune::No | AutoTune::Zero => false,
    }
}

pub fn auto_tune_share() -> f64 {
    AUTO_TUNE_SHARE.get()
}

pub fn debug_rescue() -> Option<i32> {
    Some(DEBUG_RESCUE.get()).filter(|&seed| seed != 0)
}

pub fn disabled_hedges() -> Vec<u8> {
    DISABLED_HEDGES.get().map(CString::into_bytes).unwrap_or_default()
}

pub fn min_relations() -> usize {
    MIN_RELATIONS.get() as usize
}

pub fn force_order() -> Vec<u8> {
    FORCE_ORDER.get().map(CString::into_bytes).unwrap_or_default()
}

pub fn cost_model() -> CostModel {
    COST_MODEL.get()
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
