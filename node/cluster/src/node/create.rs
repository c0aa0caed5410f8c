//! Making a new cluster of blank drives.

use std::sync::Arc;

use scree_codec::Coding;
use scree_io::{DriveSource, random};
use scree_protocol::{Drive, DriveClass, Map, Role, Stamp};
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
}

fn default_coding(drives: usize) -> Coding {
    let (k, m) = match drives {
        0 | 1 => (1, 0),
        2 => (1, 1),
        3 => (2, 1),
        more => (more.min(6) - 2, 2),
    };
    Coding::new(k, m).expect("within the limits")
}

pub(crate) fn random_uuid() -> Uuid {
    let bits = u128::from(random()) << 64 | u128::from(random());
    uuid::Builder::from_random_bytes(bits.to_le_bytes()).into_uuid()
}

pub(crate) fn map_entry(source: &dyn DriveSource, uuid: Uuid, size: u64) -> Drive {
    let (weight, class) = (
        (size >> 20).clamp(1, u32::MAX.into()) as u32,
        source.class().parse().unwrap_or(DriveClass::Ssd),
    );
    Drive { uuid, weight, name: source.name(), class, role: Role::Member, up: true }
}

fn blame(source: &dyn DriveSource, problem: impl ToString) -> CreateError {
    CreateError::Drive { name: source.name(), problem: problem.to_string() }
}

/// Formats the drives and gives the new cluster's id. Unless all are blank, none is written.
pub async fn create(
    drives: &[Arc<dyn DriveSource>],
    options: CreateOptions,
) -> Result<Uuid, CreateError> {
    let (cluster, mut planned) = (random_uuid(), Vec::new());
    let mut map = Map { scrubbed_at: seconds_since_1970(), ..Map::default() };
    for source in drives.iter().map(|source| &**source) {
        let device = bay::lock(source).await.map_err(|error| blame(source, error))?;
        match Superblock::read(&*device).await {
            Err(IdentifyError::Blank) => {}
            Err(error) => return Err(blame(source, error)),
            Ok(found) => {
                return Err(blame(
                    source,
                    format!("belongs to another cluster ({})", found.cluster),
                ));
            }
        }
        let superblock = Superblock::plan(&*device, cluster, random_uuid(), options.segment_bytes)
            .map_err(|error| blame(source, error))?;
        map.drives.push(map_entry(source, superblock.drive, device.size()));
        planned.push((source, device, superblock));
    }
    let coding = options.coding.unwrap_or(default_coding(drives.len()));
    map.add_pool("default", coding, None, options.group_bits.min(scree_store::DIGEST_BITS))
        .ok_or(CreateError::TooFewDrives { coding, drives: drives.len() })?;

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
