//! Reading beside the primary: for a caller that trusts no one node, or does not need the latest.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::{LocalBoxFuture, join, join_all};
use futures_util::stream::FuturesUnordered;
use scree_io::timeout;
use scree_protocol::{
    DriveId, Fault, Map, MapView, Request, Response, Transport, WhichCopy, key, stripe,
};

use crate::{
    CHUNK_BYTES, ChunkRun, Client, Error, Hold, Name, Pledge, Record, Since, Stamp, Witness,
};

/// A backup that takes longer counts as out of reach.
const BACKUP_PATIENCE: Duration = Duration::from_secs(1);

/// What a reader asks of the primary beside the record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extra {
    Nothing,
    /// On the runs of its record. Those of the others can be read while they are listed.
    Hold,
    /// It counts only if all copies that answer are the same.
    Pledge,
}

#[derive(Default)]
pub struct Extras {
    pub hold: Hold,
    pub pledge: Option<Pledge>,
}

fn describe(map: &Map, drive: DriveId) -> String {
    let Some(it) = map.drives.get(drive.0 as usize) else { return "an unknown node".into() };
    format!("node {} (drive {})", map.node(it.node).name.escape_default(), it.uuid)
}

impl Client {
    async fn ask_for_copy(
        &self,
        drive: DriveId,
        locator: &Bytes,
        name: &Name,
        which: WhichCopy,
    ) -> Option<Since> {
        let request = Request::GetCopy { locator: locator.clone(), name: name.clone(), which };
        match timeout(BACKUP_PATIENCE, self.0.transport.call(drive, request)).await {
            Ok(Ok(Response::Record(found))) => Some(Since::Changed(found)),
            Ok(Ok(Response::Changed(false))) => Some(Since::Unchanged(None)),
            _ => None,
        }
    }

    /// The first member's copy that is known to be acknowledged. It is no older than anything that this
    /// client has written or read, and was the latest within [`crate::COPY_AGE_MAX`].
    pub async fn get_any_copy(&self, locator: &Bytes, name: &Name) -> Option<(Stamp, Record)> {
        let MapView::Known(map) = self.0.transport.map() else { return None };
        let group = self.group(&map, key::hash(locator)).ok()?;
        // Its map is as late as that of any node which has answered it.
        let which = WhichCopy::AcknowledgedIn(group.epoch);
        let ask = |drive: &DriveId| self.ask_for_copy(*drive, locator, name, which);
        let mut answers = FuturesUnordered::from_iter(group.in_sync.iter().map(ask));
        loop {
            if let Some(Since::Changed(Some(found))) = answers.next().await? {
                return Some(found);
            }
        }
    }

    /// The primary's word, and then that of each in-sync backup that answers.
    pub async fn get_copies(
        &self,
        locator: &Bytes,
        name: &Name,
        extra: Extra,
    ) -> Result<(Vec<Witness>, Extras), Error> {
        let holds = extra == Extra::Hold;
        let group = async || {
            self.persist(async |map| {
                self.group(map, key::hash(locator))
                    .map(|it| (it.epoch, it.primary, it.in_sync.clone()))
            })
            .await
        };
        // Only an answer with the record has the grants for its runs.
        let last = if holds { Vec::new() } else { self.0.witnesses.last(locator, name) };
        let known = |drive| last.iter().find(|it| it.drive == drive)?.found.clone();
        let witness = |drive, since| match since {
            Since::Changed(found) => Witness { drive, found },
            Since::Unchanged(_) => Witness { drive, found: known(drive) },
        };
        let ask = async |drive| {
            let which = known(drive).map_or(WhichCopy::Any, |(seen, _)| WhichCopy::OtherThan(seen));
            Some(witness(drive, self.ask_for_copy(drive, locator, name, which).await?))
        };
        let first = async |drive| {
            let (since, hold) = match known(drive) {
                Some((seen, _)) => {
                    (self.get_unless(locator, name, seen, extra == Extra::Pledge).await?, None)
                }
                None if holds => {
                    let found = self.get_held(locator, name).await?;
                    let (found, hold) = found.map(|(stamp, it, hold)| ((stamp, it), hold)).unzip();
                    (Since::Changed(found), hold)
                }
                None => (Since::Changed(self.get(locator, name).await?), None),
            };
            let pledge = if let Since::Unchanged(pledge) = since { pledge } else { None };
            Ok::<_, Error>((
                witness(drive, since),
                Extras { hold: hold.unwrap_or_default(), pledge },
            ))
        };
        loop {
            let (epoch, primary, members) = group().await?;
            let backups = members.iter().copied().filter(|drive| *drive != primary);
            let (own, others) = join(first(primary), join_all(backups.map(ask))).await;
            let (own, mut extras) = own?;
            // After a failover it would not know who has answered.
            if group().await? == (epoch, primary, members) {
                let all = Vec::from_iter([own].into_iter().chain(others.into_iter().flatten()));
                self.0.witnesses.note(locator, name, &all);
                extras.pledge.take_if(|_| all.iter().any(|it| it.found != all[0].found));
                return Ok((all, extras));
            }
        }
    }

