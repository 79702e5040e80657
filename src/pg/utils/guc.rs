//! Settings: reading the server's, and the two kinds that pgrx cannot define without `unsafe`.

use super::{c_string, guarded};
use pgrx::guc::{GucContext, GucFlags, GucRegistry, GucSetting};
use pgrx::pg_sys;
use qjoin_core::graph::CostSettings;
use qjoin_core::options::Choice;
use std::cell::UnsafeCell;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// An enum setting that offers some values of a `Choice`. The first is its default.
pub struct ChoiceSetting<T: 'static> {
    offered: &'static [T],
    position: UnsafeCell<c_int>,
}

// SAFETY: only the backend's main thread reads or writes a setting.
unsafe impl<T> Sync for ChoiceSetting<T> {}

impl<T: Choice> ChoiceSetting<T> {
    pub const fn new(offered: &'static [T]) -> Self {
        Self { offered, position: UnsafeCell::new(0) }
    }

    pub fn get(&self) -> T {
        // SAFETY: PostgreSQL writes the cell only between calls, on this thread.
        self.offered[unsafe { *self.position.get() } as usize]
    }

    pub fn define(&'static self, name: &'static CStr, description: &'static CStr) {
        let entry = |(position, value): (usize, &T)| pg_sys::config_enum_entry {
            name: c_string(value.name().as_bytes()).into_raw(),
            val: position as c_int,
            hidden: false,
        };
        let entries: Vec<_> =
            self.offered.iter().enumerate().map(entry).chain([Default::default()]).collect();
        // SAFETY: all pointers live as long as the process, and a null name ends the entries.
        unsafe {
            pg_sys::DefineCustomEnumVariable(
                name.as_ptr(),
                description.as_ptr(),
                std::ptr::null(),
                self.position.get(),
                0,
                entries.leak().as_ptr(),
                pg_sys::GucContext::PGC_USERSET,
                0,
                None,
                None,
                None,
            );
        }
    }
}

/// A check on a string setting. The error becomes the DETAIL of the refusal.
pub trait Syntax {
    fn check(text: &[u8]) -> Result<(), String>;
}

pub fn define_list<S: Syntax>(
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
                let text = if (*value).is_null() { c"" } else { CStr::from_ptr(*value) };
                let Err(problem) = S::check(text.to_bytes()) else { return true };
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
        );
    }
}

/// Makes a misspelt setting under the prefix an error.
pub fn reserve_prefix(prefix: &'static CStr) {
    // SAFETY: the string is live.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) }
}

/// Runs `work` with some settings changed, like a function's SET clauses.
/// On an error, the abort of the transaction restores them.
pub fn with_settings<T>(settings: &[(&CStr, &CStr)], work: impl FnOnce() -> T) -> T {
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
    use pg_sys::{GucAction::GUC_ACTION_SAVE, GucContext::PGC_USERSET, GucSource::PGC_S_SESSION};
    let (name, value) = (name.as_ptr(), value.as_ptr());
    // SAFETY: the strings are live.
    unsafe {
        pg_sys::set_config_option(
            name,
            value,
            PGC_USERSET,
            PGC_S_SESSION,
            GUC_ACTION_SAVE,
            true,
            0,
            false,
        )
    };
}

pub fn cost_settings() -> CostSettings {
    // SAFETY: plain reads on the main thread.
    unsafe {
        let work_mem = f64::from(pg_sys::work_mem) * 1024.0;
        CostSettings {
            cpu_tuple_cost: pg_sys::cpu_tuple_cost,
            cpu_operator_cost: pg_sys::cpu_operator_cost,
            seq_page_cost: pg_sys::seq_page_cost,
            random_page_cost: pg_sys::random_page_cost,
            parallel_setup_cost: pg_sys::parallel_setup_cost,
            parallel_tuple_cost: pg_sys::parallel_tuple_cost,
            work_mem,
            hash_mem: work_mem * pg_sys::hash_mem_multiplier,
            parallel_leader_participation: pg_sys::parallel_leader_participation,
            enable_hashjoin: pg_sys::enable_hashjoin,
            enable_mergejoin: pg_sys::enable_mergejoin,
            enable_nestloop: pg_sys::enable_nestloop,
            enable_material: pg_sys::enable_material,
            enable_sort: pg_sys::enable_sort,
            enable_parallel_hash: pg_sys::enable_parallel_hash,
            ..CostSettings::default()
        }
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

/// The value of any setting, if it exists.
pub fn setting(name: &CStr) -> Option<Vec<u8>> {
    // SAFETY: the name is live, and the result is null or a string.
    unsafe {
        let value = pg_sys::GetConfigOption(name.as_ptr(), true, false);
        (!value.is_null()).then(|| CStr::from_ptr(value).to_bytes().to_vec())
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
    let (context, flags) = (GucContext::Sighup, GucFlags::default());
    // SAFETY: the hook guards itself.
    unsafe {
        GucRegistry::define_bool_guc_with_hooks(
            name,
            description,
            c"",
            setting,
            context,
            flags,
            None,
            Some(assign),
            None,
        )
    }
}
