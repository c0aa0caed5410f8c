//! S3 on a simulated cluster, through HTTP.

#[allow(dead_code, reason = "the cluster's own tests use the rest")]
#[path = "../../../cluster/tests/cluster/common.rs"]
mod common;
#[allow(dead_code, reason = "likewise")]
#[path = "../../../cluster/tests/cluster/nodes/etcd.rs"]
mod etcd;
#[allow(dead_code, reason = "likewise")]
#[path = "../../../cluster/tests/cluster/nodes/fleet.rs"]
mod fleet;
mod http;
mod versions;
