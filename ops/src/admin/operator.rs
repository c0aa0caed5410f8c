//! Carrying out commands, and keeping the configuration's list of drives in step with them.

use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use scree_cluster::{Domain, DriveClass, DriveState, DriveStatus, Node, NodeRole, Status};
use scree_io::Flag;
use scree_io::real::{DrivePath, create_drive_file};
use scree_volume::Exports;
use serde_json::{Value, json};
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;
use tracing::{info, warn};

use super::{ClassChoice, Command, Desk, Leaving};
use crate::config::{Config, drives};
use crate::files;

const WATCH_INTERVAL: Duration = Duration::from_millis(500);
const RETRY_INTERVAL: Duration = Duration::from_secs(60);

pub struct Operator {
    node: Node,
    pub(super) desk: Desk,
    pub exports: Exports,
    s3: scree_s3::Settings,
    config_path: PathBuf,
    /// The drained drives that have been taken out of the file. Locked while drives change.
    unlisted: Mutex<Vec<String>>,
}

impl Operator {
    pub fn new(
        config: &Config,
        node: Node,
        desk: Desk,
        s3: scree_s3::Settings,
        exports: Exports,
    ) -> Self {
        Self {
            node,
            desk,
            exports,
            s3,
            config_path: config.path.clone(),
            unlisted: Mutex::default(),
        }
    }

    pub async fn carry_out(&self, command: Command) -> Result<Value> {
        let Some(record) = command.to_record() else { return self.perform(command).await };
        self.audited(record, self.perform(command)).await
    }

    pub(super) async fn audited<T>(
        &self,
        record: Value,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        info!("command: {record}");
        let outcome = work.await;
        if let Some(log) = self.s3.audit_log.clone() {
            let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
            let error = outcome.as_ref().err().map(|error| format!("{error:#}"));
            let line =
                json!({"time": time, "operation": "Admin", "command": record, "error": error});
            // It fails only while the node stops.
            let _ = spawn_blocking(move || log.send(line.to_string())).await;
        }
        outcome
    }

    async fn perform(&self, command: Command) -> Result<Value> {
        Ok(match command {
            Command::S3 { order } => {
                let settings = self.s3.clone();
                let work = async move |_, client| {
                    order.carry_out(scree_s3::Operator::new(client, &settings)).await
                };
                self.desk.run_beside(work).await?
            }
            Command::Token { order } => {
                self.desk
                    .run_beside(async move |admin, client| order.carry_out(admin, client).await)
                    .await?
            }
            Command::FileSystems => {
                let list = async |_, client| crate::fs::Report::all(&client).await;
                json!(self.desk.run_beside(list).await?)
            }
            Command::DeleteFileSystem { name } => {
                let delete = async move |_, client| {
                    anyhow::Ok(
                        scree_fs::FileSystem::named(client, &name, Default::default())?
                            .delete()
                            .await?,
                    )
                };
                json!(self.desk.run_beside(delete).await?)
            }
            Command::Volume { order } => {
                let exports = self.exports.clone();
                self.desk
                    .run_beside(async move |_, client| {
                        order.carry_out(exports.volumes(0, client)).await
                    })
                    .await?
            }
            Command::Scrub => {
                json!(self.desk.run(async |admin, _| Ok(admin.scrub().await?)).await?)
            }
            Command::AddDrive { path, class, create_bytes, replaces } => {
                json!(self.add_drive(&path, class, create_bytes, replaces).await?)
            }
            Command::DrainDrive { drive } => json!(self.drain_drive(drive).await?),
            Command::UnlistDrained => self.unlist_drained().await.map(|()| Value::Null)?,
            Command::CreatePool { name, coding, class, domain } => {
                let create = async move |admin: scree_cluster::Admin, _| {
                    Ok(admin.create_pool(&name, coding, class, domain).await?)
                };
                self.desk.run(create).await.map(|()| Value::Null)?
            }
            Command::SetPool { name, coding, class, domain, bucket } => {
                self.set_pool(name, coding, class, domain, bucket).await.map(|()| Value::Null)?
            }
            Command::Locate { bucket, key } => self.locate(bucket, key).await?,
            Command::DrainNode { name } => json!(
                self.desk.run(async move |admin, _| Ok(admin.drain_node(&name).await?)).await?
            ),
            Command::RemoveNode { name } => json!(
                self.desk.run(async move |admin, _| Ok(admin.remove_node(&name).await?)).await?
            ),
            Command::SetMaintenance { name, on } => {
                let set = self
                    .desk
                    .run(async move |admin, _| Ok(admin.set_maintenance(&name, on).await?));
                json!(set.await?)
            }
            Command::Events { after } => {
                json!(self.desk.run(async move |admin, _| Ok(admin.events(after).await?)).await?)
            }
            Command::Forecast { proposed } => {
                let forecast = self.desk.run(async move |admin, _| Ok(admin.forecast(proposed)?));
                json!(spawn_blocking(forecast.await?).await??)
            }
        })
    }

