//! What the command line asks of a node.

use std::path::PathBuf;

use scree_cluster::{Domain, DriveClass, Proposed};
use scree_codec::Coding;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use super::{Order, TokenOrder, VolumeOrder};

/// Paths are absolute. A member drive is given by its path, `node:path` or its UUID.
#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
pub enum Command {
    /// Answers with the count of finished scrubs that will include this one.
    Scrub,
    /// Answers with the drive that is [`Leaving`], if any.
    AddDrive {
        path: PathBuf,
        class: Option<DriveClass>,
        create_bytes: Option<u64>,
        replaces: Option<String>,
    },
    /// Answers with the drive that is [`Leaving`].
    DrainDrive {
        drive: String,
    },
    /// Answers once the configuration lists no drained drive, which happens soon in any case.
    UnlistDrained,
    CreatePool {
        name: String,
        coding: Coding,
        class: Option<DriveClass>,
        domain: Option<Domain>,
    },
    SetPool {
        name: String,
        coding: Option<Coding>,
        class: Option<ClassChoice>,
        domain: Option<Domain>,
        bucket: Option<String>,
    },
    Locate {
        bucket: String,
        key: String,
    },
    DrainNode {
        name: String,
    },
    RemoveNode {
        name: String,
    },
    SetMaintenance {
        name: String,
        on: bool,
    },
    Events {
        after: u64,
    },
    Forecast {
        proposed: Proposed,
    },
    S3 {
        order: Order,
    },
    Token {
        order: TokenOrder,
    },
    Volume {
        order: VolumeOrder,
    },
    FileSystems,
    DeleteFileSystem {
        name: String,
    },
}

impl Command {
    /// For the logs, and so without secrets. `None` if it changes nothing.
    pub fn to_record(&self) -> Option<Value> {
        match self {
            Self::Locate { .. } | Self::Events { .. } | Self::Forecast { .. } => return None,
            Self::S3 { order } if order.only_reads() => return None,
            Self::Token { order: TokenOrder::List } | Self::FileSystems => return None,
            Self::Volume { order } if order.only_reads() => return None,
            _ => {}
        }
        let mut record = serde_json::to_value(self).ok()?;
        if let Some(Value::Object(key)) = record.pointer_mut("/order/key") {
            key.remove("secret_key");
        }
        Some(record)
    }
}

/// The UUID tells it from a successor at the same path.
#[derive(Serialize, Deserialize)]
pub struct Leaving {
    pub name: String,
    pub uuid: Uuid,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum ClassChoice {
    Nvme,
    Ssd,
    Hdd,
    Any,
}

impl ClassChoice {
    pub fn class(self) -> Option<DriveClass> {
        match self {
            Self::Nvme => Some(DriveClass::Nvme),
            Self::Ssd => Some(DriveClass::Ssd),
            Self::Hdd => Some(DriveClass::Hdd),
            Self::Any => None,
        }
    }
}
