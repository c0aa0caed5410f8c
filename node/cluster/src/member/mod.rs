//! One drive's part in the cluster.

mod fragments;
mod replica;
pub(crate) mod requests;
pub(crate) mod tables;

use std::cell::RefCell;
use std::rc::Rc;

use rustc_hash::FxHashMap;
use scree_io::Device;
use scree_protocol::{Fault, GroupId, Request};
use scree_store::{ReadError, Store, Superblock, WriteError};
use uuid::Uuid;

use self::replica::Replica;
use self::requests::Replayed;
use crate::call::{Answer, Call};
use crate::coordinator::copy;
use crate::node::router::Router;
use crate::primary::Leadership;

pub(crate) struct Member {
    pub store: Store,
    pub uuid: Uuid,
    pub router: Rc<Router>,
    pub leadership: Leadership,
    replicas: RefCell<FxHashMap<GroupId, Rc<Replica>>>,
    replayed: Replayed,
}

impl Member {
    pub async fn open(
        device: Rc<dyn Device>,
        superblock: Superblock,
        router: Rc<Router>,
    ) -> std::io::Result<Self> {
        let (uuid, mut replayed) = (superblock.drive, Replayed::default());
        let store =
            Store::open(device, superblock, |label, note| replayed.add(label, note)).await?;
        let (leadership, replicas) = Default::default();
        Ok(Self { store, uuid, router, leadership, replicas, replayed })
    }

    /// A call that writes must be polled to its end.
    pub async fn answer(&self, call: Call) -> Result<Answer, Fault> {
        if self.store.is_retired() {
            return Err(Fault::NotServing);
        }
        match call {
            Call::Client(request) => match request {
                Request::Get { pool, locator, name } => self.get(pool, &locator, &name).await,
                Request::Commit { pool, id, attempt, batch } => {
                    Box::pin(self.commit(pool, id, attempt, batch)).await
                }
                Request::List { pool, groups, query } => self.list(pool, &groups, &query),
                Request::PutFragment { id, owner, chunk_len, data } => {
                    self.put_fragment(id, owner, chunk_len, data).await
                }
                Request::ReadFragment { id, range } => self.read_fragment(id, range).await,
                Request::FindFragments(chunk) => Ok(self.find_fragments(chunk)),
            }
            .map(Answer::Client),
            Call::Apply { group, epoch, entry, urgency } => {
                self.apply(group, epoch, &entry, urgency).await
            }
            Call::Inspect(span) => Ok(Box::pin(self.inspect(&span)).await),
            Call::Join { span, epoch } => Box::pin(self.join(&span, epoch)).await,
            Call::Activate { span, epoch, in_sync, requests, equal } => {
                Box::pin(self.activate(&span, epoch, in_sync, requests, equal)).await
            }
            Call::Scan { span, from } => Ok(self.versions(&span, &from)),
            Call::Fetch { pool, key, stamp } => {
                Box::pin(self.fetch(pool, key, stamp)).await.map(Answer::Item)
            }
            Call::Room => Ok(Answer::Room(self.room())),
            Call::LoadMap => Box::pin(copy::load(&self.store)).await,
            Call::PromiseTerm(term) => {
                Box::pin(copy::promise(&self.store, term)).await.map_err(write_fault)?;
                Ok(Answer::Done)
            }
            Call::SaveMap { stamp, map } => {
                Box::pin(copy::save(&self.store, stamp, map)).await.map_err(write_fault)?;
                Ok(Answer::Done)
            }
        }
    }

    fn read_fault(&self, error: ReadError) -> Fault {
        match error {
            ReadError::OutOfRange => Fault::Missing,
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

fn write_fault(error: WriteError) -> Fault {
    match error {
        WriteError::Full => Fault::Full,
        WriteError::TooLarge => Fault::TooLarge,
        WriteError::Retired => Fault::Interrupted,
    }
}
