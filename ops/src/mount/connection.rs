//! A mount's way to its cluster, which need not be there when it starts.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use scree_fs::{FileSystem, Tuning};
use scree_net::token::Right;
use scree_records::{Client, Deferred, Remote as Nodes, Unreached};

use crate::access::Credentials;
use crate::remote::Remote;

/// For a mount that may be able to start offline.
const PATIENCE: Duration = Duration::from_secs(3);

pub enum Access {
    Given(Credentials),
    /// It asks the admin port for a token in this namespace.
    Asked(Box<Remote>, String),
}

pub struct Connection {
    pub client: Client,
    pub may_write: bool,
    /// Why the file system cannot be had now. The client is then cut off.
    pub trouble: Option<anyhow::Error>,
}

async fn connect(access: Arc<Access>) -> Result<Nodes> {
    let find = move || {
        let credentials = match &*access {
            Access::Given(credentials) => credentials.clone(),
            Access::Asked(node, namespace) => {
                Credentials::find(node, Some(namespace.clone()), None)?
            }
        };
        anyhow::Ok((Nodes::resolve(&credentials.nodes)?, credentials.holder()?))
    };
    let (nodes, holder) = tokio::task::spawn_blocking(find).await??;
    Ok(Nodes::reach_at(nodes, holder).await?)
}

impl Connection {
    pub async fn open(
        access: Access,
        name: &str,
        memory_bytes: usize,
        has_cache: bool,
    ) -> Result<Self> {
        let may_write = match &access {
            Access::Given(it) => it.holder().and(it.claims())?.rights.contains(&Right::Write),
            Access::Asked(..) => true,
        };
        let (access, transport) = (Arc::new(access), Rc::new(Deferred::default()));
        let client = Client::new(transport.clone(), memory_bytes);
        // Only once it is mounted does it wait for as long as the cluster is away.
        let first = async {
            transport.set(connect(access.clone()).await?);
            FileSystem::named(client.clone(), name, Tuning::default())?.info().await?;
            anyhow::Ok(())
        };
        let outcome =
            scree_io::timeout(if has_cache { PATIENCE } else { Duration::MAX }, first).await;
        let trouble = outcome.unwrap_or_else(|_| Err(anyhow!("the cluster does not answer"))).err();
        client.set_cut_off(trouble.is_some());
        scree_io::spawn(transport.connect(async move || {
            connect(access.clone()).await.map_err(|error| match error.downcast_ref() {
                Some(Unreached::Denied(denial)) => Some(*denial),
                _ => None,
            })
        }));
        Ok(Self { client, may_write, trouble })
    }
}
