//! A node's own copy of a shared map. The node acts on a map only once a drive has it, so that
//! whatever has been done under a map, the drives can restore.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{join_all, select_all};
use scree_io::{Task, sleep, timeout};
use scree_protocol::{Map, MapView, Stamp};
use tokio::sync::Mutex;

use super::drives::routes;
use super::embedded::read_copies;
use super::{RETRY, copy};
use crate::call::Call;
use crate::node::board::OpenBay;
use crate::node::router::{Router, View};
use crate::peers::wire::{Query, Reply};

/// After this, one drive that has the map is enough.
const SAVE_WAIT: Duration = Duration::from_secs(1);
/// A later map usually comes from etcd within this time.
const GOSSIP_INTERVAL: Duration = Duration::from_millis(150);
const FETCH_PATIENCE: Duration = Duration::from_secs(10);

pub(super) struct Keeper {
    router: Rc<Router>,
    copies: Mutex<BTreeMap<OpenBay, Saved>>,
}

#[derive(Default)]
struct Saved {
    /// The last version that the drive was given.
    version: Option<Stamp>,
    /// Says whether it has stored it. A drive is given one map at a time.
    saving: Option<Task<bool>>,
}

impl Saved {
    async fn finish(&mut self) -> bool {
        let Some(saving) = &mut self.saving else { return false };
        let stored = saving.await;
        self.saving = None;
        stored
    }
}

impl Keeper {
    pub fn new(router: Rc<Router>) -> Self {
        Self { router, copies: Mutex::default() }
    }

    /// Takes `offered` if it is later than the node's map, and brings the drives up to date.
    pub async fn adopt(&self, offered: Option<Map>) {
        let (router, copies) = (&self.router, &mut *self.copies.lock().await);
        let (bays, old) = (router.board().open_bays(), router.view());
        let maps = offered.map(Arc::new).into_iter().chain(old.known().cloned());
        let Some(map) = maps.max_by_key(|map| map.version) else { return };
        copies.retain(|open, _| bays.contains(open));
        bays.iter().for_each(|open| _ = copies.entry(*open).or_default());
        self.save(&map, copies).await;
        let addresses = router.settings().peering.as_ref().map(|peering| peering.addresses);
        let me =
            map.node_with(router.node.uuid()).filter(|me| map.node(*me).addresses == addresses);
        let routes = routes(&map, me, &bays);
        if old.known().is_none_or(|old| old.version != map.version) || old.bays != routes {
            router.board().note_map_problem(None);
            router.publish(View::new(MapView::Known(map), routes, me)).await;
            router.inbox.wake();
        }
    }

    async fn save(&self, map: &Map, copies: &mut BTreeMap<OpenBay, Saved>) {
        let (stamp, again, mut bytes) = (map.version, self.router.inbox.save_again.take(), None);
        let mut begun = Vec::new();
        for (open, saved) in copies {
            saved.finish().now_or_never();
            if saved.saving.is_none() && (again || saved.version != Some(stamp)) {
                let (router, bay) = (self.router.clone(), open.bay);
                let call = Call::SaveMap {
                    stamp,
                    map: bytes.get_or_insert_with(|| copy::encode(map)).clone(),
                };
                let saving = Task::spawn(async move { router.call_bay(bay, call).await.is_ok() });
                *saved = Saved { version: Some(stamp), saving: Some(saving) };
                begun.push(Box::pin(saved.finish()));
            }
        }
        while !begun.is_empty() {
            let stored;
            (stored, _, begun) = select_all(begun).await;
            if stored {
                let _ = timeout(SAVE_WAIT, join_all(begun)).await;
                return;
            }
        }
    }

    /// Follows the drives as they come and go. One that comes late may have the latest map.
    pub async fn follow_drives(self: Rc<Self>, mut seen: Vec<OpenBay>) {
        loop {
            let _ = timeout(RETRY, self.router.inbox.drive_news.notified()).await;
            self.adopt(None).await;
            let bays = self.router.board().open_bays();
            let new = Vec::from_iter(bays.iter().copied().filter(|open| !seen.contains(open)));
            if let Ok(copies) = read_copies(&self.router, &new).await {
                self.adopt(copies.newest.filter(|map| map.shared)).await;
            }
            seen = bays;
        }
    }

    /// Takes a later map from a peer when etcd does not deliver it. Every map that a node has
    /// was once etcd's latest.
    pub async fn follow_peers(self: Rc<Self>) {
        let router = &self.router;
        loop {
            let hearing = router.board().hearing();
            sleep(GOSSIP_INTERVAL).await;
            if let Ok(own) = router.known_map()
                && let Some(peer) = hearing.ahead_of(own.version)
                && let Some(Reply::Map(Some(bytes))) =
                    router.peers.query(&own, peer, Query::Map, FETCH_PATIENCE).await
            {
                self.adopt(copy::decode(&bytes).ok()).await;
            }
        }
    }
}
