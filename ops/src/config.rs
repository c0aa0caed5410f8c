//! A node's YAML configuration. Every error names the file, the key and the cure.

pub mod drives;
pub mod edit;
mod peers;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod values;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use scree_cluster::Schedule;
use scree_io::real::Polling;
use tracing::level_filters::LevelFilter;
use uuid::Uuid;

use crate::files;
pub use peers::{EtcdAccess, Peers};
use table::Table;

pub const S3_PORT: u16 = 9000;
const HEADING: &str =
    "# A Scree node. This file holds secrets; relative paths start from its directory.\n";
pub const REGION: &str = "us-east-1";
const MIB: usize = 1 << 20;
const PID_FILE_BYTES_MAX: u64 = 32;

const KEYS: &[&str] = &[
    "cluster",
    "drives",
    "s3_listen",
    "admin_listen",
    "access_key",
    "secret_key",
    "admin_token",
    "master_key",
    "region",
    "s3_domains",
    "s3_tls_cert",
    "s3_tls_key",
    "audit_log",
    "lifecycle_day",
    "cores",
    "cpus",
    "polling",
    "log_level",
    "buffer_memory",
    "request_memory",
    "index_memory",
    "rebuild_after",
    "scrub_interval",
    "connections_max",
    "idle_timeout",
    "request_timeout",
    "pid_file",
    "nbd_listen",
    "nbd_tls_cert",
    "nbd_tls_key",
    "nbd_tls_ca",
    "node",
    "name",
    "rack",
    "etcd",
    "etcd_ca",
    "etcd_cert",
    "etcd_key",
    "peer_listen",
    "replication_listen",
    "cluster_secret",
    "peer_tls",
    "rebuild_node_after",
];

#[derive(Clone, PartialEq)]
pub struct Config {
    /// The file that this was read from.
    pub path: PathBuf,
    pub cluster: Uuid,
    pub drives: Vec<PathBuf>,
    pub listen: Listen,
    pub access_key: String,
    pub secret_key: String,
    pub admin_token: String,
    pub master_keys: Vec<String>,
    pub region: String,
    pub domains: Vec<String>,
    /// The S3 port's certificate chain, and its key.
    pub tls: Option<(PathBuf, PathBuf)>,
    pub nbd_listen: SocketAddr,
    pub nbd_tls: Option<(PathBuf, PathBuf)>,
    /// The authorities whose certificates let an NBD client in.
    pub nbd_authorities: Option<PathBuf>,
    pub audit_log: Option<PathBuf>,
    pub lifecycle_day: Duration,
    /// The most cores to use.
    pub cores: Option<usize>,
    /// The processors to choose them from.
    pub cpus: Option<Vec<usize>>,
    pub polling: Polling,
    pub log_level: LevelFilter,
    /// Bytes per core, as is the next.
    pub buffer_memory: usize,
    pub request_memory: usize,
    /// Bytes for the whole node.
    pub index_memory: Option<usize>,
    pub rebuild_after: Duration,
    pub scrub_interval: Duration,
    pub connections_max: usize,
    pub idle_timeout: Duration,
    pub request_timeout: Duration,
    pub pid_file: Option<PathBuf>,
    /// A machine that began alone has the cluster's id.
    pub node: Option<Uuid>,
    pub name: String,
    pub rack: Option<String>,
    pub peers: Option<Peers>,
    /// For native clients, and in a cluster for the other nodes.
    pub peer_listen: SocketAddr,
    pub peer_tls: bool,
    pub rebuild_node_after: Duration,
    /// From a flag: it must not outlast the emergency.
    pub restore_without: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Listen {
    pub s3: SocketAddr,
    pub admin: SocketAddr,
}

impl Listen {
    pub fn loopback(port: u16) -> Self {
        let at = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        Self { s3: at(port), admin: at(port + 1) }
    }

    pub fn settings(self) -> [edit::Setting; 2] {
        [("s3_listen", self.s3.to_string().into()), ("admin_listen", self.admin.to_string().into())]
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        Self::parse(path, &text::read(path)?)
    }

    fn parse(path: &Path, text: &str) -> Result<Self> {
        Self::from_table(path, text).with_context(|| path.display().to_string())
    }

