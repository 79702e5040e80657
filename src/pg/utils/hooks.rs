//! Installs a hook, and calls PostgreSQL from one.

/// Declares `install`, which puts each function into one of PostgreSQL's hook variables, and a static
/// for the hook that was there before.
macro_rules! hooks {
    ($($(#[$cfg:meta])* $variable:ident = $own:ident, then $next:ident: $type:ident;)+) => {
        $($(#[$cfg])* static mut $next: pgrx::pg_sys::$type = None;)+

        /// Called once, when the library is loaded.
        pub(super) fn install() {$(
            $(#[$cfg])*
            // SAFETY: these are variables of the main thread.
            unsafe { $next = (&raw mut pgrx::pg_sys::$variable).replace(Some($own)) };
        )+}
    };
}

/// Calls a function of PostgreSQL's past pgrx's guard, so that its error jumps on unchanged. pgrx's
/// binding still checks the arguments' types. With `HOOK or` in front, that hook is called if it is set.
macro_rules! unguarded {
    (@inferred $argument:expr) => { _ };
    ($hook:ident or $name:ident($($argument:expr),*)) => {
        match $hook {
            Some(hook) => hook($($argument),*),
            None => $crate::pg::utils::hooks::unguarded!($name($($argument),*)),
        }
    };
    ($name:ident($($argument:expr),*)) => {{
        unsafe extern "C-unwind" { fn $name(); }
        let binding: unsafe fn($($crate::pg::utils::hooks::unguarded!(@inferred $argument)),*) -> _ =
            pgrx::pg_sys::$name;
        $crate::pg::utils::hooks::Binding::typed(binding, $name)($($argument),*)
    }};
}

/// Calls a macro with the names of eight types, of seven, and so on.
macro_rules! for_each_arity {
    ($call:ident) => { for_each_arity!($call: A B C D E F G H); $call!(); };
    ($call:ident: $($first:ident $($rest:ident)*)?) => {
        $($call!($first $($rest)*); for_each_arity!($call: $($rest)*);)?
    };
}

pub(crate) use {for_each_arity, hooks, unguarded};

/// The type of one of pgrx's bindings.
pub trait Binding: Sized {
    /// That of the C function behind it.
    type Extern;

    /// # Safety
    /// `symbol` is that function.
    unsafe fn typed(self, symbol: unsafe extern "C-unwind" fn()) -> Self::Extern {
        // SAFETY: the caller's promise.
        unsafe { std::mem::transmute_copy(&symbol) }
    }
}

macro_rules! bindings {
    ($($type:ident)*) => {
        impl<R, $($type),*> Binding for unsafe fn($($type),*) -> R {
            type Extern = unsafe extern "C-unwind" fn($($type),*) -> R;
        }
    };
}

for_each_arity!(bindings);
