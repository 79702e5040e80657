//! Temporary changes to variables and to the memory context, which an error cannot leave behind.
//!
//! Most of them are undone by a destructor, so they are for code that an error unwinds. A hook whose
//! frames an error jumps over may only use [`with_pushed_in_hook`]. `unwind.rs` explains the difference.

use crate::pg::utils::unwind::on_error;
use pgrx::pg_sys::{self, CurrentMemoryContext, MemoryContext};
use std::cell::RefCell;
use std::thread::LocalKey;

/// Runs its function when it is dropped, by an error too, like `PG_FINALLY`.
pub struct Finally<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        let Self(function) = self;
        function();
    }
}

/// Gives one of PostgreSQL's variables another value, until the result is dropped.
///
/// # Safety
/// The variable outlives the result, and belongs to the main thread.
pub(in crate::pg) unsafe fn overriding<T: Copy>(variable: *mut T, value: T) -> impl Sized {
    // SAFETY: the caller's promise.
    unsafe {
        let old_value = variable.replace(value);
        Finally(move || variable.write(old_value))
    }
}

/// What a hook needs to know about the calls that are under way, the innermost last. Calls nest, since
/// planning or running one statement may plan and run others.
pub type Stack<T> = LocalKey<RefCell<Vec<T>>>;

/// Keeps `value` on the stack while `work` runs. Returns the result of `work`, and the value, which a hook
/// may have changed meanwhile.
pub fn with_pushed<T, R>(stack: &'static Stack<T>, value: T, work: impl FnOnce() -> R) -> (R, T) {
    let depth = stack.with_borrow(Vec::len);
    stack.with_borrow_mut(|values| values.push(value));
    let _pop_on_error = Finally(|| stack.with_borrow_mut(|values| values.truncate(depth)));

    let result = work();
    let value = stack.with_borrow_mut(Vec::pop).expect("it was pushed above");
    (result, value)
}

/// Like [`with_pushed`], for a hook whose frames an error may jump over. The stack owns the value during
/// the call, so this frame owns nothing.
///
/// # Safety
/// As for `on_error`.
pub unsafe fn with_pushed_in_hook<T>(
    stack: &'static Stack<T>,
    value: T,
    call: impl FnOnce() + Copy,
) -> Option<T> {
    stack.with_borrow_mut(|values| values.push(value));
    let pop_on_error = || drop(stack.with_borrow_mut(Vec::pop));
    // SAFETY: the caller's promise.
    unsafe { on_error(call, pop_on_error) };
    stack.with_borrow_mut(Vec::pop)
}

/// Makes a child of the current memory context, with `ALLOCSET_DEFAULT_SIZES`.
pub fn new_context() -> MemoryContext {
    // SAFETY: the current context is live, and the name is static.
    unsafe {
        pg_sys::AllocSetContextCreateInternal(
            CurrentMemoryContext,
            c"qjoin".as_ptr(),
            pg_sys::ALLOCSET_DEFAULT_MINSIZE as usize,
            pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize,
            pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize,
        )
    }
}

/// Runs `work` with another current memory context.
///
/// # Safety
/// The context is live, and no node that outlasts it gets a pointer to what `work` allocates.
pub unsafe fn in_memory<T>(context: MemoryContext, work: impl FnOnce() -> T) -> T {
    // SAFETY: it is a static variable of the main thread.
    let _switch_back = unsafe { overriding(&raw mut CurrentMemoryContext, context) };
    work()
}

/// Runs `work` in a memory context that is deleted afterwards. The result holds no wrapper, since those
/// are not `Send`. After an error, the context goes when its parent does.
///
/// # Safety
/// `work` changes no node that was there before, and leaves no wrapper in what it borrows.
pub unsafe fn in_scratch_memory<T: Send>(work: impl FnOnce() -> T) -> T {
    let scratch = new_context();
    // SAFETY: by the caller's promise, nothing points into the context once `work` has returned.
    unsafe {
        let result = in_memory(scratch, work);
        pg_sys::MemoryContextDelete(scratch);
        result
    }
}
