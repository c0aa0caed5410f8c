//! The kernel's opinion of the time of day.

/// Whether a time service keeps the clock in step; `None` if the kernel may not be asked.
pub fn clock_is_synchronised() -> Option<bool> {
    // SAFETY: all zeros is a valid `timex`, and with no mode set the call only fills it.
    let state = unsafe { libc::adjtimex(&mut std::mem::zeroed()) };
    (state >= 0).then_some(state != libc::TIME_ERROR)
}
