//! File systems on a simulated cluster.

#[allow(dead_code, reason = "the cluster's own tests use the rest")]
#[path = "../../../cluster/tests/cluster/common.rs"]
mod common;
mod conflicts;
#[allow(dead_code, reason = "likewise")]
#[path = "../../../cluster/tests/cluster/nodes/etcd.rs"]
mod etcd;
#[allow(dead_code, reason = "likewise")]
#[path = "../../../cluster/tests/cluster/nodes/fleet.rs"]
mod fleet;
mod freshness;
mod keeping;
mod laptop;
mod lies;
mod mishaps;
mod model;
mod offline;
mod races;
mod roaming;
mod sharing;
mod signing;
mod site;
mod space;
mod storms;

/// The simulations spend much of their time allocating.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
