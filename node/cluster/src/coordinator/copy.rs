//! One drive's copy of the map.

use bytes::{Buf, BufMut, Bytes};

use scree_protocol::{Epoch, Fault, Map, Stamp};
use scree_store::{Entry, Item, Label, Store, Urgency, WriteError};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::call::Answer;
use crate::member::tables::MAP;

const VERSION: u32 = 1;
pub(super) const MALFORMED: &str = "the stored map is malformed";
const TERM_KEY: &[u8] = b"term";

/// Each drive has it twice, since a cluster of one drive has nowhere else to look.
const MAP_KEYS: [&[u8]; 2] = [b"map0", b"map1"];

/// A large map is stored in pieces. The first is written last, and has their number.
const PIECE_BYTES: usize = 1 << 20;

/// Also for what else etcd holds.
pub(crate) fn encode(map: &impl Serialize) -> Bytes {
    let mut bytes = Vec::new();
    bytes.put_u32_le(VERSION);
    postcard::to_extend(map, bytes).expect("plain data serialises").into()
}

pub(super) fn decode_any<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    match bytes.split_first_chunk().map(|(version, rest)| (u32::from_le_bytes(*version), rest)) {
        Some((VERSION, rest)) => postcard::from_bytes(rest).map_err(|_| MALFORMED.into()),
        Some((other, _)) => Err(format!(
            "the map has version {other}, which this build cannot read: use a newer Scree"
        )),
        None => Err(MALFORMED.into()),
    }
}

pub(super) fn decode(bytes: &[u8]) -> Result<Map, String> {
    Some(decode_any(bytes)?).filter(Map::is_consistent).ok_or(MALFORMED.into())
}

fn piece_key(copy: &[u8], piece: u32) -> Bytes {
    [copy, &piece.to_be_bytes()].concat().into()
}

async fn put(store: &Store, stamp: Stamp, item: Item) -> Result<(), WriteError> {
    let entry = Entry {
        label: Label { table: MAP, hash: 0, stamp },
        note: Bytes::new(),
        items: vec![item],
    };
    store.append(&entry, Urgency::Vital).await.map(drop)
}

pub(crate) async fn promise(store: &Store, term: Epoch) -> Result<(), WriteError> {
    let item = Item { key: TERM_KEY.into(), summary: Bytes::new(), value: Some(Bytes::new()) };
    put(store, Stamp { epoch: term, sequence: 0 }, item).await
}

pub(crate) async fn save(store: &Store, stamp: Stamp, map: Bytes) -> Result<(), WriteError> {
    let summary = Bytes::copy_from_slice(&(map.len().div_ceil(PIECE_BYTES) as u32).to_le_bytes());
    // One after the other, so that they share no sector.
    for copy in MAP_KEYS {
        for (at, piece) in map.chunks(PIECE_BYTES).enumerate().rev() {
            let (key, value) = (piece_key(copy, at as u32), Some(map.slice_ref(piece)));
            put(store, stamp, Item { key, summary: summary.clone(), value }).await?;
        }
    }
    Ok(())
}

async fn read(store: &Store, copy: &[u8]) -> Option<(Stamp, Bytes)> {
    let (mut first, mut map) = (store.get(MAP, &piece_key(copy, 0))?, Vec::new());
    for piece in 0..first.summary.try_get_u32_le().ok()? {
        let slot =
            store.get(MAP, &piece_key(copy, piece)).filter(|slot| slot.stamp == first.stamp)?;
        map.put(store.read_whole(&slot).await.ok()?.0);
    }
    Some((first.stamp, map.into()))
}

/// Fails if the last map that the drive acknowledged cannot be read: it then has no vote.
pub(crate) async fn load(store: &Store) -> Result<Answer, Fault> {
    let stamp = |key: &[u8]| store.get(MAP, key).map(|slot| slot.stamp);
    let [begun, acknowledged] = MAP_KEYS.map(|copy| stamp(&piece_key(copy, 0)));
    let term = stamp(TERM_KEY).max(begun).max(acknowledged).unwrap_or_default().epoch;
    match read(store, MAP_KEYS[0]).await.max(read(store, MAP_KEYS[1]).await) {
        Some(latest) if Some(latest.0) >= acknowledged => Ok(Answer::Map { term, latest }),
        _ => Err(Fault::Corrupt),
    }
}
