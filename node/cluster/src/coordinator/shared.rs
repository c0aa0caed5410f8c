//! The coordinator of a cluster. Every node runs it, and etcd puts their changes in one order.

use std::borrow::Cow;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{Either, select};
use scree_io::{Pending, Task, now, random, sleep, timeout, yield_now};
use scree_protocol::{Map, NodeId};

use super::drives::OwnDrives;
use super::keeper::Keeper;
use super::ledger::{Head, Ledger};
use super::membership::Membership;
use super::restore::{self, Poll};
use super::{Round, embedded, millis_since_1970};
use crate::Peering;
use crate::node::router::Router;
use crate::peers::hearing::Hearing;
use crate::peers::{pulse, reports};

const TICK: Duration = Duration::from_millis(100);
/// The head is read this often, since a watch does not tell that etcd has been set back.
const READ_INTERVAL_MIN: Duration = Duration::from_secs(2);
const VETTING_PATIENCE: Duration = Duration::from_secs(1);
const READ_INTERVAL_PER_NODE: Duration = Duration::from_millis(10);

pub(super) async fn run(router: Rc<Router>, peering: Peering) {
    let (keeper, bays) = (Rc::new(Keeper::new(router.clone())), router.board().open_bays());
    let own = loop {
        let found = match embedded::read_copies(&router, &router.board().open_bays())
            .await
            .map(|copies| copies.newest)
        {
            Ok(Some(map)) if !map.shared => embedded::hand_over(&router).await.map(Some),
            found => found,
        };
        match found {
            Ok(own) => break own,
            Err(problem) => embedded::give_up(&router, problem).await,
        }
    };
    router.board().note_map_problem(None);
    keeper.adopt(own).await;
    let _tasks = [
        Task::spawn(keeper.clone().follow_drives(bays)),
        Task::spawn(keeper.clone().follow_peers()),
        Task::spawn(pulse::run(router.clone())),
        Task::spawn(reports::run(router.clone())),
    ];
    let mut coordinator = Coordinator {
        ledger: Ledger::new(peering.etcd, router.node.cluster()),
        membership: Membership::new(peering.addresses),
        router: &router,
        keeper: &keeper,
        round: Round::default(),
        drives: OwnDrives::default(),
        watch: None,
        read_due: now(),
        behind_since: None,
        vetting: Vetting::Due,
        write_failed: false,
    };
    while !router.board().is_stopping() {
        if let Err(problem) = coordinator.turn().await {
            router.board().note_etcd(Some(problem));
            coordinator.membership.note_etcd_lost();
            coordinator.vetting = Vetting::Due;
            (coordinator.round, coordinator.read_due) = (Round::default(), now());
            router.inbox.turn_away();
            sleep(TICK).await;
        }
    }
}

/// Whenever a node has been out of touch with etcd, that may have been set back to this node's map
/// while others have a later one.
#[derive(Clone, Copy)]
enum Vetting {
    Due,
    Since(Instant),
    Done,
}

struct Coordinator<'a> {
    router: &'a Router,
    keeper: &'a Keeper,
    ledger: Ledger,
    round: Round,
    membership: Membership,
    drives: OwnDrives,
    watch: Option<Pending<()>>,
    read_due: Instant,
    /// Since when etcd has lacked the node's map.
    behind_since: Option<Instant>,
    vetting: Vetting,
    /// An etcd that is out of space still answers reads.
    write_failed: bool,
}

