//! What each node does for the logs whose groups it leads, so that no client has to stay for it.
//!
//! All its changes are conditional, so two keepers at one log do no harm.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use scree_io::{now, random, sleep, wall_clock};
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
/// The others wait for the next round.
const SEALS_PER_ROUND_MAX: usize = 2000;
/// A pool that is full or down would fail its other logs as slowly.
const FAILURES_PER_POOL_MAX: usize = 3;

/// A tail is sealed once it reaches either size, and packed once the log is idle.
#[derive(Clone, Copy)]
pub struct Keeper {
    pub seal_records_min: u64,
    pub seal_bytes_min: u64,
    pub idle: Duration,
}

impl Default for Keeper {
    fn default() -> Self {
        Self { seal_records_min: 1024, seal_bytes_min: 1 << 20, idle: Duration::from_secs(60) }
    }
}

/// Spares a log from being looked at again.
struct Respite {
    /// By the wall clock, which may be set back.
    during_ms: Range<u64>,
    /// As long as these are its tail and label. `None` after a failure.
    state: Option<(u64, Label)>,
}

/// By locator.
type Respites = BTreeMap<Bytes, Respite>;

/// The logs to seal: the ripe before the idle, and otherwise by lot, so that none waits for good.
type Agenda = BTreeMap<(bool, u64), Log>;

fn now_ms() -> u64 {
    millis_of(wall_clock())
}

impl Respite {
    fn after(error: Error) -> Self {
        tracing::debug!("a log's upkeep has to wait: {error}");
        Self { during_ms: now_ms()..now_ms() + RETRY_MS, state: None }
    }

    fn holds(&self, head: &Head) -> bool {
        let is_unchanged =
            |(tail, label): &(u64, Label)| *tail == head.tail && *label == head.label;
        self.during_ms.contains(&now_ms()) && self.state.as_ref().is_none_or(is_unchanged)
    }
}

impl Keeper {
    pub async fn run(self, client: Client) -> Infallible {
        let (mut respites, mut listing) = (Respites::new(), Duration::ZERO);
        loop {
            sleep((listing * REST_FACTOR).clamp(REST_MIN, REST_MAX)).await;
            // Giving up comes first: it makes the room that sealing may need.
            let mut agenda = Agenda::new();
            listing = self.trim_all(&client, &mut respites, &mut agenda).await.unwrap_or_default();
            self.seal_all(agenda, &mut respites).await;
        }
    }

    /// Gives the time that went on listing.
    async fn trim_all(
        &self,
        client: &Client,
        respites: &mut Respites,
        agenda: &mut Agenda,
    ) -> Result<Duration> {
        let (mut former, mut after, mut listing) = (std::mem::take(respites), None, Duration::ZERO);
        loop {
            let (scope, began) =
                (Scope::Prefix { prefix: Bytes::new(), delimiter: Bytes::new() }, now());
            let page = client
                .list_at_home(ListQuery { family: HEAD.family, scope, after, limit: PAGE })
                .await?;
            (listing, after) = (listing + (now() - began), page.items.last().map(Listed::after));
            let mut due = Vec::new();
            for (locator, head) in heads(page.items) {
                // Its own clients are told if it cannot be read.
                let Ok(head) = head else { continue };
                let (mut trims, mut seals) =
                    (may_need_trimming(&head), self.should_seal(&head) && !head.label.deleted);
                if let Some(respite) = former.remove(&locator).filter(|it| it.holds(&head)) {
                    (trims, seals) = (false, seals && respite.state.is_some());
                    respites.insert(locator.clone(), respite);
                }
                let log =
                    || Log::with_head(client.clone(), Queues::default(), locator.clone(), &head);
                let is_idle = !self.is_ripe(head.label.sealed, (head.tail, head.bytes));
                agenda.extend(seals.then(|| ((is_idle, random()), log())));
                if agenda.len() > SEALS_PER_ROUND_MAX {
                    agenda.pop_last();
                }
                due.extend(trims.then(|| (log(), head.clone())));
            }
            let visit = async |(log, head): (Log, Head)| {
                let (began_ms, outcome) = (now_ms(), log.keep_trimmed(&head).await);
                let state = Some((head.tail, head.label));
                (
                    log.handle.locator,
                    outcome.map_or_else(Respite::after, |due_ms| Respite {
                        during_ms: began_ms..due_ms,
                        state,
                    }),
                )
            };
            let visits = stream::iter(due).map(visit).buffer_unordered(LOGS_AT_ONCE);
            respites.extend(visits.collect::<Vec<_>>().await);
            if !page.more {
                return Ok(listing);
            }
        }
    }

    async fn seal_all(&self, agenda: Agenda, respites: &mut Respites) {
        let failures = RefCell::new(BTreeMap::<_, usize>::new());
        let visit = async |log: Log| {
            if failures.borrow().get(&log.handle.pool) >= Some(&FAILURES_PER_POOL_MAX) {
                return None;
            }
            let sealing = async { log.seal(&log.head().await?, self).await };
            let error = sealing.await.err()?;
            *failures.borrow_mut().entry(log.handle.pool).or_default() +=
                usize::from(matches!(error, Error::Records(_)));
            Some((log.handle.locator, Respite::after(error)))
        };
        let visits = stream::iter(agenda.into_values()).map(visit).buffer_unordered(LOGS_AT_ONCE);
        respites.extend(visits.collect::<Vec<_>>().await.into_iter().flatten());
    }
}

fn may_need_trimming(Head { tail, label, .. }: &Head) -> bool {
    label.deleted || label.untidy || label.retention != Retention::default() && label.first < *tail
}

impl Log {
    /// Gives the time before which the log needs no more of this, unless it changes.
    async fn keep_trimmed(&self, head: &Head) -> Result<u64> {
        let (Label { deleted, retention, .. }, mut head) = (head.label.clone(), head.clone());
        let mut due_ms = u64::MAX;
        if deleted {
            return self.remove(&head.label).await.map(|()| 0);
        } else if retention != Retention::default() {
            let cut = self.cut(&head, retention).await?;
            let trim = |label: &mut Label| {
                // A retention that has been widened since must not be applied.
                if cut.first > label.first && label.retention == retention {
                    (label.first, label.untidy) = (cut.first, true);
                }
            };
            (head, due_ms) = (self.set_label(trim).await?, cut.due_ms);
        }
        if head.label.untidy {
            self.tidy(&head).await?;
        }
        Ok(due_ms)
    }
}