    /// The drive is listed before it is a member, so no restart finds data on an unlisted drive.
    /// Every step may be repeated.
    async fn add_drive(
        &self,
        path: &Path,
        class: Option<DriveClass>,
        create_bytes: Option<u64>,
        replaces: Option<String>,
    ) -> Result<Option<Leaving>> {
        ensure!(path.is_absolute(), "{} is not an absolute path", path.display());
        let mut unlisted = self.unlisted.lock().await;
        let replaces = match replaces {
            Some(old) => Some(self.member(old).await?),
            None => None,
        };
        let name = self.name_of(path.display().to_string());
        let (path, config) = (PathBuf::from(&name), self.config_path.clone());

        let file = path.clone();
        let created = match create_bytes {
            Some(bytes) => spawn_blocking(move || create_file(&file, bytes)).await??,
            None => false,
        };
        let source = Arc::new(DrivePath::new(&path));
        let blank = source.clone();
        let format = self.desk.run(async move |admin, _| Ok(admin.format_drive(blank).await?));
        if let Err(error) = format.await {
            if created {
                let _ = std::fs::remove_file(&path);
            }
            return Err(error);
        }
        spawn_blocking(move || drives::add(&config, &path)).await??;
        unlisted.retain(|other| *other != name);

        let old = replaces.as_ref().map(|old| old.uuid.to_string());
        self.desk
            .run(async move |admin, _| Ok(admin.add_drive(source, class, old.as_deref()).await?))
            .await
            .with_context(|| format!("{name} is formatted and listed, but not yet added"))?;
        Ok(replaces)
    }

    async fn drain_drive(&self, drive: String) -> Result<Leaving> {
        let leaving = self.member(drive).await?;
        let uuid = leaving.uuid.to_string();
        self.desk.run(async move |admin, _| Ok(admin.drain_drive(&uuid).await?)).await?;
        Ok(leaving)
    }

    /// Of two members that have had one path, the one that is gone from it is meant.
    async fn member(&self, given: String) -> Result<Leaving> {
        let name = self.name_of(given);
        let checked = name.clone();
        self.desk.run(async move |admin, _| Ok(admin.check_drive(&checked).await?)).await?;
        let (uuid, status) = (name.parse().ok(), self.node.status());
        let is_meant = |drive: &DriveStatus| {
            drive.node == status.node && drive.name == name
                || format!("{}:{}", drive.node, drive.name) == name
                || uuid.is_some() && drive.uuid == uuid
        };
        status
            .drives
            .iter()
            .filter(|drive| drive.role.is_some() && is_meant(drive))
            .min_by_key(|drive| drive.state == DriveState::Up)
            .and_then(|drive| Some(Leaving { name: drive.name.clone(), uuid: drive.uuid? }))
            .with_context(|| format!("{name} has moved: give its UUID, from `scree drive list`"))
    }

