//! What a drive holds before it is formatted, and making it blank.

use std::sync::Arc;

use scree_io::DriveSource;
use scree_store::{IdentifyError, Superblock};
use uuid::Uuid;

use super::bay;
use super::create::{CreateError, blame};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    Blank,
    Cluster(Uuid),
    /// Formatted by a later version, or cut short since.
    Unusable,
    /// This cluster's once. Either it has rotted or another program has taken it over.
    Overwritten(Uuid),
    Other,
}

/// Writes nothing. Fails if a drive could not be formatted even when blank.
pub async fn survey(drives: &[Arc<dyn DriveSource>]) -> Result<Vec<Contents>, CreateError> {
    // Held together, so that two names of one drive are found out.
    let (mut held, mut contents) = (Vec::new(), Vec::new());
    for source in drives.iter().map(|source| &**source) {
        let device = bay::lock(source).await.map_err(|error| blame(source, error))?;
        contents.push(match Superblock::read_unless_overwritten(&*device).await {
            Ok(found) => Contents::Cluster(found.cluster),
            Err(IdentifyError::Blank) => Contents::Blank,
            Err(error @ IdentifyError::Io(_)) => return Err(blame(source, error)),
            Err(IdentifyError::OtherData) => Contents::Other,
            Err(IdentifyError::Overwritten { cluster }) => Contents::Overwritten(cluster),
            Err(IdentifyError::UnknownVersion(_) | IdentifyError::Shrunk { .. }) => {
                Contents::Unusable
            }
        });
        Superblock::plan(&*device, Uuid::nil(), Uuid::nil(), None)
            .map_err(|error| blame(source, error))?;
        held.push(device);
    }
    Ok(contents)
}

/// Makes the drives count as blank. Most of their bytes stay.
pub async fn erase(drives: &[Arc<dyn DriveSource>]) -> Result<(), CreateError> {
    let mut held = Vec::new();
    for source in drives.iter().map(|source| &**source) {
        held.push((source, bay::lock(source).await.map_err(|error| blame(source, error))?));
    }
    for (source, device) in held {
        Superblock::erase(&*device).await.map_err(|error| blame(source, error))?;
    }
    Ok(())
}
