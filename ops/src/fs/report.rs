//! What the commands, the status page and the metrics show of a file system.

use std::convert::Infallible;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Result;
use bytesize::ByteSize;
use scree_fs::{Counts, FileSystem, Info, Tally, Time};
use scree_records::{Client, PoolId};
use serde::{Deserialize, Serialize};

use crate::report::{counted, plain, span, table};

const REST_MIN: Duration = Duration::from_secs(2);
const REST_MAX: Duration = Duration::from_secs(10);
/// A survey rests this many times as long as it took.
const REST_FACTOR: u32 = 200;

#[derive(Clone, Serialize, Deserialize)]
pub struct Report {
    pub name: String,
    pub pool: String,
    #[serde(flatten)]
    pub tally: Tally,
    pub keep_versions: u32,
    pub keep_seconds: u64,
    pub snapshots: Vec<Snapshot>,
    pub mounts: Vec<Mounted>,
    /// Of one that is signed.
    pub owner: Option<String>,
    pub grants: Vec<Grant>,
    /// Empty unless it is encrypted.
    pub readers: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Grant {
    key: String,
    directory: String,
    pub path: Option<String>,
    expires: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Snapshot {
    name: String,
    taken: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Mounted {
    pub id: String,
    pub host: String,
    pub silent: bool,
    #[serde(flatten)]
    pub counts: Counts,
}

/// All file systems, as this node has last seen them.
#[derive(Clone, Default)]
pub struct Survey(Arc<Mutex<Vec<Report>>>);

impl Survey {
    pub fn latest(&self) -> Vec<Report> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub async fn keep_up(self, client: Client) -> Infallible {
        loop {
            let began = scree_io::now();
            let rest = match Report::all(&client).await {
                Ok(all) => {
                    *self.0.lock().unwrap_or_else(PoisonError::into_inner) = all;
                    (scree_io::now() - began) * REST_FACTOR
                }
                Err(_) => REST_MIN,
            };
            scree_io::sleep(rest.clamp(REST_MIN, REST_MAX)).await;
        }
    }
}

impl Report {
    pub async fn all(client: &Client) -> Result<Vec<Self>> {
        let pools = client.pools().await?;
        Ok(FileSystem::all(client).await?.into_iter().map(|info| Self::of(info, &pools)).collect())
    }

    pub fn of(
        Info { name, pool, retention, snapshots, tally, mounts, owner, grants, readers }: Info,
        pools: &[(PoolId, String)],
    ) -> Self {
        let mounted = |it: scree_fs::Mounted| Mounted {
            id: format!("{:016x}", it.id),
            host: it.host,
            silent: it.is_silent,
            counts: it.counts,
        };
        let grant = |it: scree_fs::Grant| Grant {
            key: it.holder.to_string(),
            directory: it.directory.to_string(),
            path: None,
            expires: date(it.expires),
        };
        Self {
            name,
            pool: pools
                .iter()
                .find(|(id, _)| *id == pool)
                .map(|(_, name)| name.clone())
                .unwrap_or_default(),
            tally,
            keep_versions: retention.versions,
            keep_seconds: retention.age.as_secs(),
            snapshots: snapshots
                .into_iter()
                .map(|it| Snapshot { name: it.name, taken: date(it.taken) })
                .collect(),
            mounts: mounts.into_iter().map(mounted).collect(),
            owner: owner.map(|key| key.to_string()),
            grants: grants.into_iter().map(grant).collect(),
            readers: readers.iter().map(ToString::to_string).collect(),
        }
    }
}

/// The time is a client's word, and the library takes only the years from 1970 to 9999.
pub fn date(time: Time) -> String {
    let time =
        SystemTime::from(time).clamp(UNIX_EPOCH, UNIX_EPOCH + Duration::from_secs(253_402_300_799));
    humantime::format_rfc3339_seconds(time).to_string()
}

pub fn keeps(versions: u32, age: Duration) -> String {
    format!(
        "{} of a file, and those and deleted files for {}",
        counted(versions, "old version"),
        span(age)
    )
}

pub fn list(all: &[Report]) -> String {
    let row = |it: &Report| {
        let [files, snapshots, mounts] =
            [it.tally.files, it.snapshots.len() as u64, it.mounts.len() as u64]
                .map(|it| it.to_string());
        [
            it.name.clone(),
            files,
            ByteSize(it.tally.bytes).to_string(),
            it.pool.clone(),
            snapshots,
            mounts,
        ]
    };
    table(["NAME", "FILES", "SIZE", "POOL", "SNAPSHOTS", "MOUNTS"], all.iter().map(row))
}

pub fn describe(it: &Report) -> String {
    let Tally { files, bytes, deleted_files, old_versions } = it.tally;
    let mut lines = vec![
        format!(
            "File system {}, in pool {}: {} with {}",
            it.name,
            it.pool,
            counted(files, "file"),
            ByteSize(bytes)
        ),
        format!("It keeps {}", keeps(it.keep_versions, Duration::from_secs(it.keep_seconds))),
        format!(
            "Kept now: {}, {}",
            counted(old_versions, "old version"),
            counted(deleted_files, "deleted file")
        ),
    ];
    lines.extend(it.owner.iter().map(|owner| format!("Signed by {owner}")));
    lines.extend(it.readers.iter().map(|reader| format!("Encrypted for {reader}")));
    lines.extend(it.grants.iter().map(|Grant { key, directory, path, expires }| {
        format!("{key} may write in {} until {expires}", plain(path.as_ref().unwrap_or(directory)))
    }));
    lines.extend(
        it.snapshots
            .iter()
            .map(|snapshot| format!("Snapshot {}, of {}", plain(&snapshot.name), snapshot.taken)),
    );
    lines.extend(it.mounts.iter().map(|mount| {
        format!(
            "Mounted on {}{}",
            plain(&mount.host),
            if mount.silent { ", and silent" } else { "" }
        )
    }));
    lines.join("\n")
}
