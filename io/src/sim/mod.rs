//! The simulated machine: one thread, one seed, virtual time.
//!
//! A seed decides the order of tasks, every delay and every fault, so it replays exactly.

mod drive;
mod executor;
mod folder;
mod link;
mod medium;
mod socket;

pub use drive::{Faults, SimDrive};
pub use executor::{Process, run};
pub use folder::SimFolder;
pub use link::{Link, cross_to, set_link};

use crate::random;

/// The host of the calling process.
pub fn host() -> std::net::IpAddr {
    executor::world().running_host()
}

/// A random number below `bound`, which must not be zero.
pub fn below(bound: u64) -> u64 {
    random() % bound
}

/// True once in `n` times; never if `n` is zero.
pub fn one_in(n: u64) -> bool {
    n != 0 && below(n) == 0
}

/// For fuzzing a decoder: `bytes` with a few changes, which favour the edges of numbers' ranges.
pub fn mutated(bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..=below(3) {
        let at = below(bytes.len() as u64 + 1) as usize;
        let end = bytes.len().min(at + 1 + below(9) as usize);
        let byte = [0, 1, 0x7f, 0x80, 0xff, random() as u8][below(6) as usize];
        match below(8) {
            0 => bytes.truncate(at),
            1 => drop(bytes.drain(at..end)),
            2 => drop(bytes.splice(at..at, vec![byte; below(10) as usize])),
            3 | 4 => bytes[at..end].fill(byte),
            _ => bytes.get_mut(at).into_iter().for_each(|old| *old ^= 1 << below(8)),
        }
    }
    bytes
}

/// Runs `attempt` a thousand times for each seed of [`for_seeds`].
pub fn fuzz(attempt: impl Fn() + Clone + 'static) {
    for_seeds(50, |seed| {
        let attempt = attempt.clone();
        run(seed, async move { (0..1000).for_each(|_| attempt()) });
    });
}

/// Runs `check` once per seed and names the seed that fails.
///
/// `SCREE_SEEDS` replaces the count, `SCREE_SEEDS_FROM` the first, and `SCREE_SEED` replays one seed.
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
    let first = number("SCREE_SEEDS_FROM").unwrap_or(0);
    let all = first..first + number("SCREE_SEEDS").unwrap_or(count);
    for seed in number("SCREE_SEED").map_or(all, |seed| seed..seed + 1) {
        let _name = NameOnPanic(seed);
        check(seed);
    }
}