    fn from_table(path: &Path, text: &str) -> Result<Self> {
        let table = Table::parse(text, KEYS)?;
        let base = &directory_of(path)?;
        let default = Listen::loopback(S3_PORT);
        let s3 = table.optional("s3_listen", values::address)?.unwrap_or(default.s3);
        let above_s3 = |ports| SocketAddr::new(s3.ip(), s3.port().saturating_add(ports));
        let config = Self {
            path: path.to_owned(),
            cluster: table.required("cluster", values::uuid)?,
            drives: table.required("drives", |value| values::paths(value, base))?,
            listen: Listen {
                s3,
                admin: table.optional("admin_listen", values::address)?.unwrap_or(default.admin),
            },
            access_key: table.required("access_key", values::name)?,
            secret_key: table.required("secret_key", values::secret)?,
            admin_token: table.required("admin_token", values::long_secret)?,
            master_keys: table.required("master_key", values::master_keys)?,
            domains: table
                .optional("s3_domains", values::domains)?
                .unwrap_or_else(|| vec!["localhost".into()]),
            tls: table.path_pair(["s3_tls_cert", "s3_tls_key"], base)?,
            nbd_listen: table.optional("nbd_listen", values::address)?.unwrap_or(above_s3(3)),
            nbd_tls: table.path_pair(["nbd_tls_cert", "nbd_tls_key"], base)?,
            nbd_authorities: table.optional("nbd_tls_ca", |value| values::path(value, base))?,
            audit_log: table.optional("audit_log", |value| values::path(value, base))?,
            lifecycle_day: table
                .optional("lifecycle_day", values::timeout)?
                .unwrap_or(Duration::from_hours(24)),
            region: table.optional("region", values::name)?.unwrap_or_else(|| REGION.into()),
            cores: table.optional("cores", values::count)?,
            cpus: table.optional("cpus", values::cpus)?,
            polling: table.optional("polling", values::polling)?.unwrap_or_default(),
            log_level: table.optional("log_level", values::log_level)?.unwrap_or(LevelFilter::INFO),
            buffer_memory: table
                .optional("buffer_memory", |value| values::size(value, 16 * MIB..=1024 * MIB))?
                .unwrap_or(96 * MIB),
            request_memory: table
                .optional("request_memory", |value| values::size(value, 64 * MIB..=65536 * MIB))?
                .unwrap_or(256 * MIB),
            index_memory: table
                .optional("index_memory", |value| values::size(value, MIB..=(64 << 20) * MIB))?,
            rebuild_after: table
                .optional("rebuild_after", values::interval)?
                .unwrap_or(Duration::from_secs(60)),
            scrub_interval: table
                .optional("scrub_interval", values::interval)?
                .unwrap_or(Duration::from_hours(30 * 24)),
            connections_max: table.optional("connections_max", values::count)?.unwrap_or(16384),
            idle_timeout: table
                .optional("idle_timeout", values::timeout)?
                .unwrap_or(Duration::from_secs(60)),
            request_timeout: table
                .optional("request_timeout", values::timeout)?
                .unwrap_or(Duration::from_secs(30)),
            pid_file: table.optional("pid_file", |value| values::path(value, base))?,
            node: table.optional("node", values::uuid)?,
            name: table.optional("name", values::name)?.unwrap_or_else(|| "node0".into()),
            rack: table.optional("rack", values::name)?,
            peers: peers::read(&table, base)?,
            peer_listen: table.optional("peer_listen", values::address)?.unwrap_or(above_s3(2)),
            peer_tls: table.optional("peer_tls", values::switch)?.unwrap_or(false),
            restore_without: Vec::new(),
            rebuild_node_after: table
                .optional("rebuild_node_after", values::interval)?
                .unwrap_or(Duration::from_secs(600)),
        };
        let addresses = config.addresses();
        for (at, (key, address)) in addresses.iter().enumerate() {
            if let Some((other, _)) = addresses[..at].iter().find(|(_, other)| other == address) {
                bail!("`{key}` is the same as `{other}`: give it another port");
            }
        }
        if config.nbd_authorities.is_some() && config.nbd_tls.is_none() {
            bail!(
                "`nbd_tls_ca` is of no use without TLS: set `nbd_tls_cert` and `nbd_tls_key` too"
            );
        }
        if config.admin_token == config.secret_key {
            bail!(
                "`admin_token` is the same as `secret_key`, which S3's clients hold: give it its own"
            );
        }
        for (key, written) in [("pid_file", &config.pid_file), ("audit_log", &config.audit_log)] {
            let mut kept = config.drives.iter().chain([&config.path]);
            if written.as_ref().is_some_and(|path| kept.any(|other| files::same_file(path, other)))
            {
                bail!("`{key}` would overwrite a drive or this file: give it a path of its own");
            }
        }
        // Writing it replaces whatever has the name, be that a device or a link.
        if let Some(pid_file) = &config.pid_file
            && let Ok(found) = pid_file.symlink_metadata()
            && !(found.is_file() && found.len() <= PID_FILE_BYTES_MAX)
        {
            bail!(
                "`pid_file` would replace {}, which is not a small regular file: give it a path \
                 of its own, or remove the key to write none",
                pid_file.display()
            );
        }
        Ok(config)
    }

