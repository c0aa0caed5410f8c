//! Where a record's copies and fragments are, and in what state.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use scree_io::{now, sleep};
use scree_protocol::{ChunkId, DriveId, Fault, Map, Name, PoolId, Request, Response, key, stripe};
use serde::{Deserialize, Serialize};

use super::{Admin, AdminError};
use crate::call::Call;
use crate::repair::chunk::{self, Found};

const PATIENCE: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(20);
const CHUNKS_MAX: usize = 1000;

/// The fragments of this many chunks are read; of the rest, only known damage shows.
const CHUNKS_READ_MAX: usize = 16;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Location {
    pub copies: Vec<Piece>,
    /// The first thousand.
    pub chunks: Vec<ChunkLocation>,
    pub chunks_total: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ChunkLocation {
    pub index: u64,
    pub bytes: u64,
    pub pool: String,
    /// The one that it has, or should have.
    pub coding: String,
    pub fragments: Vec<Piece>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Piece {
    /// `None` for a copy of a record.
    pub position: Option<u8>,
    pub drive: Option<String>,
    pub state: PieceState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PieceState {
    Ok,
    Damaged,
    /// It belongs on this drive, which does not have it.
    Missing,
    /// It belongs on a drive that is down.
    Unreachable,
    /// Good, but on another drive or in another coding than it should be.
    Misplaced,
}

fn piece(map: &Map, position: Option<u8>, drive: DriveId, state: PieceState) -> Piece {
    Piece { position, drive: Some(map.drive_name(drive)), state }
}

impl Admin {
    /// Waits out a failover, as a client's read does.
    pub async fn locate(
        &self,
        locator: &Bytes,
        name: &Name,
    ) -> Result<Option<Location>, AdminError> {
        let began = now();
        loop {
            match self.locate_in(self.map()?, locator, name).await {
                Err(fault) if fault.is_passing() && now() - began < PATIENCE => sleep(RETRY).await,
                outcome => {
                    return outcome.map_err(|fault| {
                        AdminError(format!("it cannot be looked up now: {fault}"))
                    });
                }
            }
        }
    }

    async fn locate_in(
        &self,
        map: Arc<Map>,
        locator: &Bytes,
        name: &Name,
    ) -> Result<Option<Location>, Fault> {
        let pool = PoolId::DEFAULT;
        let group = map
            .group_of(pool, key::hash(locator))
            .and_then(|id| map.group(id))
            .ok_or(Fault::NotServing)?;
        let get = Request::Get { pool, locator: locator.clone(), name: name.clone(), hold: None };
        let Response::Record(Some((stamp, record))) = self.0.request(group.primary, get).await?
        else {
            return Ok(None);
        };
        let mut copies = Vec::new();
        for &drive in &group.in_sync {
            let fetched = self
                .0
                .call(drive, Call::Fetch { pool, key: key::encode(locator, name).into(), stamp })
                .await;
            let state = match fetched {
                Ok(_) => PieceState::Ok,
                Err(Fault::Corrupt) => PieceState::Damaged,
                Err(Fault::Missing) => PieceState::Missing,
                Err(_) => PieceState::Unreachable,
            };
            copies.push(piece(&map, None, drive, state));
        }

        let all = || record.chunks.iter().flat_map(|run| run.chunks());
        let ids: Vec<_> = all().take(CHUNKS_MAX).map(|(id, _)| id).collect();
        let mut chunks = Vec::new();
        for ((id, len), mut found) in all().zip(chunk::survey(&self.0, &map, &ids).await?) {
            for (drive, seen) in found.iter_mut().filter(|_| chunks.len() < CHUNKS_READ_MAX) {
                let read = Request::ReadFragment {
                    id: seen.id,
                    range: 0..stripe::fragment_len(len, seen.id.coding),
                };
                seen.damaged = matches!(self.0.request(*drive, read).await, Err(Fault::Corrupt));
            }
            chunks.push(describe(&map, chunks.len() as u64, id, len, &found));
        }
        Ok(Some(Location { copies, chunks, chunks_total: all().count() as u64 }))
    }
}

fn describe(map: &Map, index: u64, chunk: ChunkId, len: usize, found: &Found) -> ChunkLocation {
    let target = map.group_of(chunk.pool, chunk.hash()).and_then(|group| map.target_layout(group));
    let coding = found
        .iter()
        .map(|(_, seen)| seen.id.coding)
        .max_by_key(|coding| target.as_ref().is_some_and(|target| target.coding == *coding));
    let coding = coding.or(target.as_ref().map(|target| target.coding));
    let holders = target
        .filter(|target| Some(target.coding) == coding)
        .map_or(Vec::new(), |target| target.holders);
    let mut fragments = Vec::new();
    for (drive, seen) in found {
        let at_home = Some(seen.id.coding) == coding
            && holders.get(usize::from(seen.id.position)) == Some(&Some(*drive));
        let state = match (seen.damaged, at_home) {
            (true, _) => PieceState::Damaged,
            (false, true) => PieceState::Ok,
            (false, false) => PieceState::Misplaced,
        };
        fragments.push(piece(map, Some(seen.id.position), *drive, state));
    }
    for (drive, position) in holders.into_iter().flatten().zip(0..) {
        if !found
            .iter()
            .any(|(_, seen)| (Some(seen.id.coding), seen.id.position) == (coding, position))
        {
            let state =
                if map.is_up(drive) { PieceState::Missing } else { PieceState::Unreachable };
            fragments.push(piece(map, Some(position), drive, state));
        }
    }
    fragments.sort_by_key(|piece| piece.position);
    let pool = map.pool(chunk.pool).map_or(String::new(), |pool| pool.name.clone());
    ChunkLocation {
        index,
        bytes: len as u64,
        pool,
        coding: coding.map_or(String::new(), |coding| coding.to_string()),
        fragments,
    }
}
