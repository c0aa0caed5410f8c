//! The keys that make a node one of several.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use scree_cluster::Addresses;

use super::table::Table;
use super::values;

/// They mean nothing without `etcd`.
const DEPENDENT_KEYS: [&str; 5] =
    ["replication_listen", "cluster_secret", "etcd_ca", "etcd_cert", "etcd_key"];

#[derive(Clone, PartialEq)]
pub struct Peers {
    pub addresses: Addresses,
    pub secret: String,
    pub etcd: EtcdAccess,
}

#[derive(Clone, PartialEq)]
pub struct EtcdAccess {
    pub endpoints: Vec<String>,
    pub authority: Option<PathBuf>,
    /// A client certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

/// `None` for a single machine.
pub(super) fn read(table: &Table, base: &Path) -> Result<Option<Peers>> {
    let Some(endpoints) = table.optional("etcd", values::urls)? else {
        return match DEPENDENT_KEYS.into_iter().find(|key| table.has(key)) {
            Some(key) => bail!("`{key}` is for a cluster: set `etcd` too, or remove it"),
            None => Ok(None),
        };
    };
    let identity = table.path_pair(["etcd_cert", "etcd_key"], base)?;
    let authority = table.optional("etcd_ca", |value| values::path(value, base))?;
    let secure = endpoints.iter().filter(|url| url.starts_with("https://")).count();
    if authority.is_some() || identity.is_some() {
        ensure!(
            secure == endpoints.len(),
            "`etcd` must have only https:// URLs if certificates are set"
        );
    }
    ensure!(
        secure == 0 || authority.is_some(),
        "`etcd_ca` is missing: set it to the PEM file of the authority that signed etcd's certificate"
    );
    let peer = table.required("peer_listen", values::reachable_address)?;
    let replication = table.optional("replication_listen", values::reachable_address)?;
    Ok(Some(Peers {
        addresses: Addresses { peer, replication: replication.unwrap_or(peer) },
        secret: table.required("cluster_secret", values::long_secret)?,
        etcd: EtcdAccess { endpoints, authority, identity },
    }))
}
