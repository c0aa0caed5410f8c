//! Asking the other nodes how they are, so that any node can show the whole cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::{Duration, UNIX_EPOCH};

use futures_util::{StreamExt, stream};
use scree_io::{sleep, wall_clock};
use scree_protocol::{GroupId, Stamp};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::wire::{Query, Reply};
use crate::admin::space::Usages;
use crate::node::router::Router;
use crate::{ChunkCounts, DriveStatus, Work, WorkKind};

const INTERVAL: Duration = Duration::from_millis(500);
/// In a larger cluster the nodes take turns.
const NODES_PER_ROUND: usize = 25;
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    /// Of its map.
    pub version: Stamp,
    /// Its time of day as sent. The receiver takes off its own, which leaves the difference.
    pub clock_ms: i64,
    pub drives: Vec<DriveStatus>,
    pub usages: Usages,
    pub damaged: Vec<Uuid>,
    /// Of the groups that it leads: those that fail to form, and those that have yet to.
    pub stuck: BTreeSet<GroupId>,
    pub pending: BTreeSet<GroupId>,
    pub worked: BTreeMap<WorkKind, u64>,
    /// This and the next two count only from the warden.
    pub work: Vec<Work>,
    pub chunks: ChunkCounts,
    pub checking: bool,
}

pub(crate) fn clock_ms() -> i64 {
    wall_clock().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64)
}

pub(crate) async fn run(router: Rc<Router>) {
    let (board, mut turn) = (router.board(), 0);
    loop {
        sleep(if board.has_started() { INTERVAL } else { INTERVAL / 4 }).await;
        let view = router.view();
        let Some(map) = view.known() else { continue };
        let others =
            Vec::from_iter(map.node_ids().filter(|id| map.node(*id).up && Some(*id) != view.me));
        turn = (turn + NODES_PER_ROUND) % others.len().max(1);
        let mut asked =
            BTreeSet::from_iter(others.iter().copied().cycle().skip(turn).take(NODES_PER_ROUND));
        let wish = board.wish_to_forward();
        asked.extend(map.warden().filter(|warden| wish.is_some() && Some(*warden) != view.me));
        let ask = async |node| {
            let wish = wish.filter(|_| Some(node) == map.warden());
            let query = Query::Report { wish: wish.map(|(_, doubt)| doubt) };
            if let Some(Reply::Report(Some(mut report))) =
                router.peers.query(map, node, query, PATIENCE).await
            {
                report.clock_ms = report.clock_ms.saturating_sub(clock_ms());
                board.note_report(node, *report);
                wish.into_iter().for_each(|(wish, _)| board.note_forwarded(wish));
            }
        };
        stream::iter(asked).for_each_concurrent(None, ask).await;
    }
}
