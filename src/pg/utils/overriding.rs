//! Temporary changes to global state, which an error cannot leave behind.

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
pub struct Finally(pub fn());

impl Drop for Finally {
    fn drop(&mut self) {
        self.0();
    }
}