    async fn set_pool(
        &self,
        name: String,
        coding: Option<scree_codec::Coding>,
        class: Option<ClassChoice>,
        domain: Option<Domain>,
        bucket: Option<String>,
    ) -> Result<()> {
        let settings = self.s3.clone();
        let set = async move |admin: scree_cluster::Admin, client: scree_records::Client| {
            let pools = client.pools().await?;
            let s3 = scree_s3::Operator::new(client, &settings);
            let Some((id, _)) = pools.iter().find(|(_, pool)| *pool == name) else {
                bail!("there is no pool {name}: see `scree pool list`");
            };
            let about = |bucket| format!("bucket {bucket}");
            // A misspelt bucket is found out before the pool changes.
            if let Some(bucket) = &bucket {
                s3.object_record(bucket, "").await.with_context(|| about(bucket))?;
            }
            if coding.is_some() || class.is_some() || domain.is_some() {
                admin.set_pool(&name, coding, class.map(ClassChoice::class), domain).await?;
            }
            if let Some(bucket) = &bucket {
                let change = scree_s3::BucketChange { pool: Some(*id), ..Default::default() };
                s3.change_bucket(bucket, change).await.with_context(|| about(bucket))?;
            }
            Ok(())
        };
        self.desk.run(set).await
    }

    async fn locate(&self, bucket: String, key: String) -> Result<Value> {
        let settings = self.s3.clone();
        let locate = async move |admin: scree_cluster::Admin, client| {
            let record =
                scree_s3::Operator::new(client, &settings).object_record(&bucket, &key).await;
            let (locator, name) = record.with_context(|| format!("{bucket}/{key}"))?;
            let location = admin.locate(&locator, &name).await?;
            Ok(json!(location.with_context(|| format!("{bucket}/{key} does not exist"))?))
        };
        self.desk.run(locate).await
    }

    /// The name under which the node knows a path; anything else is passed on as it is.
    fn name_of(&self, given: String) -> String {
        let names: Vec<_> = self.node.status().own_drives().map(|d| d.name.clone()).collect();
        if names.contains(&given) || !Path::new(&given).is_absolute() {
            return given;
        }
        let same = |name: &String| files::same_file(Path::new(name), Path::new(&given));
        names.into_iter().find(same).unwrap_or(given)
    }

    pub async fn watch_drains(&self, started: &Flag) -> Infallible {
        loop {
            let fine = !started.is_raised() || self.unlist_drained_or_warn().await;
            tokio::time::sleep(if fine { WATCH_INTERVAL } else { RETRY_INTERVAL }).await;
        }
    }

    /// Says whether it succeeded. It leaves the matter for later while a drive is being added.
    pub async fn unlist_drained_or_warn(&self) -> bool {
        self.unlisted.try_lock().is_err()
            || self.unlist_drained().await.inspect_err(|error| warn!("{error:#}")).is_ok()
    }

    async fn unlist_drained(&self) -> Result<()> {
        let mut unlisted = self.unlisted.lock().await;
        let status = self.node.status();
        if is_leaving(&status) {
            return Ok(());
        }
        // A drive's successor may have taken over its path.
        let is_drained = |name: &String| {
            status.own_drives().all(|d| d.name != *name || d.state == DriveState::Drained)
        };
        for name in status.own_drives().map(|drive| &drive.name) {
            if is_drained(name) && !unlisted.contains(name) {
                let (config, path) = (self.config_path.clone(), PathBuf::from(name));
                spawn_blocking(move || drives::remove(&config, &path)).await??;
                info!("{name} is drained and no longer configured");
                unlisted.push(name.clone());
            }
        }
        Ok(())
    }
}

/// A configuration cannot be left without drives.
fn is_leaving(status: &Status) -> bool {
    status.nodes.iter().all(|node| node.name != status.node || node.role == NodeRole::Draining)
}

/// False if the file is there already, as an interrupted command leaves it.
fn create_file(path: &Path, bytes: u64) -> Result<bool> {
    let (name, size) = (path.display(), ByteSize(bytes));
    match path.metadata() {
        Ok(found) if found.is_file() && found.len() == bytes => Ok(false),
        Ok(_) => bail!("{name} exists, and is not a file of {size}: leave out --size"),
        Err(_) => create_drive_file(path, bytes)
            .map(|()| true)
            .with_context(|| format!("cannot create {name} with {size}")),
    }
}
