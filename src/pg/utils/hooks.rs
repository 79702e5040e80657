//! Calls PostgreSQL from a hook.

/// Calls a function of PostgreSQL's past pgrx's guard, so that its error jumps on unchanged. No frame on
/// the way may own anything, as `unwind.rs` explains.
///
/// ```text
/// unguarded!(standard_ExecutorEnd(query))
/// unguarded!(NEXT_END or standard_ExecutorEnd(query))  // calls the hook instead, if it is set
/// ```
///
/// The C function has to be declared again for this. A declaration by hand could be wrong for some version
/// of PostgreSQL, and nothing would notice. So the macro declares only the symbol, and takes its type from
/// pgrx's binding, against which the compiler then checks the arguments.
macro_rules! unguarded {
    // Leaves the type of one argument to be inferred.
    (@inferred $argument:expr) => { _ };

    ($hook:ident or $name:ident($($argument:expr),*)) => {
        match $hook {
            Some(hook) => hook($($argument),*),
            None => $crate::pg::utils::hooks::unguarded!($name($($argument),*)),
        }
    };

    ($name:ident($($argument:expr),*)) => {{
        unsafe extern "C-unwind" {
            fn $name();
        }
        let binding: unsafe fn($($crate::pg::utils::hooks::unguarded!(@inferred $argument)),*) -> _ =
            pgrx::pg_sys::$name;
        let function = $crate::pg::utils::hooks::Binding::typed(binding, $name);
        function($($argument),*)
    }};
}

pub(crate) use unguarded;

/// The type of one of pgrx's bindings, from which [`unguarded!`] works out that of the C function.
pub trait Binding: Sized {
    /// The same signature, with C's calling convention.
    type Extern;

    /// Gives a bare symbol the binding's signature.
    ///
    /// # Safety
    /// `symbol` is the C function behind the binding.
    unsafe fn typed(self, symbol: unsafe extern "C-unwind" fn()) -> Self::Extern {
        // SAFETY: the caller's promise, and both types are function pointers.
        unsafe { std::mem::transmute_copy(&symbol) }
    }
}

/// Implements [`Binding`] for all functions with one number of parameters, since Rust cannot be generic
/// over that number.
macro_rules! impl_binding {
    ($($type:ident),*) => {
        impl<R, $($type),*> Binding for unsafe fn($($type),*) -> R {
            type Extern = unsafe extern "C-unwind" fn($($type),*) -> R;
        }
    };
}

impl_binding!();
impl_binding!(A);
impl_binding!(A, B);
impl_binding!(A, B, C);
impl_binding!(A, B, C, D);
impl_binding!(A, B, C, D, E);
impl_binding!(A, B, C, D, E, F);
impl_binding!(A, B, C, D, E, F, G);
impl_binding!(A, B, C, D, E, F, G, H);