    /// For a log line.
    pub fn name_of(&self, witness: &Witness) -> String {
        match self.0.transport.map() {
            MapView::Known(map) => describe(&map, witness.drive),
            _ => describe(&Map::default(), witness.drive),
        }
    }

    /// Reads a range of a run until it `passes`, if need be without one of the nodes or drives that
    /// have given a part of it. `None` if that does not help. It logs who has lied.
    pub async fn read_verified<T>(
        &self,
        run: ChunkRun,
        range: Range<u64>,
        passes: impl Fn(Vec<Bytes>) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        let read = async |map: &Map, avoided: &BTreeSet<DriveId>| {
            let transport =
                Avoiding { inner: &*self.0.transport, avoided, heard: RefCell::default() };
            let mut parts = Vec::new();
            for ((id, len), base) in run.chunks().zip((0..).step_by(CHUNK_BYTES)) {
                let within = |offset: u64| offset.saturating_sub(base).min(len as u64) as usize;
                let part = within(range.start)..within(range.end);
                if !part.is_empty() {
                    parts.extend(stripe::read(&transport, &self.0.pace, map, id, len, part).await?);
                }
            }
            Ok::<_, Fault>((passes(parts), transport.heard.take()))
        };
        self.persist(async |map| {
            let (value, suspects) = read(map, &BTreeSet::new()).await?;
            if value.is_some() {
                return Ok(value);
            }
            let is_beside = |a: DriveId, b: DriveId| map.drive(a).node == map.drive(b).node;
            let node_of =
                |drive: DriveId| map.members().filter(|it| is_beside(*it, drive)).collect();
            let nodes = suspects.iter().map(|drive| (*drive, node_of(*drive)));
            let mut tried = BTreeSet::new();
            for (drive, avoided) in
                nodes.chain(suspects.iter().map(|drive| (*drive, [*drive].into())))
            {
                if tried.insert(BTreeSet::clone(&avoided))
                    && let Ok((Some(value), _)) = read(map, &avoided).await
                {
                    let liar = describe(map, drive);
                    tracing::warn!("{liar} has served altered bytes; others had the right ones");
                    return Ok(Some(value));
                }
            }
            let names = Vec::from_iter(suspects.iter().map(|drive| describe(map, *drive)));
            tracing::error!(
                "bytes from {} fail verification, and no others help",
                names.join(", ")
            );
            Ok(None)
        })
        .await
    }
}

/// Treats some drives as if they had lost their fragments, and notes which others give data.
struct Avoiding<'a> {
    inner: &'a dyn Transport,
    avoided: &'a BTreeSet<DriveId>,
    heard: RefCell<BTreeSet<DriveId>>,
}

impl Transport for Avoiding<'_> {
    fn map(&self) -> MapView {
        self.inner.map()
    }

    fn map_change(&self, limit: Duration) -> LocalBoxFuture<'_, ()> {
        self.inner.map_change(limit)
    }

    fn call(
        &self,
        drive: DriveId,
        request: Request,
    ) -> LocalBoxFuture<'_, Result<Response, Fault>> {
        Box::pin(async move {
            if self.avoided.contains(&drive) {
                return Err(Fault::Missing);
            }
            let response = self.inner.call(drive, request).await?;
            if let Response::Data(_) = response {
                self.heard.borrow_mut().insert(drive);
            }
            Ok(response)
        })
    }
}
