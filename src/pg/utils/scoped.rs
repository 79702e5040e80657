//! Temporary changes to variables and to the memory context, which an error cannot leave behind.

use crate::pg::utils::unwind::on_error;
use pgrx::pg_sys::{self, CurrentMemoryContext, MemoryContext};
use std::cell::RefCell;
use std::thread::LocalKey;

/// Gives one of PostgreSQL's variables another value, until the result is dropped.
///
/// # Safety
/// The variable outlives the result, and belongs to the main thread.
pub(in crate::pg) unsafe fn overriding<T: Copy>(variable: *mut T, value: T) -> impl Sized {
    // SAFETY: the caller's promise.
    unsafe {
        let before = variable.replace(value);
        Finally(move || variable.write(before))
    }
}

/// Runs its function when it is dropped, by an error too.
pub struct Finally<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// What a hook needs to know about the calls that are under way, the innermost last.
pub type Stack<T> = LocalKey<RefCell<Vec<T>>>;

/// Keeps `value` on the stack while `work` runs, and gives it back.
pub fn with_pushed<T, R>(stack: &'static Stack<T>, value: T, work: impl FnOnce() -> R) -> (R, T) {
    let depth = stack.with_borrow(Vec::len);
    stack.with_borrow_mut(|all| all.push(value));
    let _on_error = Finally(|| stack.with_borrow_mut(|all| all.truncate(depth)));
    (work(), stack.with_borrow_mut(Vec::pop).expect("it was pushed above"))
}

/// The same for a hook whose frames an error may jump over.
///
/// # Safety
/// As for `on_error`.
pub unsafe fn with_pushed_in_hook<T>(
    stack: &'static Stack<T>,
    value: T,
    call: impl FnOnce() + Copy,
) -> Option<T> {
    stack.with_borrow_mut(|all| all.push(value));
    // SAFETY: the caller's promise.
    unsafe { on_error(call, || drop(stack.with_borrow_mut(Vec::pop))) };
    stack.with_borrow_mut(Vec::pop)
}

/// A child of the current memory context.
pub fn new_context() -> MemoryContext {
    use pg_sys::{ALLOCSET_DEFAULT_INITSIZE as FIRST, ALLOCSET_DEFAULT_MAXSIZE as MOST};
    let create = pg_sys::AllocSetContextCreateInternal;
    // SAFETY: the name is static.
    unsafe { create(CurrentMemoryContext, c"qjoin".as_ptr(), 0, FIRST as _, MOST as _) }
}

/// Runs `work` with another current memory context.
///
/// # Safety
/// The context is live, and no node that outlasts it gets a pointer to what `work` allocates.
pub unsafe fn in_memory<T>(context: MemoryContext, work: impl FnOnce() -> T) -> T {
    // SAFETY: it is a variable of the main thread.
    let _current = unsafe { overriding(&raw mut CurrentMemoryContext, context) };
    work()
}

/// Runs `work` in a memory context that is deleted afterwards. The result holds no wrapper, since those
/// are not `Send`.
///
/// # Safety
/// `work` changes no node that was there before, and leaves no wrapper in what it borrows.
pub unsafe fn in_scratch_memory<T: Send>(work: impl FnOnce() -> T) -> T {
    let scratch = new_context();
    // SAFETY: the caller's promise. On an error, the end of the context's parent deletes it.
    unsafe { (in_memory(scratch, work), pg_sys::MemoryContextDelete(scratch)).0 }
}