impl Coordinator<'_> {
    async fn turn(&mut self) -> Result<(), String> {
        let is_current = |map: &Arc<Map>| {
            now() < self.read_due && self.ledger.head.is_some_and(|head| head.names(map))
        };
        let Some(map) = self.router.known_map().ok().filter(is_current) else {
            return self.catch_up().await;
        };
        let (router, hearing) = (self.router, self.router.board().hearing());
        // Either etcd has that map too, or it has been set back and must not be built on.
        if hearing.ahead_of(map.version).is_some() {
            self.read_due = self.read_due.min(now() + TICK);
            self.wait().await;
            return Ok(());
        }
        if !self.vet(&map, &hearing) {
            return self.stand_by(&map).await;
        }
        if self.write_failed {
            return self
                .write(Some(&map), restore::successor(Map::clone(&map), true))
                .await
                .map(drop);
        }
        router.board().note_etcd(None);
        self.round.fill(&router.inbox);
        let bays = router.board().open_bays();
        let changed = self.round.decide(&map, |map| {
            if let Some(me) = self.membership.observe(router, map, &hearing, &bays) {
                self.drives.observe(router, map, me, &bays);
            }
        });
        let Some(next) = changed.filter(|_| !router.board().is_stopping()) else {
            self.round.answer(&router.inbox);
            self.wait().await;
            return Ok(());
        };
        if self.write(Some(&map), restore::successor(next, true)).await? {
            self.round.answer(&router.inbox);
        }
        Ok(())
    }

    /// `None` while it has yet to watch any of the others.
    fn me(&self, map: &Map, hearing: &Hearing) -> Option<NodeId> {
        let me = map.node_with(self.router.node.uuid())?;
        (!hearing.0.is_empty() || map.node_ids().all(|node| node == me)).then_some(me)
    }

    fn vet(&mut self, map: &Map, hearing: &Hearing) -> bool {
        self.vetting = match (self.vetting, self.me(map, hearing)) {
            (Vetting::Due, _) => Vetting::Since(now()),
            (Vetting::Since(since), Some(me)) if (Poll { map, hearing, since }).vets(me) => {
                Vetting::Done
            }
            (vetting, _) => vetting,
        };
        matches!(self.vetting, Vetting::Done)
    }

    /// Changes nothing but what the node needs in order to be heard.
    async fn stand_by(&mut self, map: &Map) -> Result<(), String> {
        let (router, mut entered) = (self.router, Cow::Borrowed(map));
        if let Err(reason) =
            self.membership.register(router, &mut entered, &router.board().open_bays())
        {
            router.board().refuse_to_run(reason);
        }
        if let Cow::Owned(mut entered) = entered {
            entered.note_changes(map, millis_since_1970());
            return self.write(Some(map), restore::successor(entered, false)).await.map(drop);
        }
        if matches!(self.vetting, Vetting::Since(since) if now() - since > VETTING_PATIENCE) {
            router.board().note_etcd(Some(
                "etcd's map may be an old one: waiting to hear from most of the nodes".into(),
            ));
            router.inbox.turn_away();
        }
        self.wait().await;
        Ok(())
    }

    async fn write(&mut self, parent: Option<&Map>, map: Map) -> Result<bool, String> {
        let began = now();
        let written = self.ledger.write(parent, &map).await;
        self.write_failed = written.is_err();
        let written = written?;
        self.watch = None;
        if written {
            self.keeper.adopt(Some(map)).await;
        } else {
            // So that the nearest node does not always win.
            sleep((now() - began) * (random() % 8) as u32 / 8).await;
            self.read_due = now();
        }
        Ok(written)
    }

    async fn wait(&mut self) {
        let watch = self.watch.get_or_insert_with(|| self.ledger.watch());
        let news = pin!(self.router.inbox.news.notified());
        if let Ok(Either::Left((outcome, _))) = timeout(TICK, select(watch, news)).await {
            (self.watch, self.read_due) = (None, now());
            if outcome.is_err() {
                self.vetting = Vetting::Due;
                sleep(TICK).await;
            }
        }
        // Proposals come in bursts, and share one transaction.
        yield_now().await;
    }

    /// Brings the node up to etcd, or etcd up to the node.
    async fn catch_up(&mut self) -> Result<(), String> {
        // Taken first: a map that a peer brings meanwhile may be later than the head.
        let own = self.router.known_map().ok();
        let last_tag = self.ledger.head.map(|head| head.tag);
        let head = self.ledger.read_head().await?;
        if last_tag != head.map(|head| head.tag) {
            self.watch = None;
        }
        if now() > self.read_due + VETTING_PATIENCE {
            self.vetting = Vetting::Due;
        }
        let nodes = own.as_ref().map_or(0, |own| own.nodes.len() as u32);
        self.read_due = now() + READ_INTERVAL_MIN.max(READ_INTERVAL_PER_NODE * nodes);
        match (head, own.as_deref()) {
            (Some(head), Some(own)) if head.names(own) => {}
            (Some(head), own) if own.is_none_or(|own| own.version < head.version) => {
                match self.ledger.fetch(head, own).await? {
                    Some(map) => self.keeper.adopt(Some(map)).await,
                    None if self
                        .ledger
                        .read_head()
                        .await?
                        .is_some_and(|now| now.tag == head.tag) =>
                    {
                        return Err("a part of the map is missing from etcd".into());
                    }
                    None => {}
                }
            }
            (_, Some(own)) => return self.restore(own).await,
            (_, None) => {
                return Err(
                    "neither etcd nor this node's drives have the map: start the other nodes"
                        .into(),
                );
            }
        }
        self.behind_since = None;
        Ok(())
    }

    /// etcd's map, if the others go by it and it was set back to before this node, which has no
    /// drives yet, had joined. They would never ask it for its later one.
    async fn map_that_forgot_us(
        &self,
        own: &Map,
        hearing: &Hearing,
    ) -> Result<Option<Map>, String> {
        let is_new =
            self.me(own, hearing).is_some_and(|me| own.drives.iter().all(|drive| drive.node != me));
        let is_in_use = |head: &Head| {
            hearing
                .up(own)
                .filter_map(|node| hearing.beat(node))
                .any(|beat| beat.has_etcd && beat.version == head.version)
        };
        let Some(head) = self.ledger.head.filter(|head| is_new && is_in_use(head)) else {
            return Ok(None);
        };
        Ok(self
            .ledger
            .fetch(head, None)
            .await?
            .filter(|map| map.node_with(self.router.node.uuid()).is_none()))
    }

    async fn restore(&mut self, own: &Map) -> Result<(), String> {
        let since = *self.behind_since.get_or_insert(now());
        let hearing = self.router.board().hearing();
        if let Some(theirs) = self.map_that_forgot_us(own, &hearing).await? {
            // Above this node's own map, so that it takes it, and then joins anew.
            let raised = Map { version: own.version, ..theirs.clone() };
            return self.write(Some(&theirs), restore::successor(raised, false)).await.map(drop);
        }
        let verdict = match self.me(own, &hearing) {
            Some(_) => Poll { map: own, hearing: &hearing, since }
                .allows_restore(&self.router.settings().restore_without),
            None => Err(Vec::new()),
        };
        if let Err(missing) = verdict {
            let names = Vec::from_iter(missing.iter().take(8).map(|node| &*own.node(*node).name));
            let whom = if names.is_empty() { "the other nodes".into() } else { names.join(", ") };
            return Err(match own.version.epoch.0 {
                0 => format!("the cluster begins after hearing from {whom}"),
                _ => format!(
                    "etcd lacks the latest map: it will be restored after hearing from {whom}"
                ),
            });
        }
        if self.write(None, restore::restored(own, self.ledger.head)).await? {
            tracing::info!("etcd has been given the map from the drives");
            self.behind_since = None;
        }
        Ok(())
    }
}
