//! What a node tells systemd: that it is ready, how it is, and that its cores are alive.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use scree_cluster::Node;
use scree_io::Flag;
use sd_notify::NotifyState;
use tokio::time::sleep;
use tracing::{error, info};

use super::Vitals;
use crate::report::{plain, sentence};

/// A node that waits for drives or peers has started all the same: a restart would not help it.
const READY_AFTER_MAX: Duration = Duration::from_secs(20);
const POLL_WHILE_STARTING: Duration = Duration::from_millis(50);
const POLL: Duration = Duration::from_secs(1);

/// Does nothing outside systemd. If systemd does not listen, it is not waiting either.
pub fn tell(states: &[NotifyState]) {
    let _ = sd_notify::notify(states);
}

pub async fn report(node: &Node, started: &Flag) -> Infallible {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return std::future::pending().await;
    }
    let (began, mut is_ready, mut told) = (Instant::now(), false, String::new());
    loop {
        let status = node.status();
        let text = plain(&sentence(&status));
        if text != told {
            tell(&[NotifyState::Status(&text)]);
            told = text;
        }
        if !is_ready && (started.is_raised() && status.ready || began.elapsed() > READY_AFTER_MAX) {
            tell(&[NotifyState::Ready]);
            is_ready = true;
        }
        sleep(if is_ready { POLL } else { POLL_WHILE_STARTING }).await;
    }
}

/// Feeds the watchdog only if every core has made progress since it was last fed.
pub async fn feed_watchdog(vitals: &Vitals) -> Infallible {
    let Some(limit) = sd_notify::watchdog_enabled() else { return std::future::pending().await };
    let (mut fed, mut has_complained) = (Instant::now(), false);
    loop {
        sleep((limit / 8).min(POLL)).await;
        match vitals.read().iter().position(|core| core.at < fed) {
            None => {
                fed = Instant::now();
                tell(&[NotifyState::Watchdog]);
                if std::mem::take(&mut has_complained) {
                    info!("every core makes progress again");
                }
            }
            Some(core) if fed.elapsed() > limit / 2 && !has_complained => {
                error!("core {core} makes no progress; systemd will restart the node");
                has_complained = true;
            }
            Some(_) => {}
        }
    }
}
