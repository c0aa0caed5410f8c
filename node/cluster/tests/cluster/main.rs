//! A whole node on simulated drives.

mod common;
mod model;
mod records;
mod upkeep;
mod workload;

/// The simulations spend much of their time allocating.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
