//! Whole nodes on simulated drives and links.

mod common;
mod model;
mod nodes;
mod records;
mod upkeep;
mod workload;

/// The simulations spend much of their time allocating.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
