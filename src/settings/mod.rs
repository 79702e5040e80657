//! The `qjoin.*` settings. `docs/settings.md` describes them.

mod choices;

use crate::order_syntax::OrderSyntax;
use crate::pg::utils::clock;
use crate::pg::utils::guc::{self, Synonyms, Syntax};
use crate::pg::utils::host::is_preloading;
use choices::{AutoTune, CostModelSetting, FormulationSetting, SolverSetting, TreeShapeSetting};
use pgrx::guc::{GucContext, GucFlags, GucRegistry, GucSetting};
use qjoin_core::options::{CostModel, MAX_BEAM_WIDTH, MAX_EFFORT, Options};
use std::ffi::CString;
use std::ops::RangeInclusive;

pub const BEAM_WIDTHS: RangeInclusive<i32> = 1..=MAX_BEAM_WIDTH as i32;
pub const EFFORTS: RangeInclusive<i32> = 1..=MAX_EFFORT as i32;

/// A setting whose value is text.
pub type TextSetting = GucSetting<Option<CString>>;

static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(false);
pub static SUSPEND: GucSetting<bool> = GucSetting::<bool>::new(false);
pub static EXPLAIN: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static STOCK_SHARE: GucSetting<f64> = GucSetting::<f64>::new(0.0);
pub static MAX_STATEMENTS: GucSetting<i32> = GucSetting::<i32>::new(5000);

pub static FLATTEN: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static MIN_RELATIONS: GucSetting<i32> = GucSetting::<i32>::new(2);
static SAMPLE_PAGES: GucSetting<i32> = GucSetting::<i32>::new(32);
pub static DISABLED_HEDGES: TextSetting = TextSetting::new(Some(c""));
pub static FORCE_ORDER: TextSetting = TextSetting::new(Some(c""));
pub static USE_PINS: GucSetting<bool> = GucSetting::<bool>::new(true);

pub static DISABLED_REWRITES: TextSetting = TextSetting::new(Some(c""));
pub static DEBUG_REWRITES: GucSetting<bool> = GucSetting::<bool>::new(false);

static COST_MODEL: GucSetting<CostModelSetting> =
    GucSetting::<CostModelSetting>::new(CostModelSetting::Postgres);
static SOLVER: GucSetting<SolverSetting> = GucSetting::<SolverSetting>::new(SolverSetting::Auto);
static FORMULATION: GucSetting<FormulationSetting> =
    GucSetting::<FormulationSetting>::new(FormulationSetting::Auto);
static TREE_SHAPE: GucSetting<TreeShapeSetting> =
    GucSetting::<TreeShapeSetting>::new(TreeShapeSetting::Auto);
static BEAM_WIDTH: GucSetting<i32> = GucSetting::<i32>::new(4);
static EFFORT: GucSetting<i32> = GucSetting::<i32>::new(5);
static SEED: GucSetting<i32> = GucSetting::<i32>::new(0);
static WORKERS: GucSetting<i32> = GucSetting::<i32>::new(2);

static RESCUE: GucSetting<bool> = GucSetting::<bool>::new(false);
static AUTO_TUNE: GucSetting<AutoTune> = GucSetting::<AutoTune>::new(AutoTune::Auto);
pub static AUTO_TUNE_SHARE: GucSetting<f64> = GucSetting::<f64>::new(0.1);
pub static DEBUG_TRIALS: GucSetting<bool> = GucSetting::<bool>::new(false);
pub static DEBUG_RESCUE: GucSetting<i32> = GucSetting::<i32>::new(0);

/// Registers all settings. It is called once, when the library is loaded.
///
/// `Hedges` and `Rewrites` check the names in `qjoin.disabled_hedges` and `qjoin.disabled_rewrites`. They
/// are passed in because the modules that know those names depend on this one.
pub fn define<Hedges: Syntax, Rewrites: Syntax>() {
    define_general_settings();
    define_planner_settings::<Hedges>();
    define_rewrite_settings::<Rewrites>();
    define_solver_settings();
    define_rescue_settings();
    guc::reserve_prefix(c"qjoin");
}

fn define_general_settings() {
    GucRegistry::define_bool_guc(
        c"qjoin.enabled",
        c"Plans joins with qjoin.",
        c"",
        &ENABLED,
        GucContext::Userset,
        GucFlags::default(),
    );
    guc::define_server_switch(
        c"qjoin.suspend",
        c"Switches qjoin off in all sessions, whatever they have set.",
        &SUSPEND,
    );
    GucRegistry::define_bool_guc(
        c"qjoin.explain",
        c"Adds qjoin's section to EXPLAIN.",
        c"",
        &EXPLAIN,
        GucContext::Userset,
        GucFlags::default(),
    );
    guc::define_planning_share(
        c"qjoin.stock_share",
        c"Sets the share of plannings that is left to PostgreSQL, to measure what qjoin saves.",
        &STOCK_SHARE,
    );
    // PostgreSQL allows a setting of the postmaster's only while it preloads libraries.
    let at_start = if is_preloading() { GucContext::Postmaster } else { GucContext::Sighup };
    GucRegistry::define_int_guc(
        c"qjoin.max_statements",
        c"Sets the most statements that qjoin keeps track of.",
        c"",
        &MAX_STATEMENTS,
        100,
        100_000,
        at_start,
        GucFlags::default(),
    );
}

