//! Settings: reading and changing the server's, and defining qjoin's own.

use crate::pg::nodes::wrapper::Wrap;
use crate::pg::utils::host::work_mem_bytes;
use crate::pg::utils::text::c_string;
use crate::pg::utils::unwind::guarded;
use pgrx::guc::GucContext::{self, Sighup, Userset};
use pgrx::guc::{GucFlags, GucRegistry, GucSetting};
use pgrx::pg_sys;
use pgrx::pg_sys::GucContext::PGC_USERSET;
use qjoin_core::graph::CostSettings;
use std::ffi::{CStr, CString, c_char, c_void};
use std::ops::RangeInclusive;
use std::ptr::null;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32};

/// A setting's name and a value for it.
pub type Setting = (&'static CStr, &'static CStr);
type Stored<T> = &'static GucSetting<T>;
/// A setting's name and its description.
type Label = [&'static CStr; 2];

/// An enum setting. The first of the values that it offers is its default.
pub struct OneOf<T: 'static> {
    offered: &'static [T],
    /// PostgreSQL writes it.
    position: AtomicI32,
}

impl<T: Copy> OneOf<T> {
    pub const fn new(offered: &'static [T]) -> Self {
        Self { offered, position: AtomicI32::new(0) }
    }

    pub fn get(&self) -> T {
        self.offered[self.position.load(Relaxed) as usize]
    }
}

/// `spellings` gives a value's name, and any others that are accepted for it after spaces.
pub fn define_choice<T: Copy>(
    setting: &'static OneOf<T>,
    label: Label,
    spellings: fn(T) -> &'static str,
) {
    let mut entries = Vec::new();
    for (val, &value) in (0..).zip(setting.offered) {
        for (at, name) in spellings(value).split(' ').enumerate() {
            let name = c_string(name.as_bytes()).into_raw();
            entries.push(pg_sys::config_enum_entry { name, val, hidden: at > 0 });
        }
    }
    entries.push(Default::default());
    let ([name, text], entries) = (label.map(CStr::as_ptr), entries.leak().as_ptr());
    let (define, at) = (pg_sys::DefineCustomEnumVariable, setting.position.as_ptr());
    // SAFETY: all pointers live as long as the process, and a null name ends the entries.
    unsafe { define(name, text, null(), at, 0, entries, PGC_USERSET, 0, None, None, None) }
}

pub fn define_flag(setting: Stored<bool>, [name, text]: Label) {
    GucRegistry::define_bool_guc(name, text, c"", setting, Userset, GucFlags::default());
}

pub fn define_number(own: Stored<i32>, label: Label, range: RangeInclusive<i32>, who: GucContext) {
    let ([name, text], (least, most)) = (label, range.into_inner());
    GucRegistry::define_int_guc(name, text, c"", own, least, most, who, GucFlags::default());
}

pub fn define_share(setting: Stored<f64>, [name, text]: Label) {
    GucRegistry::define_float_guc(name, text, c"", setting, 0.0, 1.0, Userset, GucFlags::default());
}

/// A check on a string setting. The error becomes the DETAIL of the refusal.
pub trait Syntax {
    fn check(text: &[u8]) -> Result<(), String>;
}

pub fn define_list<S: Syntax>(setting: Stored<Option<CString>>, [name, text]: Label) {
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
    let define = GucRegistry::define_string_guc_with_hooks;
    // SAFETY: the hook guards itself.
    unsafe { define(name, text, c"", setting, Userset, flags, Some(check::<S>), None, None) }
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
        settings.iter().for_each(|(name, value)| set_locally(name, value));
        let result = work();
        pg_sys::AtEOXact_GUC(true, level);
        result
    }
}

/// It holds until the innermost `with_settings` or subtransaction ends.
pub(in crate::pg) fn set_locally(name: &CStr, value: &CStr) {
    let (source, action) = (pg_sys::GucSource::PGC_S_SESSION, pg_sys::GucAction::GUC_ACTION_SAVE);
    let (name, value) = (name.as_ptr(), value.as_ptr());
    // SAFETY: the strings are live.
    unsafe { pg_sys::set_config_option(name, value, PGC_USERSET, source, action, true, 0, false) };
}

pub fn cost_settings() -> CostSettings {
    macro_rules! by_name {
        ($($name:ident),+) => { CostSettings { $($name: pg_sys::$name,)+ ..Default::default() } };
    }
    let work_mem = work_mem_bytes() as f64;
    // SAFETY: plain reads on the main thread.
    unsafe {
        let others = by_name! {
            cpu_tuple_cost, cpu_operator_cost, seq_page_cost, random_page_cost, parallel_setup_cost,
            parallel_tuple_cost, parallel_leader_participation, enable_hashjoin, enable_mergejoin,
            enable_nestloop, enable_material, enable_sort, enable_parallel_hash
        };
        CostSettings { work_mem, hash_mem: work_mem * pg_sys::hash_mem_multiplier, ..others }
    }
}

/// How many levels of temporary settings are open.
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
    // SAFETY: the name is live, and the result is null or a string.
    unsafe { Vec::wrap(pg_sys::GetConfigOption(name.as_ptr(), true, false).cast_mut()) }
}

/// A switch that only the configuration files set. Flipping it drops every session's cached plans.
pub fn define_server_switch(setting: Stored<bool>, [name, text]: Label) {
    unsafe extern "C-unwind" fn assign(is_on: bool, _: *mut c_void) {
        // A reload assigns every setting in the files again, whether or not it has changed.
        static WAS_ON: AtomicBool = AtomicBool::new(false);
        if WAS_ON.swap(is_on, Relaxed) != is_on {
            // SAFETY: it only marks plans as invalid.
            unsafe { guarded(|| pg_sys::ResetPlanCache()) }
        }
    }
    let (define, flags) = (GucRegistry::define_bool_guc_with_hooks, GucFlags::default());
    // SAFETY: the hook guards itself.
    unsafe { define(name, text, c"", setting, Sighup, flags, None, Some(assign), None) }
}
