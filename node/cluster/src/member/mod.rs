//! One drive's part in the cluster.

mod copies;
mod fragments;
pub(crate) mod replica;
pub(crate) mod requests;
mod scrub;
mod strays;
pub(crate) mod suspects;
mod sweep;
pub(crate) mod tables;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use scree_io::{Class, Task, now, random, sleep};
use scree_protocol::{Fault, GroupId, MapView, Request, Response};
use scree_store::{ReadError, Store, Urgency, WriteError};
use tokio::sync::{Mutex, Semaphore};
use uuid::Uuid;

use self::replica::Replica;
use self::suspects::{Suspect, Suspects, mend_suspects};
use crate::call::{Answer, Call, Verdict, Version, fit_a_message};
use crate::coordinator::copy;
use crate::node::router::Router;
use crate::primary::{Leadership, free_runs, lead_groups};

const TIDY_INTERVAL_MIN: Duration = Duration::from_secs(1);
const TIDY_INTERVAL_MAX: Duration = Duration::from_secs(60);

pub(crate) struct Member {
    pub store: Store,
    pub uuid: Uuid,
    /// See [`scree_protocol::Drive::opening`].
    pub opening: u32,
    pub router: Rc<Router>,
    pub leadership: Leadership,
    replicas: RefCell<FxHashMap<GroupId, Rc<Replica>>>,
    /// The group bits that the replicas are for. Locked while they change.
    bits: Mutex<u8>,
    suspects: Suspects,
    /// A permit for each byte of fragments that may be being read.
    reading: Semaphore,
    /// For clients, and for repair, which they must not queue behind.
    issued: [Semaphore; 2],
    /// The last scrub left a damaged record.
    unmended: Cell<bool>,
}

impl Member {
    pub fn new(store: Store, uuid: Uuid, router: Rc<Router>) -> Self {
        let (leadership, replicas, bits, suspects, unmended) = Default::default();
        let opening = random() as u32 | 1;
        let reading = Semaphore::new(fragments::READING_BYTES_MAX);
        Self {
            store,
            uuid,
            opening,
            router,
            leadership,
            replicas,
            bits,
            suspects,
            reading,
            issued: [(); 2].map(|()| Semaphore::new(fragments::ISSUED_BYTES_MAX)),
            unmended,
        }
    }

    /// What it does unasked, for as long as the tasks are kept.
    pub fn start(self: &Rc<Self>) -> [Task<()>; 4] {
        [
            Task::spawn(lead_groups(self.clone())),
            Task::spawn_in(Class::Cleaning, free_runs(self.clone())),
            Task::spawn_in(Class::Repair, mend_suspects(self.clone())),
            Task::spawn_in(Class::Repair, self.clone().tidy()),
        ]
    }

    async fn tidy(self: Rc<Self>) {
        loop {
            let began = now();
            self.purge_tombstones().await;
            let purging = now() - began;
            // What fails is tried again at the next turn.
            let _ = self.drop_strays().await;
            sleep((20 * purging).clamp(TIDY_INTERVAL_MIN, TIDY_INTERVAL_MAX)).await;
        }
    }

    pub fn report(&self) {
        self.router.board().note_usage(
            self.uuid,
            self.store.usage(),
            self.store.picture(),
            self.store.needs_scrub() || self.unmended.get(),
        );
    }

    /// A call that writes must be polled to its end.
    pub async fn answer(self: &Rc<Self>, call: Call) -> Result<Answer, Fault> {
        if self.store.is_retired() {
            return Err(Fault::NotServing);
        }
        let is_repair = matches!(call, Call::Repair(_));
        match call {
            Call::Client(request) | Call::Repair(request) => match request {
                Request::Get { pool, locator, name, hold } => {
                    self.get(pool, &locator, &name, hold).await
                }
                Request::Commit { pool, id, attempt, batch, vouched, makes_room } => {
                    Box::pin(self.commit(pool, id, attempt, batch, vouched, makes_room)).await
                }
                Request::GetCopy { locator, name, which } => {
                    Box::pin(self.get_copy(&locator, &name, which)).await
                }
                Request::GetUnless { locator, name, seen, pledge, hold } => {
                    Box::pin(self.get_unless(&locator, &name, seen, pledge, hold)).await
                }
                Request::Watch { locator, name, seen } => {
                    Box::pin(self.watch(&locator, &name, seen)).await
                }
                Request::List { pool, group_bits, groups, query } => {
                    Box::pin(self.list_on_node(pool, group_bits, groups, query)).await
                }
                Request::PutFragment { id, provenance, data, makes_room } => {
                    let urgency = if makes_room { Urgency::Vital } else { Urgency::NewData };
                    Box::pin(self.put_fragment(id, provenance, data, urgency)).await
                }
                Request::ReadFragment { id, range } => {
                    self.read_fragment(id, range, is_repair).await
                }
                Request::FindFragments(chunk) => Ok(Response::Fragments(
                    self.sightings(chunk).iter().map(|seen| seen.id).collect(),
                )),
                Request::Space(pool) => {
                    let (map, usages) = (self.router.known_map()?, self.router.board().usages());
                    let space = crate::admin::space::for_users(&map, &usages, pool);
                    space.map(Response::Space).ok_or(Fault::NotServing)
                }
                Request::Suspect(chunk) => {
                    self.suspect(Suspect::Chunk(chunk));
                    Ok(Response::Stored)
                }
                Request::OpenRun { lease, locator, pool } => self.open_run(lease, &locator, pool),
                Request::Renew(lease) => self.renew(lease),
                Request::ConfirmListed { owner, run } => self.confirm_listed(owner, run),
                Request::Release { lease, placement } => self.release(&lease, placement),
            }
            .map(Answer::Client),
            Call::Apply { group, epoch, entry, urgency, acknowledged_below } => {
                self.apply(group, epoch, &entry, urgency, acknowledged_below).await
            }
            // Boxed, so that the calls above do not carry the state of the rare ones.
            rare => Box::pin(self.answer_rare(rare)).await,
        }
    }

