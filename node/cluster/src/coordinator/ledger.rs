//! The map in etcd: a *base*, the diffs that follow it, and a *head* that names the latest.
//!
//! Every change is one transaction that compares and swaps the head. `docs/format.md` has the keys.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use scree_io::{Pending, timeout};
use scree_protocol::{Diff, Map, Stamp};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::copy::{self, MALFORMED};
use crate::{Etcd, Transaction};

const PATIENCE: Duration = Duration::from_secs(2);
/// A transaction has one piece and one diff at most; etcd takes 1.5 MiB by default.
const PIECE_BYTES: usize = 512 << 10;
const DIFFS_PER_BASE: u64 = 128;
/// Keeps each answer small, however large the diffs.
const DIFFS_PER_READ: u64 = 16;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Head {
    pub version: Stamp,
    pub tag: u64,
    pub serial: u64,
    base: Base,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Base {
    serial: u64,
    tag: u64,
    pieces: u32,
}

impl Head {
    pub fn names(&self, map: &Map) -> bool {
        (self.version, self.tag) == (map.version, map.tag)
    }
}

pub(super) struct Ledger {
    etcd: Arc<dyn Etcd>,
    cluster: Uuid,
    /// As it was last read or written.
    pub head: Option<Head>,
    revision: i64,
}

async fn patiently<T>(call: Pending<T>) -> Result<T, String> {
    match timeout(PATIENCE, call).await {
        Ok(outcome) => outcome.map_err(|error| format!("etcd cannot be reached: {error}")),
        Err(_) => Err("etcd cannot be reached: it does not answer".into()),
    }
}

fn only(key: String) -> Range<String> {
    key.clone()..key + "\0"
}

impl Ledger {
    pub fn new(etcd: Arc<dyn Etcd>, cluster: Uuid) -> Self {
        Self { etcd, cluster, head: None, revision: 0 }
    }

    fn head_key(&self) -> String {
        format!("/scree/{}/head", self.cluster)
    }

    fn diff_key(&self, serial: u64) -> String {
        format!("/scree/{}/diff/{serial:016x}", self.cluster)
    }

    fn base_key(&self, serial: u64) -> String {
        format!("/scree/{}/base/{serial:016x}", self.cluster)
    }

    fn piece_key(&self, base: Base, piece: u32) -> String {
        format!("{}/{:016x}/{piece:08x}", self.base_key(base.serial), base.tag)
    }

    pub async fn read_head(&mut self) -> Result<Option<Head>, String> {
        let (revision, values) = patiently(self.etcd.range(only(self.head_key()))).await?;
        let head = values.first().map(|bytes| copy::decode_any(bytes)).transpose();
        (self.head, self.revision) =
            (head.map_err(|problem| format!("in etcd, {problem}"))?, revision);
        Ok(self.head)
    }

    /// Returns when the head may have changed.
    pub fn watch(&self) -> Pending<()> {
        self.etcd.wait(self.head_key(), self.revision)
    }

    /// The map that `head` names, by way of `known` if that is one of its forebears. `None` if
    /// its parts are gone, as they are soon after the next base.
    pub async fn fetch(&self, head: Head, known: Option<&Map>) -> Result<Option<Map>, String> {
        let is_near = |known: &&Map| head.serial.wrapping_sub(known.serial) <= 2 * DIFFS_PER_BASE;
        if let Some(known) = known.filter(is_near)
            && let Some(map) = self.follow(known.clone(), head).await?
        {
            return Ok(Some(map));
        }
        let mut bytes = Vec::new();
        for piece in 0..head.base.pieces {
            let (_, values) =
                patiently(self.etcd.range(only(self.piece_key(head.base, piece)))).await?;
            let Some(value) = values.first() else { return Ok(None) };
            bytes.extend_from_slice(value);
        }
        self.follow(copy::decode(&bytes)?, head).await
    }

    async fn follow(&self, mut map: Map, head: Head) -> Result<Option<Map>, String> {
        for first in (map.serial + 1..=head.serial).step_by(DIFFS_PER_READ as usize) {
            let end = (first + DIFFS_PER_READ).min(head.serial + 1);
            for bytes in
                patiently(self.etcd.range(self.diff_key(first)..self.diff_key(end))).await?.1
            {
                let Some(next) = copy::decode_any::<Diff>(&bytes)?.apply(map) else {
                    return Ok(None);
                };
                map = next;
            }
        }
        match head.names(&map) {
            true if !map.is_consistent() => Err(MALFORMED.into()),
            named => Ok(named.then_some(map)),
        }
    }

    /// Makes `map` the latest, unless the head has changed; says whether it did. `parent` is the
    /// map that the head names, if `map` was made from that.
    pub async fn write(&mut self, parent: Option<&Map>, map: &Map) -> Result<bool, String> {
        let (serial, mut last) = (map.serial, Transaction::default());
        let diff = parent
            .map(|parent| copy::encode(&Diff::between(parent, map)))
            .filter(|diff| diff.len() <= PIECE_BYTES);
        let base = match self.head {
            Some(Head { base, .. }) if diff.is_some() && serial - base.serial < DIFFS_PER_BASE => {
                base
            }
            _ => self.write_base(map, &mut last).await?,
        };
        let head = Head { version: map.version, tag: map.tag, serial, base };
        last.guard = Some((self.head_key(), self.head.as_ref().map(copy::encode)));
        last.puts.extend(diff.map(|diff| (self.diff_key(serial), diff)));
        last.puts.push((self.head_key(), copy::encode(&head)));
        let Some(revision) = patiently(self.etcd.transact(last)).await? else { return Ok(false) };
        (self.head, self.revision) = (Some(head), revision);
        Ok(true)
    }

    /// Writes all pieces but the first, which goes into `last` with the clearing up.
    async fn write_base(&self, map: &Map, last: &mut Transaction) -> Result<Base, String> {
        let (bytes, serial): (Bytes, _) = (copy::encode(map), map.serial);
        let base = Base { serial, tag: map.tag, pieces: bytes.len().div_ceil(PIECE_BYTES) as u32 };
        let mut puts = bytes
            .chunks(PIECE_BYTES)
            .zip(0..)
            .map(|(piece, at)| (self.piece_key(base, at), bytes.slice_ref(piece)));
        last.puts.extend(puts.next());
        for put in puts {
            patiently(
                self.etcd.transact(Transaction { puts: vec![put], ..Transaction::default() }),
            )
            .await?;
        }
        // The latest diffs stay, for nodes that are a little behind.
        let kept = serial.saturating_sub(DIFFS_PER_BASE).max(1);
        last.deletes =
            vec![self.base_key(0)..self.base_key(serial), self.diff_key(0)..self.diff_key(kept)];
        Ok(base)
    }
}

#[cfg(test)]
mod tests;
