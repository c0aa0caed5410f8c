//! Making a new cluster of blank drives.

use std::rc::Rc;
use std::sync::Arc;

use scree_codec::Coding;
use scree_io::{Device, DriveSource, random};
use scree_protocol::{Addresses, Drive, DriveClass, Map, NodeEntry, NodeId, Stamp};
use scree_store::{IdentifyError, Store, Superblock, Tuning};
use uuid::Uuid;

use super::bay;
use crate::coordinator::copy;
use crate::repair::scrubber::seconds_since_1970;

#[derive(Clone, Debug)]
pub struct CreateOptions {
    /// By default 4+2, or what fewer drives allow.
    pub coding: Option<Coding>,
    /// The default pool gets 2 to this power of groups.
    pub group_bits: u8,
    /// By default it follows from a drive's size. A segment must hold the largest entry.
    pub segment_bytes: Option<u32>,
}

impl Default for CreateOptions {
    fn default() -> Self {
        Self { coding: None, group_bits: 8, segment_bytes: None }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum CreateError {
    #[error("drive {name}: {problem}")]
    Drive { name: String, problem: String },
    #[error("coding {coding} needs {} drives, and there are {drives}", .coding.width())]
    TooFewDrives { coding: Coding, drives: usize },
    #[error("{0}")]
    Topology(String),
}

/// One of the nodes that a cluster of several begins with.
pub struct Founder {
    pub uuid: Uuid,
    pub name: String,
    pub rack: Option<String>,
    pub addresses: Addresses,
    pub drives: Vec<Arc<dyn DriveSource>>,
}

pub(crate) fn random_uuid() -> Uuid {
    let bits = u128::from(random()) << 64 | u128::from(random());
    uuid::Builder::from_random_bytes(bits.to_le_bytes()).into_uuid()
}

pub(crate) fn map_entry(source: &dyn DriveSource, uuid: Uuid, node: NodeId, size: u64) -> Drive {
    let (weight, class) = (
        (size >> 20).clamp(1, u32::MAX.into()) as u32,
        source.class().parse().unwrap_or(DriveClass::Ssd),
    );
    Drive::new(uuid, node, weight, source.name(), class)
}

pub(super) fn blame(source: &dyn DriveSource, problem: impl ToString) -> CreateError {
    CreateError::Drive { name: source.name(), problem: problem.to_string() }
}

type Planned<'a> = (&'a dyn DriveSource, Rc<dyn Device>, Superblock);

async fn plan(
    source: &dyn DriveSource,
    cluster: Uuid,
    segment_bytes: Option<u32>,
) -> Result<Planned<'_>, CreateError> {
    let device = bay::lock(source).await.map_err(|error| blame(source, error))?;
    match Superblock::read(&*device).await {
        Err(IdentifyError::Blank) => {}
        Err(error) => return Err(blame(source, error)),
        Ok(found) if found.cluster == cluster => return Ok((source, device, found)),
        Ok(found) => {
            return Err(blame(source, format!("belongs to another cluster ({})", found.cluster)));
        }
    }
    let superblock = Superblock::plan(&*device, cluster, random_uuid(), segment_bytes);
    Ok((source, device, superblock.map_err(|error| blame(source, error))?))
}

/// Formats the blank drives of a node that is to join a cluster. Those that are the cluster's
/// already keep their data. If there is any other, none is written.
pub async fn format_drives(
    cluster: Uuid,
    drives: &[Arc<dyn DriveSource>],
    segment_bytes: Option<u32>,
) -> Result<(), CreateError> {
    let mut planned = Vec::new();
    for source in drives {
        planned.push(plan(&**source, cluster, segment_bytes).await?);
    }
    for (source, device, superblock) in planned {
        if matches!(Superblock::read(&*device).await, Err(IdentifyError::Blank)) {
            superblock.write(&*device).await.map_err(|error| blame(source, error))?;
        }
    }
    Ok(())
}

/// Formats the drives of a single machine, and gives the new cluster's id. Unless all are blank,
/// none is written.
pub async fn create(
    drives: &[Arc<dyn DriveSource>],
    options: CreateOptions,
) -> Result<Uuid, CreateError> {
    let cluster = random_uuid();
    found(cluster, vec![(NodeEntry::new(cluster, String::new(), None), drives)], options).await
}

/// The same for several nodes, whose drives are all within reach.
pub async fn create_cluster(
    founders: &[Founder],
    options: CreateOptions,
) -> Result<Uuid, CreateError> {
    let nodes = founders.iter().map(|it| {
        let entry = NodeEntry::new(it.uuid, it.name.clone(), it.rack.clone());
        (NodeEntry { addresses: Some(it.addresses), ..entry }, &it.drives[..])
    });
    found(random_uuid(), nodes.collect(), options).await
}

async fn found(
    cluster: Uuid,
    nodes: Vec<(NodeEntry, &[Arc<dyn DriveSource>])>,
    options: CreateOptions,
) -> Result<Uuid, CreateError> {
    let (mut map, mut planned) = (Map::default(), Vec::new());
    map.scrubs.ended_at = seconds_since_1970();
    for ((entry, drives), node) in nodes.into_iter().zip((0..).map(NodeId)) {
        map.shared = entry.addresses.is_some();
        map.nodes.push(entry);
        for source in drives {
            let (source, device, superblock) =
                plan(&**source, cluster, options.segment_bytes).await?;
            map.drives.push(map_entry(source, superblock.drive, node, device.size()));
            planned.push((source, device, superblock));
        }
    }
    let coding = options.coding.unwrap_or(map.default_coding());
    if coding.width() > map.drives.len() {
        return Err(CreateError::TooFewDrives { coding, drives: map.drives.len() });
    }
    map.add_pool("default", coding, None, None, options.group_bits)
        .map_err(CreateError::Topology)?;
    let map = copy::encode(&map);
    for (source, device, superblock) in planned {
        superblock.write(&*device).await.map_err(|error| blame(source, error))?;
        let store = Store::open(device, superblock, Tuning::default())
            .await
            .map_err(|error| blame(source, error))?;
        copy::save(&store, Stamp::default(), map.clone())
            .await
            .map_err(|error| blame(source, error))?;
        store.close().await;
    }
    Ok(cluster)
}
