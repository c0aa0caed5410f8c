//! What each node does for the logs whose groups it leads, so that no client has to stay for it.
//!
//! All its changes are conditional, so two keepers at one log do no harm.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use scree_io::{now, sleep, wall_clock};
use scree_records::{Client, ListQuery, Listed, Scope};

use crate::append::Queues;
use crate::catalogue::heads;
use crate::contents::millis_of;
use crate::head::{HEAD, Head, Label};
use crate::{Error, Log, Result, Retention};

const PAGE: usize = 1000;
const LOGS_AT_ONCE: usize = 2;
/// Between rounds it rests this many times as long as listing the heads took, within these bounds.
const REST_FACTOR: u32 = 100;
const REST_MIN: Duration = Duration::from_secs(1);
const REST_MAX: Duration = Duration::from_secs(30);
const RETRY_MS: u64 = 10_000;

/// A tail is sealed once it reaches either size.
#[derive(Clone, Copy)]
pub struct Keeper {
    pub seal_records_min: u64,
    pub seal_bytes_min: u64,
}

impl Default for Keeper {
    fn default() -> Self {
        Self { seal_records_min: 1024, seal_bytes_min: 1 << 20 }
    }
}

/// Spares a log from being looked at again.
#[derive(Clone)]
struct Respite {
    /// By the wall clock, which may be set back.
    during_ms: std::ops::Range<u64>,
    /// As long as these are its tail and label. `None` after a failure.
    state: Option<(u64, Label)>,
}

impl Keeper {
    pub async fn run(self, client: Client) -> Infallible {
        let (mut respites, mut listing) = (BTreeMap::new(), Duration::ZERO);
        loop {
            sleep((listing * REST_FACTOR).clamp(REST_MIN, REST_MAX)).await;
            listing = self.round(&client, &mut respites).await.unwrap_or_default();
        }
    }

    /// Gives the time that went on listing.
    async fn round(
        &self,
        client: &Client,
        respites: &mut BTreeMap<Bytes, Respite>,
    ) -> Result<Duration> {
        let (mut former, mut after, mut listing) = (std::mem::take(respites), None, Duration::ZERO);
        loop {
            let (scope, began) =
                (Scope::Prefix { prefix: Bytes::new(), delimiter: Bytes::new() }, now());
            let page = client
                .list_at_home(ListQuery { family: HEAD.family, scope, after, limit: PAGE })
                .await?;
            (listing, after) = (listing + (now() - began), page.items.last().map(Listed::after));
            let now_ms = millis_of(wall_clock());
            let mut due = Vec::new();
            for (locator, head) in heads(page.items) {
                // Its own clients are told if it cannot be read.
                let Some(head) = head.ok().filter(|head| self.may_have_work(head)) else {
                    continue;
                };
                let holds = |Respite { during_ms, state }: &Respite| {
                    during_ms.contains(&now_ms)
                        && state
                            .as_ref()
                            .is_none_or(|(tail, label)| *tail == head.tail && *label == head.label)
                };
                match former.remove(&locator).filter(holds) {
                    Some(respite) => drop(respites.insert(locator, respite)),
                    None => due.push((
                        Log::with_head(client.clone(), Queues::default(), locator, &head),
                        head,
                    )),
                }
            }
            let visit = async |(log, head): (Log, Head)| {
                let (until_ms, state) = match self.tend(&log, &head).await {
                    Ok(until_ms) => (until_ms, Some((head.tail, head.label))),
                    Err(error) => {
                        if !matches!(error, Error::Absent) {
                            tracing::debug!("a log's upkeep has to wait: {error}");
                        }
                        (now_ms + RETRY_MS, None)
                    }
                };
                (log.handle.locator, Respite { during_ms: now_ms..until_ms, state })
            };
            let visits = stream::iter(due).map(visit).buffer_unordered(LOGS_AT_ONCE);
            respites.extend(visits.collect::<Vec<_>>().await);
            if !page.more {
                return Ok(listing);
            }
        }
    }

    fn may_have_work(&self, Head { tail, bytes, label, .. }: &Head) -> bool {
        label.deleted
            || label.untidy
            || label.retention != Retention::default() && label.first < *tail
            || self.is_ripe(label.sealed, (*tail, *bytes))
    }

    /// Gives the time before which the log needs nothing more, unless it changes.
    async fn tend(&self, log: &Log, head: &Head) -> Result<u64> {
        if head.label.deleted {
            return log.remove(&head.label).await.map(|()| 0);
        }
        let (mut head, mut until_ms) = (head.clone(), u64::MAX);
        if head.label.retention != Retention::default() {
            let (cut, retention) =
                (log.cut(&head, head.label.retention).await?, head.label.retention);
            until_ms = cut.due_ms;
            let trim = |label: &mut Label| {
                // A retention that has been widened since must not be applied.
                if cut.first > label.first && label.retention == retention {
                    (label.first, label.untidy) = (cut.first, true);
                }
            };
            head = log.set_label(trim).await?;
        }
        let tidied = if head.label.untidy { log.tidy(&head).await } else { Ok(()) };
        if self.is_ripe(head.label.sealed, (head.tail, head.bytes)) {
            until_ms = 0;
            log.seal(&head, self).await?;
        }
        tidied.map(|()| until_ms)
    }
}
