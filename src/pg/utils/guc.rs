//! Settings: reading and changing the server's, and defining qjoin's own.

use crate::pg::nodes::wrapper::Wrap;
use crate::pg::utils::host::work_mem_bytes;
use crate::pg::utils::unwind::guarded;
use pgrx::guc::{GucContext, GucEnum, GucFlags, GucRegistry, GucSetting};
use pgrx::pg_sys;
use pgrx::pg_sys::GucContext::PGC_USERSET;
use qjoin_core::graph::CostSettings;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

/// A setting's name and a value for it.
pub type Setting = (&'static CStr, &'static CStr);

/// An enum setting that accepts several spellings of one value.
pub trait Synonyms: GucEnum {
    /// The spelling that SHOW prints.
    fn canonical(self) -> Self;
}

/// Defines an enum setting that any user may change, and that stores each value's canonical spelling.
pub fn define_enum_with_synonyms<T: Synonyms>(
    name: &'static CStr,
    description: &'static CStr,
    setting: &'static GucSetting<T>,
) {
    unsafe extern "C-unwind" fn make_canonical<T: Synonyms>(
        value: *mut c_int,
        _: *mut *mut c_void,
        _: pg_sys::GucSource::Type,
    ) -> bool {
        // SAFETY: PostgreSQL passes the number of one of the enum's values, and lets a check change it.
        unsafe { *value = T::from_ordinal(*value).canonical().to_ordinal() };
        true
    }
    // SAFETY: the hook cannot panic, and calls nothing of PostgreSQL's.
    unsafe {
        GucRegistry::define_enum_guc_with_hooks(
            name,
            description,
            c"",
            setting,
            GucContext::Userset,
            GucFlags::default(),
            Some(make_canonical::<T>),
            None,
            None,
        )
    }
}

/// A check on a string setting. The error becomes the DETAIL of the refusal.
pub trait Syntax {
    fn check(text: &[u8]) -> Result<(), String>;
}

/// Defines a list that any user may change, and that refuses text which `S` does not accept.
pub fn define_checked_list<S: Syntax>(
    name: &'static CStr,
    description: &'static CStr,
    setting: &'static GucSetting<Option<CString>>,
) {
    unsafe extern "C-unwind" fn check<S: Syntax>(
        value: *mut *mut c_char,
        _: *mut *mut c_void,
        _: pg_sys::GucSource::Type,
    ) -> bool {
        // SAFETY: PostgreSQL passes a null or live string, and reads the detail before it frees it.
        unsafe {
            guarded(|| {
                let Err(problem) = S::check(&Vec::wrap(*value)) else { return true };
                pg_sys::GUC_check_errdetail_string =
                    pg_sys::pnstrdup(problem.as_ptr().cast(), problem.len());
                false
            })
        }
    }
    let flags = GucFlags::from_bits_retain(pg_sys::GUC_LIST_INPUT as i32);
    // SAFETY: the hook guards itself.
    unsafe {
        GucRegistry::define_string_guc_with_hooks(
            name,
            description,
            c"",
            setting,
            GucContext::Userset,
            flags,
            Some(check::<S>),
            None,
            None,
        )
    }
}

/// Makes a misspelt setting under the prefix an error.
pub fn reserve_prefix(prefix: &'static CStr) {
    // SAFETY: the string is live.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) }
}

/// Runs `work` with some settings changed, like a function's SET clauses.
/// On an error, the abort of the transaction restores them.
pub fn with_settings<T>(settings: &[Setting], work: impl FnOnce() -> T) -> T {
    // SAFETY: the nesting level is the one just opened.
    unsafe {
        let level = pg_sys::NewGUCNestLevel();
        for (name, value) in settings {
            set_locally(name, value);
        }
        let result = work();
        pg_sys::AtEOXact_GUC(true, level);
        result
    }
}

/// Changes a setting that any user may change. The value holds until the innermost `with_settings` or
/// subtransaction ends.
pub(in crate::pg) fn set_locally(name: &CStr, value: &CStr) {
    let change_value = true;
    // With 0, PostgreSQL chooses the level of a refusal by its source, which makes it an error here.
    let error_level = 0;
    let is_reload = false;
    // SAFETY: the strings are live.
    unsafe {
        pg_sys::set_config_option(
            name.as_ptr(),
            value.as_ptr(),
            PGC_USERSET,
            pg_sys::GucSource::PGC_S_SESSION,
            pg_sys::GucAction::GUC_ACTION_SAVE,
            change_value,
            error_level,
            is_reload,
        );
    }
}

