//! One drive's copy of the map.

use bytes::{BufMut, Bytes};

use scree_protocol::{Epoch, Fault, Map, Stamp};
use scree_store::{Entry, Item, Label, Store, Urgency, WriteError};

use crate::call::Answer;
use crate::member::tables::MAP;

const VERSION: u32 = 1;
const TERM_KEY: &[u8] = b"term";

/// Each drive has it twice, since a cluster of one drive has nowhere else to look.
const MAP_KEYS: [&[u8]; 2] = [b"map0", b"map1"];

pub(crate) fn encode(map: &Map) -> Bytes {
    let mut bytes = Vec::new();
    bytes.put_u32_le(VERSION);
    postcard::to_extend(map, bytes).expect("plain data serialises").into()
}

pub(super) fn decode(bytes: &[u8]) -> Result<Map, String> {
    match bytes.split_first_chunk().map(|(version, rest)| (u32::from_le_bytes(*version), rest)) {
        Some((VERSION, rest)) => postcard::from_bytes(rest).ok().filter(Map::is_consistent),
        Some((other, _)) => {
            return Err(format!(
                "the map has version {other}, which this build cannot read: use a newer Scree"
            ));
        }
        None => None,
    }
    .ok_or_else(|| "the map on the drives is malformed".into())
}

async fn put(
    store: &Store,
    key: &'static [u8],
    stamp: Stamp,
    value: Bytes,
) -> Result<(), WriteError> {
    let items = vec![Item { key: key.into(), summary: Bytes::new(), value: Some(value) }];
    let entry = Entry { label: Label { table: MAP, hash: 0, stamp }, note: Bytes::new(), items };
    store.append(&entry, Urgency::Vital).await.map(drop)
}

pub(crate) async fn promise(store: &Store, term: Epoch) -> Result<(), WriteError> {
    put(store, TERM_KEY, Stamp { epoch: term, sequence: 0 }, Bytes::new()).await
}

pub(crate) async fn save(store: &Store, stamp: Stamp, map: Bytes) -> Result<(), WriteError> {
    // One after the other, so that they share no sector.
    for key in MAP_KEYS {
        put(store, key, stamp, map.clone()).await?;
    }
    Ok(())
}

/// Fails if the last map that the drive acknowledged cannot be read: it then has no vote.
pub(crate) async fn load(store: &Store) -> Result<Answer, Fault> {
    let mut term = store.get(MAP, TERM_KEY).map(|slot| slot.stamp.epoch).unwrap_or_default();
    let mut latest = None;
    for slot in MAP_KEYS.into_iter().filter_map(|key| store.get(MAP, key)) {
        term = term.max(slot.stamp.epoch);
        latest = latest.max(store.read_whole(&slot).await.ok().map(|(map, _)| (slot.stamp, map)));
    }
    let acknowledged = store.get(MAP, MAP_KEYS[1]).map(|slot| slot.stamp);
    match latest {
        Some(latest) if Some(latest.0) >= acknowledged => Ok(Answer::Map { term, latest }),
        _ => Err(Fault::Corrupt),
    }
}