    pub fn schedule(&self) -> Schedule {
        let Self { rebuild_after, rebuild_node_after, scrub_interval, .. } = *self;
        Schedule { rebuild_after, rebuild_node_after, scrub_interval }
    }

    pub fn s3_url(&self) -> String {
        url(self.listen.s3).replacen("http", if self.tls.is_some() { "https" } else { "http" }, 1)
    }

    /// Each address that the node listens on, with its key.
    pub fn addresses(&self) -> Vec<(&'static str, SocketAddr)> {
        let mut all = vec![("s3_listen", self.listen.s3), ("admin_listen", self.listen.admin)];
        all.extend([("peer_listen", self.peer_listen), ("nbd_listen", self.nbd_listen)]);
        if let Some(Peers { addresses, .. }) = &self.peers {
            all.extend(
                (addresses.replication != addresses.peer)
                    .then_some(("replication_listen", addresses.replication)),
            );
        }
        all
    }
}

/// A file's keys as they are written, to tell which have been edited.
#[derive(Default)]
pub struct Keys(serde_yaml::Mapping);

impl Keys {
    pub fn load(path: &Path) -> Result<Self> {
        Ok(Self(serde_yaml::from_str(&text::read(path)?)?))
    }

    pub fn changed_since(&self, old: &Self) -> impl Iterator<Item = &'static str> {
        KEYS.iter().copied().filter(|key| self.0.get(key) != old.0.get(key))
    }
}

/// Where a client on this machine reaches a listener.
pub fn url(mut address: SocketAddr) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(match address {
            SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
        });
    }
    format!("http://{address}")
}

/// Absolute, so that a drive's name means the same to a command in another directory.
fn directory_of(config: &Path) -> Result<PathBuf> {
    let mut path = std::path::absolute(config)?;
    path.pop();
    Ok(path)
}

/// The secrets that all nodes of a cluster share.
pub fn random_keys() -> Result<String> {
    let mut lines = format!("access_key: SCREE{}\n", random_text(15)?);
    for (key, length) in [("secret_key", 40), ("admin_token", 40), ("master_key", 52)] {
        lines += &format!("{key}: '{}'\n", random_text(length)?);
    }
    Ok(lines)
}

/// The text of a new node's configuration.
pub fn generate(cluster: Uuid, drives: &[String], listen: Listen, keys: &str) -> String {
    // A JSON string is a YAML string, whatever the path holds.
    let drives: String =
        drives.iter().map(|path| format!("  - {}\n", serde_json::Value::from(&**path))).collect();
    let listen = edit::lines(&listen.settings());
    format!("{HEADING}cluster: {cluster}\ndrives:\n{drives}{listen}{keys}region: {REGION}\n")
}

pub fn random_uuid() -> Result<Uuid> {
    Ok(uuid::Builder::from_random_bytes(random_bytes()?).into_uuid())
}

pub fn random_bytes<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| anyhow!("cannot make a random key: {error}"))?;
    Ok(bytes)
}

/// Five random bits per character, of which there are 64 at most.
pub fn random_text(length: usize) -> Result<String> {
    const ALPHABET: &[u8; 32] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ234567";
    let letter = |byte: &u8| char::from(ALPHABET[usize::from(byte % 32)]);
    Ok(random_bytes::<64>()?[..length].iter().map(letter).collect())
}
