//! What nodes send each other, inside the frames of `scree-net`.

use bytes::Bytes;
use scree_net::Message;
use scree_protocol::{DriveId, Fault, GROUP_BITS_MAX, Request, Response, Stamp};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::reports::Report;
use crate::call::{Answer, Call};

#[derive(Debug, Serialize, Deserialize)]
#[expect(clippy::large_enum_variant, reason = "nearly all are calls")]
pub(crate) enum Query {
    Call {
        id: DriveId,
        uuid: Uuid,
        call: Call,
    },
    Beat {
        from: Uuid,
    },
    /// Answered once the node has a map of this version, and so has ended the terms before it.
    Depose(Stamp),
    Map,
    /// With a wish for a pass, and whether doubt goes with it.
    Report {
        wish: Option<bool>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Reply {
    /// Another node has the address now.
    Misdirected,
    Answer(Result<Answer, Fault>),
    Beat(Beat),
    Deposed(bool),
    Map(Option<Bytes>),
    Report(Option<Box<Report>>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Beat {
    /// Of its map.
    pub version: Stamp,
    pub hears_you: bool,
    pub has_etcd: bool,
    /// It grants a lease.
    pub grants: bool,
}

impl Query {
    fn payload(&mut self) -> Option<&mut Bytes> {
        match self {
            Self::Call {
                call:
                    Call::Client(Request::PutFragment { data, .. })
                    | Call::Repair(Request::PutFragment { data, .. })
                    | Call::Exchange { data, .. },
                ..
            } => Some(data),
            _ => None,
        }
    }

    fn is_well_formed(&self) -> bool {
        match self {
            Self::Call {
                call:
                    Call::Inspect(span)
                    | Call::Recent(span)
                    | Call::Join { span, .. }
                    | Call::Activate { span, .. }
                    | Call::Scan { span, .. },
                ..
            } => span.bits <= GROUP_BITS_MAX && span.group.index >> span.bits == 0,
            _ => true,
        }
    }
}

impl Reply {
    fn payload(&mut self) -> Option<&mut Bytes> {
        match self {
            Self::Answer(Ok(Answer::Client(Response::Data(data)))) | Self::Map(Some(data)) => {
                Some(data)
            }
            _ => None,
        }
    }
}

/// What may not leave the node goes out empty, which the other end refuses.
fn message(head: &impl Serialize, payload: Bytes) -> Message {
    Message {
        head: postcard::to_extend(head, Vec::with_capacity(256)).unwrap_or_default().into(),
        payload,
    }
}

pub(super) fn encode_query(to: Uuid, mut query: Query) -> Message {
    let payload = query.payload().map(std::mem::take).unwrap_or_default();
    message(&(to, query), payload)
}

pub(super) fn decode_query(message: Message) -> Option<(Uuid, Query)> {
    let (to, mut query): (Uuid, Query) = postcard::from_bytes(&message.head).ok()?;
    if let Some(payload) = query.payload() {
        *payload = message.payload;
    }
    query.is_well_formed().then_some((to, query))
}

pub(super) fn encode_reply(mut reply: Reply) -> Message {
    let payload = reply.payload().map(std::mem::take).unwrap_or_default();
    message(&reply, payload)
}

pub(super) fn decode_reply(message: Message) -> Option<Reply> {
    let mut reply: Reply = postcard::from_bytes(&message.head).ok()?;
    if let Some(payload) = reply.payload() {
        *payload = message.payload;
    }
    Some(reply)
}

#[cfg(test)]
mod tests {
    use scree_io::sim::{below, fuzz, mutated};
    use scree_protocol::{Epoch, GroupId, PoolId};
    use scree_store::{Entry, Item, Urgency};

    use super::*;
    use crate::call::Span;

    #[test]
    fn fuzzed_messages_are_refused_or_well_formed() {
        fuzz(|| {
            let (group, epoch) = (GroupId { pool: PoolId::DEFAULT, index: 3 }, Epoch(2));
            let item = Item { key: "key".into(), summary: "s".into(), value: Some("value".into()) };
            let entry = Entry { items: vec![item.clone()], ..Entry::default() };
            let call = match below(2) {
                0 => Call::Apply {
                    group,
                    epoch,
                    entry,
                    urgency: Urgency::Vital,
                    acknowledged_below: Default::default(),
                },
                _ => Call::Scan { span: Span { group, bits: 2 }, from: "key".into() },
            };
            let fuzzed =
                |message: Message| Message { head: mutated(&message.head).into(), ..message };
            let query =
                encode_query(Uuid::nil(), Query::Call { id: DriveId(1), uuid: Uuid::nil(), call });
            if let Some((to, query)) = decode_query(fuzzed(query)) {
                if let Query::Call { call: Call::Scan { span, .. }, .. } = &query {
                    assert!(!span.hashes().is_empty());
                }
                assert!(decode_query(encode_query(to, query)).is_some());
            }
            let reply = encode_reply(Reply::Answer(Ok(Answer::Item(item, "note".into()))));
            if let Some(reply) = decode_reply(fuzzed(reply)) {
                assert!(decode_reply(encode_reply(reply)).is_some());
            }
        });
    }
}
