//! Surveying chunks, and carrying out a chunk's plan.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{LocalBoxFuture, join_all, try_join_all};
use scree_io::Buf;
use scree_protocol::{
    ChunkId, DriveId, Fault, FragmentId, Map, MapView, Provenance, Request, Response, Transport,
    stripe,
};

use super::plan::{Plan, crowded, plan};
use crate::call::{Answer, Call, Sighting};
use crate::node::router::Router;

pub(crate) type Found = Vec<(DriveId, Sighting)>;

/// For each chunk, what the drives that are up have of it.
///
/// A drive answers, and forgets surplus, only under the same placement. So two repairs that
/// disagree on where a fragment belongs cannot each drop the other's copy.
pub(crate) async fn survey(
    router: &Router,
    map: &Map,
    chunks: &[ChunkId],
) -> Result<Vec<Found>, Fault> {
    let drives: Vec<_> = map.members().filter(|drive| map.is_up(*drive)).collect();
    let ask = |drive: &DriveId| {
        router.call(
            *drive,
            Call::Survey {
                map_version: map.version,
                placement: map.placement,
                chunks: chunks.to_vec(),
            },
        )
    };
    let mut found = vec![Found::new(); chunks.len()];
    for (drive, answer) in drives.iter().zip(try_join_all(drives.iter().map(ask)).await?) {
        let Answer::Sightings(sightings) = answer else { return Err(Fault::Interrupted) };
        for (all, here) in found.iter_mut().zip(sightings) {
            all.extend(here.into_iter().map(|sighting| (*drive, sighting)));
        }
    }
    Ok(found)
}

pub(crate) async fn mend_now(
    router: &Router,
    chunk: ChunkId,
    provenance: Provenance,
) -> Result<(), Fault> {
    let MapView::Known(map) = router.map_view() else { return Err(Fault::NotServing) };
    let found = survey(router, &map, &[chunk]).await?.concat();
    let crowded = crowded(&map, &router.board().usages());
    carry_out(router, &map, chunk, provenance, &found, &plan(&map, chunk, &found, &crowded)).await
}

pub(crate) async fn carry_out(
    router: &Router,
    map: &Map,
    chunk: ChunkId,
    provenance: Provenance,
    found: &Found,
    plan: &Plan,
) -> Result<(), Fault> {
    let (transport, len) = (&Background(router), provenance.chunk_len as usize);
    // Moving a fragment needs only that fragment.
    let sources = plan
        .writes
        .iter()
        .map(|(_, id)| found.iter().find(|(_, seen)| seen.id == *id && !seen.damaged));
    let copy = async |(drive, seen): &(DriveId, Sighting)| {
        let request = Request::ReadFragment {
            id: seen.id,
            range: 0..stripe::fragment_len(len, seen.id.coding),
        };
        match transport.call(*drive, request).await {
            Ok(Response::Data(data)) => Some(data),
            _ => None,
        }
    };
    let copies = match sources.collect::<Option<Vec<_>>>() {
        Some(sources) => join_all(sources.into_iter().map(copy)).await.into_iter().collect(),
        None => None,
    };
    let fragments: Vec<Bytes> = match copies {
        Some(copies) => copies,
        None => compute(transport, map, chunk, len, plan.writes.iter().map(|(_, id)| *id)).await?,
    };
    // An exchange borrows from a drive's reserve until the surplus is dropped, so it waits until
    // nothing that may be refused is left.
    let (exchanges, additions): (Vec<_>, Vec<_>) =
        plan.writes.iter().zip(fragments).partition(|((drive, _), data)| {
            let replaced = plan.surplus.iter().filter(|(holder, _)| holder == drive);
            replaced.map(|(_, old)| stripe::fragment_len(len, old.coding)).sum::<usize>()
                >= data.len()
        });
    let added = additions.into_iter().map(|(&(drive, id), data)| {
        let put = Request::PutFragment { id, provenance, data, makes_room: false };
        router.call(drive, Call::Repair(put))
    });
    join_all(added).await.into_iter().try_for_each(|stored| stored.map(drop))?;
    let exchanged = (exchanges.into_iter())
        .map(|(&(drive, id), data)| router.call(drive, Call::Exchange { id, provenance, data }));
    join_all(exchanged).await.into_iter().try_for_each(|stored| stored.map(drop))?;
    let drop_surplus = |(drive, id): &(DriveId, FragmentId)| {
        router.call(*drive, Call::DropSurplus { placement: map.placement, id: *id })
    };
    try_join_all(plan.surplus.iter().map(drop_surplus)).await.map(drop)
}

/// `wanted` are of one coding.
async fn compute(
    transport: &dyn Transport,
    map: &Map,
    chunk: ChunkId,
    len: usize,
    wanted: impl Iterator<Item = FragmentId>,
) -> Result<Vec<Bytes>, Fault> {
    let (mut data, mut filled) = (Buf::new(len), 0);
    for piece in stripe::read(transport, &stripe::Pace::default(), map, chunk, len, 0..len).await? {
        data[filled..][..piece.len()].copy_from_slice(&piece);
        filled += piece.len();
    }
    let (data, mut all) = (data.freeze(), None);
    Ok(wanted
        .map(|id| {
            all.get_or_insert_with(|| stripe::cut(&data, id.coding))[usize::from(id.position)]
                .clone()
        })
        .collect())
}

/// Requests that neither count as load from clients nor call for another repair.
struct Background<'a>(&'a Router);

impl Transport for Background<'_> {
    fn map(&self) -> MapView {
        self.0.map_view()
    }

    fn map_change(&self, limit: Duration) -> LocalBoxFuture<'_, ()> {
        self.0.map_change(limit)
    }

    fn call(
        &self,
        drive: DriveId,
        request: Request,
    ) -> LocalBoxFuture<'_, Result<Response, Fault>> {
        match request {
            Request::Suspect(_) => Box::pin(std::future::ready(Ok(Response::Stored))),
            request => Box::pin(self.0.response(drive, Call::Repair(request))),
        }
    }
}
