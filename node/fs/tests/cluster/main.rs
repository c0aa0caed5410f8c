//! File systems on a simulated cluster.

#[allow(dead_code, reason = "the cluster's own tests use the rest")]
#[path = "../../../cluster/tests/cluster/common.rs"]
mod common;
#[allow(dead_code, reason = "likewise")]
#[path = "../../../cluster/tests/cluster/nodes/etcd.rs"]
mod etcd;
#[allow(dead_code, reason = "likewise")]
#[path = "../../../cluster/tests/cluster/nodes/fleet.rs"]
mod fleet;
mod model;
mod races;
mod sharing;
mod site;
mod space;
mod storms;

/// The simulations spend much of their time allocating.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