    async fn answer_rare(self: &Rc<Self>, call: Call) -> Result<Answer, Fault> {
        let done = |()| Answer::Done;
        match call {
            Call::Client(_) | Call::Repair(_) | Call::Apply { .. } => {
                unreachable!("answered by the caller")
            }
            Call::List { bits, groups, query } => {
                self.list(bits, &groups, &query).map(Answer::Client)
            }
            Call::Inspect(span) => {
                Ok(Answer::Standing(self.replica(span).await?.standing.borrow().clone()))
            }
            Call::Join { span, epoch, map_version } => {
                self.join(span, epoch, map_version).await.map(Answer::Joined)
            }
            Call::Activate { span, epoch, in_sync, requests, settled } => {
                self.activate(span, epoch, in_sync, requests, settled).await
            }
            Call::Scan { span, from } => Ok(self.versions(span, &from)),
            Call::Fetch { pool, key, stamp } => self.fetch(pool, key, stamp).await,
            Call::Recent(span) => {
                let keys = self.store.recent(tables::records(span.group.pool), &span.hashes());
                Ok(Answer::Keys(if fit_a_message(&keys) { keys } else { Vec::new() }))
            }
            Call::Lookup { pool, keys } => {
                let version = |key: &bytes::Bytes| {
                    self.store.get(tables::records(pool), key).as_ref().map(Version::from)
                };
                Ok(Answer::Found(keys.iter().map(version).collect()))
            }
            Call::Room(urgency) => {
                self.store.wait_for_room(urgency).await.map(done).map_err(write_fault)
            }
            Call::Bare { group, epoch, tombstones } => self.bare(group, epoch, tombstones),
            Call::Forget { group, epoch, tombstones } => {
                self.replica_in(group, epoch).map(|_| self.forget(&tombstones)).map(done)
            }
            Call::ConfirmSettled { group, epoch } => self.confirm_settled(group, epoch).map(done),
            Call::Judge(runs) => {
                let mut verdicts = Vec::new();
                for (owner, run) in runs {
                    verdicts
                        .push(self.judge(owner, run, false).await.unwrap_or(Verdict::Undecided));
                }
                Ok(Answer::Verdicts(verdicts))
            }
            Call::Free(runs) => {
                runs.iter().for_each(|run| self.free_run(run));
                Ok(Answer::Done)
            }
            Call::Sweep => self.sweep().await.map(Answer::Flag),
            Call::Survey { map_version, placement, chunks } => {
                self.router.map_from(map_version).await?;
                self.check_placement(placement)?;
                Ok(Answer::Sightings(
                    chunks.into_iter().map(|chunk| self.sightings(chunk)).collect(),
                ))
            }
            Call::Exchange { id, provenance, data } => {
                self.put_fragment(id, provenance, data, Urgency::Vital).await.map(Answer::Client)
            }
            Call::DropSurplus { placement, id } => {
                self.check_placement(placement).map(|()| self.forget_fragment(id)).map(done)
            }
            Call::HasFragments { map_version } => {
                self.router.map_from(map_version).await.map(|_| Answer::Flag(self.has_fragments()))
            }
            Call::Tend { map_version, group, margin_max } => {
                self.router.map_from(map_version).await?;
                self.tend(group, margin_max).await.map(Answer::Tally)
            }
            Call::Scrub { scrubbers } => self.scrub(scrubbers).await.map(Answer::Scrubbed),
            Call::FinishScrub { repaired } => {
                self.finish_scrub(repaired).await.map(Answer::Scrubbed)
            }
            Call::LoadMap => copy::load(&self.store).await,
            Call::PromiseTerm(term) => {
                copy::promise(&self.store, term).await.map(done).map_err(write_fault)
            }
            Call::SaveMap { stamp, map } => {
                copy::save(&self.store, stamp, map).await.map(done).map_err(write_fault)
            }
        }
    }

    fn check_placement(&self, placement: u64) -> Result<(), Fault> {
        match self.router.map_view() {
            MapView::Known(map) if map.placement == placement => Ok(()),
            _ => Err(Fault::StaleEpoch),
        }
    }

    fn read_fault(&self, error: ReadError) -> Fault {
        match error {
            ReadError::OutOfRange => Fault::Missing,
            ReadError::Moved => Fault::NotServing,
            // The data may be fine on a drive that has only been pulled.
            ReadError::Unreadable if self.store.is_retired() || !self.store.is_attached() => {
                Fault::Interrupted
            }
            ReadError::Corrupt | ReadError::Unreadable => {
                self.router.board().note_bad_read(self.uuid);
                Fault::Corrupt
            }
        }
    }
}

pub(crate) fn write_fault(error: WriteError) -> Fault {
    match error {
        WriteError::Full => Fault::Full,
        WriteError::IndexFull => Fault::IndexFull,
        WriteError::TooLarge => Fault::TooLarge,
        WriteError::Retired => Fault::Interrupted,
    }
}
