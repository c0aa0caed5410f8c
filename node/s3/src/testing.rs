//! What the unit tests share.

use std::sync::Arc;

use scree_cluster::{Core, CreateOptions, Node, Settings};
use scree_io::DriveSource;
use scree_io::sim::SimDrive;
use scree_records::Client;

/// A node of one simulated drive. It runs while the core is kept.
pub async fn node(drive_bytes: usize, segment_bytes: Option<u32>) -> (Core, Client) {
    let drives: Vec<Arc<dyn DriveSource>> = vec![Arc::new(SimDrive::new("drive", drive_bytes))];
    let options = CreateOptions { coding: None, group_bits: 0, segment_bytes };
    let cluster = scree_cluster::create(&drives, options).await.unwrap();
    let core = Node::new(cluster, drives, 1, Settings::default()).start_core(0);
    let client = Client::new(core.transport(), 0);
    (core, client)
}
