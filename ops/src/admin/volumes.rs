//! The commands that concern volumes.

use anyhow::Result;
use scree_volume::{Creation, Info, Usage, Volumes};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

#[derive(Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "snake_case", deny_unknown_fields)]
pub enum VolumeOrder {
    Create {
        name: String,
        size: u64,
        creation: Creation,
    },
    List,
    /// Answers with a [`VolumeReport`].
    Info {
        name: String,
    },
    Resize {
        name: String,
        size: u64,
        shrink: bool,
    },
    Access {
        name: String,
        open: bool,
    },
    Delete {
        name: String,
        snapshot: Option<String>,
    },
    Snapshot {
        name: String,
        snapshot: String,
    },
    Rollback {
        name: String,
        snapshot: String,
    },
    Clone {
        name: String,
        snapshot: String,
        clone: String,
        open: bool,
    },
    /// Answers once it has begun.
    Flatten {
        name: String,
    },
}

#[derive(Serialize, Deserialize)]
pub struct VolumeReport {
    #[serde(flatten)]
    pub info: Info,
    #[serde(flatten)]
    pub usage: Usage,
}

impl VolumeOrder {
    pub fn only_reads(&self) -> bool {
        matches!(self, Self::List | Self::Info { .. })
    }

    pub async fn carry_out(self, volumes: Volumes) -> Result<Value> {
        match self {
            Self::List => return Ok(json!(volumes.list().await?)),
            Self::Info { name } => {
                return Ok(json!(VolumeReport {
                    info: volumes.info(&name).await?,
                    usage: volumes.usage(&name).await?
                }));
            }
            Self::Create { name, size, creation } => volumes.create(&name, size, &creation).await?,
            Self::Resize { name, size, shrink } => volumes.resize(&name, size, shrink).await?,
            Self::Access { name, open } => volumes.set_open(&name, open).await?,
            Self::Delete { name, snapshot: None } => volumes.delete(&name).await?,
            Self::Delete { name, snapshot: Some(snapshot) } => {
                volumes.delete_snapshot(&name, &snapshot).await?
            }
            Self::Snapshot { name, snapshot } => volumes.snapshot(&name, &snapshot).await?,
            Self::Rollback { name, snapshot } => volumes.roll_back(&name, &snapshot).await?,
            Self::Clone { name, snapshot, clone, open } => {
                volumes.clone_snapshot(&name, &snapshot, &clone, open).await?
            }
            Self::Flatten { name } => volumes.flatten(&name).await?,
        }
        Ok(Value::Null)
    }
}
