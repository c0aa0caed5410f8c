//! What native clients and nodes send each other, inside the frames of `scree-net`.

use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use scree_net::Message;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{Batch, ChunkRun, DriveId, Fault, Map, PoolId, Request, Response, Stamp, Transport};

#[derive(Debug, Serialize, Deserialize)]
#[expect(clippy::large_enum_variant, reason = "nearly all are for drives")]
pub enum Ask {
    Map {
        known: Option<Stamp>,
    },
    /// With the grants for the runs that the request names, in the order of their ids.
    Drive {
        id: DriveId,
        uuid: Uuid,
        request: Request,
        grants: Vec<Grant>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Told {
    /// `None` if the node has no later one.
    Map(Option<Box<Map>>),
    Drive {
        map_version: Stamp,
        outcome: Result<Response, Fault>,
        grants: Vec<Grant>,
    },
    /// The request was not passed on.
    Refused(Fault),
}

/// One token's right to one run of chunks, for a short time. A node makes it when the token has
/// read the run's record, or has opened the run, and renews it with the run's lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub terms: Terms,
    pub seal: [u8; 16],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    pub owner: u64,
    pub pool: PoolId,
    pub run: u128,
    pub opened: Stamp,
    /// It may also write the run, and list it in a record for the first time.
    pub writing: bool,
    /// In seconds since 1970.
    pub expires: u64,
}

impl Terms {
    pub fn are_for(&self, owner: u64, run: &ChunkRun) -> bool {
        (self.owner, self.pool, self.run, self.opened) == (owner, run.pool, run.id, run.opened)
    }
}

/// A front end's rules for native clients' batches, beyond what their tokens allow.
#[derive(Clone, Copy)]
pub struct Inspector {
    pub concerns: fn(&Batch) -> bool,
    /// It adds the conditions on which its verdict rests.
    pub inspect: for<'b> fn(Rc<dyn Transport>, &'b mut Batch) -> Verdict<'b>,
}

pub type Verdict<'b> = LocalBoxFuture<'b, Result<(), Fault>>;

/// A message whose bulk data travels as its payload.
pub trait Native: Serialize + DeserializeOwned {
    fn payload(&mut self) -> Option<&mut Bytes>;

    fn encode(mut self) -> Message {
        let payload = self.payload().map(std::mem::take).unwrap_or_default();
        let head = postcard::to_extend(&self, Vec::with_capacity(256));
        Message { head: head.expect("plain data serialises").into(), payload }
    }

    fn decode(message: Message) -> Option<Self> {
        let mut this: Self = postcard::from_bytes(&message.head).ok()?;
        if let Some(payload) = this.payload() {
            *payload = message.payload;
        }
        Some(this)
    }
}

impl Native for Ask {
    fn payload(&mut self) -> Option<&mut Bytes> {
        match self {
            Self::Drive { request: Request::PutFragment { data, .. }, .. } => Some(data),
            _ => None,
        }
    }
}

impl Native for Told {
    fn payload(&mut self) -> Option<&mut Bytes> {
        match self {
            Self::Drive { outcome: Ok(Response::Data(data)), .. } => Some(data),
            Self::Drive { outcome: Ok(Response::Record(Some((_, record)))), .. } => {
                Some(&mut record.value)
            }
            _ => None,
        }
    }
}