/// The server's settings that the cost model needs.
pub fn cost_settings() -> CostSettings {
    let work_mem = work_mem_bytes() as f64;
    // SAFETY: plain reads on the main thread.
    unsafe {
        CostSettings {
            cpu_tuple_cost: pg_sys::cpu_tuple_cost,
            cpu_operator_cost: pg_sys::cpu_operator_cost,
            seq_page_cost: pg_sys::seq_page_cost,
            random_page_cost: pg_sys::random_page_cost,
            parallel_setup_cost: pg_sys::parallel_setup_cost,
            parallel_tuple_cost: pg_sys::parallel_tuple_cost,
            parallel_leader_participation: pg_sys::parallel_leader_participation,
            enable_hashjoin: pg_sys::enable_hashjoin,
            enable_mergejoin: pg_sys::enable_mergejoin,
            enable_nestloop: pg_sys::enable_nestloop,
            enable_material: pg_sys::enable_material,
            enable_sort: pg_sys::enable_sort,
            enable_parallel_hash: pg_sys::enable_parallel_hash,
            work_mem,
            hash_mem: work_mem * pg_sys::hash_mem_multiplier,
            ..CostSettings::default()
        }
    }
}

/// How many levels of temporary settings are open. PostgreSQL keeps the count to itself, and tells it only to
/// whoever opens another level.
pub fn nesting_level() -> i32 {
    // SAFETY: it closes the level that it has opened, in which nothing was set.
    unsafe {
        let level = pg_sys::NewGUCNestLevel();
        pg_sys::AtEOXact_GUC(true, level);
        level - 1
    }
}

/// The value of any setting. It is empty if there is no such setting.
pub fn setting(name: &CStr) -> Vec<u8> {
    let missing_ok = true;
    let restrict_privileged = false;
    // SAFETY: the name is live, and the result is null or a string.
    unsafe {
        let value = pg_sys::GetConfigOption(name.as_ptr(), missing_ok, restrict_privileged);
        Vec::wrap(value.cast_mut())
    }
}

/// A switch that only the configuration files set. Flipping it drops every session's cached plans.
pub fn define_server_switch(
    name: &'static CStr,
    description: &'static CStr,
    setting: &'static GucSetting<bool>,
) {
    unsafe extern "C-unwind" fn assign(is_on: bool, _: *mut c_void) {
        // A reload assigns every setting in the files again, whether or not it has changed.
        static WAS_ON: AtomicBool = AtomicBool::new(false);
        if WAS_ON.swap(is_on, Relaxed) != is_on {
            // SAFETY: it only marks plans as invalid.
            unsafe { guarded(|| pg_sys::ResetPlanCache()) }
        }
    }
    // SAFETY: the hook guards itself.
    unsafe {
        GucRegistry::define_bool_guc_with_hooks(
            name,
            description,
            c"",
            setting,
            GucContext::Sighup,
            GucFlags::default(),
            None,
            Some(assign),
            None,
        )
    }
}

/// A share from 0 to 1 that any user may change. A new value drops the session's cached plans.
///
/// There can be only one such setting, since its hook is not told which one it serves.
pub fn define_planning_share(
    name: &'static CStr,
    description: &'static CStr,
    setting: &'static GucSetting<f64>,
) {
    unsafe extern "C-unwind" fn assign(share: f64, _: *mut c_void) {
        // A reload assigns every setting in the files again, whether or not it has changed.
        static BITS_BEFORE: AtomicU64 = AtomicU64::new(0);
        if BITS_BEFORE.swap(share.to_bits(), Relaxed) != share.to_bits() {
            // SAFETY: it only marks plans as invalid.
            unsafe { guarded(|| pg_sys::ResetPlanCache()) }
        }
    }
    GucRegistry::define_float_guc_with_hooks(
        name,
        description,
        c"",
        setting,
        0.0,
        1.0,
        GucContext::Userset,
        GucFlags::default(),
        None,
        Some(assign),
        None,
    )
}
