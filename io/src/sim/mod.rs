//! The simulated machine: one thread, one seed, virtual time.
//!
//! A seed decides the order of tasks, every delay and every fault, so it replays exactly.

mod drive;
mod executor;
mod medium;
mod socket;

pub use drive::{Faults, SimDrive};
pub use executor::{Process, run};

use crate::random;

/// A random number below `bound`, which must not be zero.
pub fn below(bound: u64) -> u64 {
    random() % bound
}

/// True once in `n` times; never if `n` is zero.
pub fn one_in(n: u64) -> bool {
    n != 0 && below(n) == 0
}

/// Runs `check` once per seed and names the seed that fails.
///
/// `SCREE_SEEDS` replaces the count, and `SCREE_SEED` replays one seed.
pub fn for_seeds(count: u64, check: impl Fn(u64)) {
    struct NameOnPanic(u64);
    impl Drop for NameOnPanic {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("replay with SCREE_SEED={}", self.0);
            }
        }
    }
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    let all = 0..number("SCREE_SEEDS").unwrap_or(count);
    for seed in number("SCREE_SEED").map_or(all, |seed| seed..seed + 1) {
        let _name = NameOnPanic(seed);
        check(seed);
    }
}
