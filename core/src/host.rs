//! The program that the solvers run in.

/// How many joins a solver prices between two calls of `Host::poll`. It never changes a result.
pub(crate) const STEPS_BETWEEN_POLLS: usize = 2048;

/// What long work needs from the program it runs in.
pub trait Host {
    /// Called every millisecond or so, on the calling thread only. It cancels by unwinding.
    fn poll(&self) {}

    /// Runs `spawn`, which starts threads. They inherit whatever is set up around the call.
    fn around_spawn(&self, spawn: &mut dyn FnMut()) {
        spawn();
    }
}

/// A host that never cancels.
pub struct Standalone;

impl Host for Standalone {}
