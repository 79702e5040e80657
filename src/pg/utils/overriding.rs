//! Temporary changes to global state, which an error cannot leave behind.

use super::on_error;
use std::cell::RefCell;
use std::thread::LocalKey;

/// Gives one of PostgreSQL's variables another value, until it is dropped.
pub struct Override<T: Copy> {
    variable: *mut T,
    pub(in crate::pg) before: T,
}

impl<T: Copy> Override<T> {
    /// # Safety
    /// The variable outlives the result, and belongs to the main thread.
    pub(in crate::pg) unsafe fn new(variable: *mut T, value: T) -> Self {
        // SAFETY: the caller's promise.
        Self { variable, before: unsafe { variable.replace(value) } }
    }
}

impl<T: Copy> Drop for Override<T> {
    fn drop(&mut self) {
        // SAFETY: as promised to `new`.
        unsafe { self.variable.write(self.before) }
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
