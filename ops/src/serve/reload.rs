//! Taking up a changed configuration while the node runs.

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Result;
use scree_cluster::Node;
use scree_s3::Limits;
use tokio::signal::unix::Signal;
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tracing::{error, info, warn};

use crate::config::{Config, Keys};
use crate::logging;

/// Those that take effect without a restart.
const LIVE_KEYS: [&str; 8] = [
    "log_level",
    "admin_token",
    "rebuild_after",
    "rebuild_node_after",
    "scrub_interval",
    "connections_max",
    "idle_timeout",
    "request_timeout",
];

/// The settings that a reload can change, as they are now.
pub struct Live {
    pub admin_token: watch::Sender<String>,
    pub limits: watch::Sender<Limits>,
    pub last_reload_succeeded: AtomicBool,
}

fn limits(config: &Config) -> Limits {
    let Config { idle_timeout, request_timeout, connections_max, .. } = *config;
    Limits { idle_timeout, request_timeout, connections_max }
}

impl Live {
    pub fn new(config: &Config) -> Self {
        Self {
            admin_token: watch::Sender::new(config.admin_token.clone()),
            limits: watch::Sender::new(limits(config)),
            last_reload_succeeded: true.into(),
        }
    }

    pub async fn follow(&self, mut hangups: Signal, path: PathBuf, node: &Node) -> Infallible {
        let at_start = Keys::load(&path).unwrap_or_default();
        while hangups.recv().await.is_some() {
            let outcome = self.reload(path.clone(), &at_start, node).await;
            self.last_reload_succeeded.store(outcome.is_ok(), Relaxed);
            match outcome {
                Ok(pending) if pending.is_empty() => info!("reloaded {}", path.display()),
                Ok(pending) => warn!(
                    "reloaded {}, but a change of `{}` takes a restart",
                    path.display(),
                    pending.join("`, `")
                ),
                Err(error) => error!("keeping the old settings: {error:#}"),
            }
        }
        std::future::pending().await
    }

    /// Gives the changed keys that have not taken effect.
    async fn reload(&self, path: PathBuf, at_start: &Keys, node: &Node) -> Result<Vec<&str>> {
        let read = move || anyhow::Ok((Config::load(&path)?, Keys::load(&path)?));
        let (config, keys) = spawn_blocking(read).await??;
        super::check(&config).await?;
        logging::set_level(config.log_level);
        self.admin_token.send_replace(config.admin_token.clone());
        self.limits.send_replace(limits(&config));
        node.reschedule(config.schedule());

        // The node edits the list of drives itself.
        let known = Vec::from_iter(node.drives().iter().map(|drive| PathBuf::from(drive.name())));
        let has_new_drive = config.drives.iter().any(|drive| !known.contains(drive));
        let is_pending =
            |key: &&str| !LIVE_KEYS.contains(key) && (*key != "drives" || has_new_drive);
        Ok(keys.changed_since(at_start).filter(is_pending).collect())
    }
}
