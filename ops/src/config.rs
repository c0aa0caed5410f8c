//! A node's YAML configuration. Every error names the file, the key and the cure.

pub mod drives;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod values;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use uuid::Uuid;

use crate::files;
use table::Table;

pub const S3_PORT: u16 = 9000;
const REGION: &str = "us-east-1";
const MIB: usize = 1 << 20;
const PID_FILE_BYTES_MAX: u64 = 32;

const KEYS: &[&str] = &[
    "cluster",
    "drives",
    "s3_listen",
    "admin_listen",
    "access_key",
    "secret_key",
    "region",
    "cores",
    "buffer_memory",
    "request_memory",
    "index_memory",
    "rebuild_after",
    "scrub_interval",
    "connections_max",
    "idle_timeout",
    "request_timeout",
    "pid_file",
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
    pub region: String,
    /// The most cores to use.
    pub cores: Option<usize>,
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

    fn lines(self) -> String {
        format!("s3_listen: '{}'\nadmin_listen: '{}'\n", self.s3, self.admin)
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
        let config = Self {
            path: path.to_owned(),
            cluster: table.required("cluster", values::uuid)?,
            drives: table.required("drives", |value| values::paths(value, base))?,
            listen: Listen {
                s3: table.optional("s3_listen", values::address)?.unwrap_or(default.s3),
                admin: table.optional("admin_listen", values::address)?.unwrap_or(default.admin),
            },
            access_key: table.required("access_key", values::name)?,
            secret_key: table.required("secret_key", values::secret)?,
            region: table.optional("region", values::name)?.unwrap_or_else(|| REGION.into()),
            cores: table.optional("cores", values::count)?,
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
        };
        if config.listen.s3.port() == config.listen.admin.port()
            && config.listen.s3.ip() == config.listen.admin.ip()
        {
            bail!("`admin_listen` is the same as `s3_listen`: give it another port");
        }
        if let Some(pid_file) = &config.pid_file
            && config
                .drives
                .iter()
                .chain([&config.path])
                .any(|other| files::same_file(pid_file, other))
        {
            bail!("`pid_file` would overwrite a drive or this file: give it a path of its own");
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

    /// Stores `self.listen` in the file, keeping its other lines and its comments.
    pub fn save_listen(&self) -> Result<()> {
        let old = text::read(&self.path)?;
        let kept = old
            .lines()
            .filter(|line| !line.starts_with("s3_listen:") && !line.starts_with("admin_listen:"));
        let new = kept.flat_map(|line| [line, "\n"]).collect::<String>() + &self.listen.lines();
        if !Self::parse(&self.path, &new).is_ok_and(|saved| saved == *self) {
            bail!("{}: change `s3_listen` and `admin_listen` there by hand", self.path.display());
        }
        files::replace(&self.path, &new, files::PRIVATE)
    }
}

/// Absolute, so that a drive's name means the same to a command in another directory.
fn directory_of(config: &Path) -> Result<PathBuf> {
    let mut path = std::path::absolute(config)?;
    path.pop();
    Ok(path)
}

/// The text of a new cluster's configuration, with random keys.
pub fn generate(cluster: Uuid, drives: &[String], listen: Listen) -> Result<String> {
    // A JSON string is a YAML string, whatever the path holds.
    let drives: String =
        drives.iter().map(|path| format!("  - {}\n", serde_json::Value::from(&**path))).collect();
    Ok(format!(
        "# A Scree node. This file holds a secret; relative paths start from its directory.\n\
         cluster: {cluster}\n\
         drives:\n{drives}\
         {}\
         access_key: SCREE{}\n\
         secret_key: '{}'\n\
         region: {REGION}\n",
        listen.lines(),
        random_text(15)?,
        random_text(40)?,
    ))
}

/// Five random bits per character.
fn random_text(length: usize) -> Result<String> {
    const ALPHABET: &[u8; 32] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ234567";
    let mut bytes = vec![0; length];
    getrandom::fill(&mut bytes).map_err(|error| anyhow!("cannot make a random key: {error}"))?;
    Ok(bytes.iter().map(|byte| char::from(ALPHABET[usize::from(byte % 32)])).collect())
}