fn define_planner_settings<Hedges: Syntax>() {
    GucRegistry::define_bool_guc(
        c"qjoin.flatten",
        c"Searches across the collapse limits, unless a limit is 1.",
        c"",
        &FLATTEN,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"qjoin.min_relations",
        c"Leaves smaller joins to PostgreSQL.",
        c"",
        &MIN_RELATIONS,
        2,
        i32::MAX,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"qjoin.sample_pages",
        c"Sets the most pages of a relation that are read to check an estimate.",
        c"",
        &SAMPLE_PAGES,
        0,
        10_000,
        GucContext::Userset,
        GucFlags::default(),
    );
    guc::define_checked_list::<Hedges>(
        c"qjoin.disabled_hedges",
        c"Switches these hedges off, or all.",
        &DISABLED_HEDGES,
    );
    guc::define_checked_list::<OrderSyntax>(
        c"qjoin.force_order",
        c"Joins these aliases in this order.",
        &FORCE_ORDER,
    );
    GucRegistry::define_bool_guc(
        c"qjoin.use_pins",
        c"Gives pinned statements their plans.",
        c"",
        &USE_PINS,
        GucContext::Userset,
        GucFlags::default(),
    );
}

fn define_rewrite_settings<Rewrites: Syntax>() {
    guc::define_checked_list::<Rewrites>(
        c"qjoin.disabled_rewrites",
        c"Switches these rewrites off, or all.",
        &DISABLED_REWRITES,
    );
    GucRegistry::define_bool_guc(
        c"qjoin.debug_rewrites",
        c"Uses every rewrite that is legal, whatever it costs.",
        c"",
        &DEBUG_REWRITES,
        GucContext::Userset,
        GucFlags::default(),
    );
}

fn define_solver_settings() {
    GucRegistry::define_enum_guc(
        c"qjoin.cost_model",
        c"Selects the model's coefficients.",
        c"",
        &COST_MODEL,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_enum_guc(
        c"qjoin.solver",
        c"Selects the solver.",
        c"",
        &SOLVER,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_enum_guc(
        c"qjoin.formulation",
        c"Selects the factored model, or one of the paper's polynomials.",
        c"",
        &FORMULATION,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_enum_guc(
        c"qjoin.tree_shape",
        c"Selects left-deep or bushy join trees.",
        c"",
        &TREE_SHAPE,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"qjoin.beam_width",
        c"Sets how many prefixes of each rank the heuristic formulation extends.",
        c"",
        &BEAM_WIDTH,
        *BEAM_WIDTHS.start(),
        *BEAM_WIDTHS.end(),
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"qjoin.effort",
        c"Sets the budget of work for a search. Each level doubles it.",
        c"",
        &EFFORT,
        *EFFORTS.start(),
        *EFFORTS.end(),
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"qjoin.seed",
        c"Seeds the annealer.",
        c"",
        &SEED,
        i32::MIN,
        i32::MAX,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"qjoin.workers",
        c"Sets the most threads for one search.",
        c"",
        &WORKERS,
        1,
        64,
        GucContext::Suset,
        GucFlags::default(),
    );
}

fn define_rescue_settings() {
    GucRegistry::define_bool_guc(
        c"qjoin.rescue",
        c"Answers from another plan if the first one runs away.",
        c"",
        &RESCUE,
        GucContext::Userset,
        GucFlags::default(),
    );
    guc::define_enum_with_synonyms(
        c"qjoin.auto_tune",
        c"Tries other plans after real runs. With auto, it follows qjoin.rescue.",
        &AUTO_TUNE,
    );
    GucRegistry::define_float_guc(
        c"qjoin.auto_tune_share",
        c"Sets the most time for a statement's trials, as a share of the time that it has run.",
        c"",
        &AUTO_TUNE_SHARE,
        0.0,
        1.0,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_bool_guc(
        c"qjoin.debug_trials",
        c"For tests: tries other plans without any evidence against the one in use.",
        c"",
        &DEBUG_TRIALS,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"qjoin.debug_rescue",
        c"For tests: seeds the point at which every statement is rescued. 0 is off.",
        c"",
        &DEBUG_RESCUE,
        i32::MIN,
        i32::MAX,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_bool_guc(
        c"qjoin.debug_work_clock",
        c"For tests: rescue and tuning count work instead of time.",
        c"",
        &clock::COUNTS_WORK,
        GucContext::Suset,
        GucFlags::from_bits_retain(pgrx::pg_sys::GUC_NOT_IN_SAMPLE as i32),
    );
}

/// Whether qjoin plans this session's joins.
pub fn enabled() -> bool {
    ENABLED.get() && !SUSPEND.get()
}

/// Whether a plan that runs away may be replaced while it runs.
pub fn rescue() -> bool {
    enabled() && RESCUE.get()
}

/// Whether other plans may be tried after a run.
pub fn auto_tune() -> bool {
    match AUTO_TUNE.get().canonical() {
        AutoTune::Auto => rescue(),
        AutoTune::On => enabled(),
        _ => false,
    }
}

pub fn sample_pages() -> usize {
    SAMPLE_PAGES.get() as usize
}

pub fn cost_model() -> CostModel {
    COST_MODEL.get().into()
}

/// The value of a text setting, in the server's encoding.
pub fn text(setting: &TextSetting) -> Vec<u8> {
    setting.get().map(CString::into_bytes).unwrap_or_default()
}

/// The settings that the solvers take.
pub fn options() -> Options {
    Options {
        solver: SOLVER.get().into(),
        formulation: FORMULATION.get().into(),
        tree_shape: TREE_SHAPE.get().into(),
        beam_width: BEAM_WIDTH.get() as usize,
        effort: EFFORT.get() as u32,
        seed: SEED.get() as u64,
        workers: WORKERS.get() as usize,
    }
}
