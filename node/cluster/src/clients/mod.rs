//! Answering native clients. Each request is checked where it arrives, by the token alone.

mod allowance;
mod grants;
mod screen;

use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use scree_net::token::{Claims, Denial};
use scree_net::{Guest, Message, Reception};
use scree_protocol::native::{Ask, Grant, Native as _, Told};
use scree_protocol::{DriveId, Fault, Map, Request, Stamp};
use uuid::Uuid;

pub(crate) use self::allowance::Allowance;
use crate::Native;
use crate::call::{Answer, Call};
use crate::coordinator::millis_since_1970;
use crate::node::router::Router;

/// One core's.
#[derive(Default)]
pub(crate) struct Counts {
    pub requests: AtomicU64,
    /// In the order of [`Denial::ALL`].
    pub denials: [AtomicU64; Denial::ALL.len()],
}

fn seconds_since_1970() -> u64 {
    millis_since_1970() / 1000
}

fn map_version(router: &Router) -> Stamp {
    router.with_view(|view| view.known().map_or(Stamp::default(), |map| map.version))
}

fn count(router: &Router, denial: Denial) {
    router.client_counts().denials[denial as usize].fetch_add(1, Relaxed);
}

pub(crate) fn reception(router: Rc<Router>, native: &Native) -> Reception {
    let issuers = native.issuers(router.node.cluster());
    let screen = move |claims: Result<&Claims, Denial>| {
        // Without a map nothing is served, and each request is checked again.
        let verdict = claims.and_then(|claims| {
            router.known_map().map_or(Ok(()), |map| map.revoked.check(claims, seconds_since_1970()))
        });
        verdict.inspect_err(|denial| count(&router, *denial))
    };
    Reception::new(issuers, native.tls, Box::new(screen))
}

pub(crate) async fn answer(
    router: Rc<Router>,
    allowance: Allowance,
    guest: Rc<Guest>,
    ask: Ask,
) -> Message {
    router.client_counts().requests.fetch_add(1, Relaxed);
    let share = allowance.reserve(&guest, &ask, map_version(&router)).await;
    let told = match ask {
        Ask::Map { known } => admit(&router, &guest, |map| {
            Ok(Told::Map((Some(map.version) > known).then(|| Box::new(for_clients(map)))))
        }),
        Ask::Drive { id, uuid, request, grants } => {
            pass_on(&router, &guest, (id, uuid), request, &grants).await
        }
    };
    let told = told.unwrap_or_else(|fault| {
        if let Fault::Denied(denial) = fault {
            count(&router, denial);
        }
        Told::Refused(fault)
    });
    share.cover(told.encode())
}

/// Calls `then` if the token still counts.
fn admit<T>(
    router: &Router,
    guest: &Guest,
    then: impl FnOnce(&Map) -> Result<T, Fault>,
) -> Result<T, Fault> {
    router.with_view(|view| {
        // A revocation is done once the node has its map, which this core may not have seen yet.
        let map = view.known().filter(|_| router.has_latest_view()).ok_or(Fault::NotServing)?;
        map.revoked.check(&guest.claims, seconds_since_1970())?;
        then(map)
    })
}

async fn pass_on(
    router: &Rc<Router>,
    guest: &Guest,
    (drive, uuid): (DriveId, Uuid),
    mut request: Request,
    grants: &[Grant],
) -> Result<Told, Fault> {
    let grantor = grants::Grantor { guest, now: seconds_since_1970() };
    let due =
        admit(router, guest, |map| screen::screen(&grantor, map, drive, &mut request, grants))?;
    router.count_load();
    let (inspector, liar) = router.node.client_rules();
    if let Request::Commit { batch, .. } = &mut request
        && let Some(inspector) = inspector.filter(|it| (it.concerns)(batch))
    {
        (inspector.inspect)(router.clone(), batch).await?;
    }
    let lie = liar.map(|liar| Box::new((liar, request.clone())));
    let mut outcome = match router.bay_with(drive, uuid) {
        Some(bay) => match router.call_bay(bay, Call::Client(request)).await {
            Ok(Answer::Client(response)) => Ok(response),
            other => Err(other.err().unwrap_or(Fault::Interrupted)),
        },
        None => Err(Fault::NotServing),
    };
    if let (Some(lie), Ok(response)) = (lie, &mut outcome) {
        lie.0(&lie.1, response);
    }
    let grants = outcome.as_ref().map(|response| grantor.grant(due, response)).unwrap_or_default();
    Ok(Told::Drive { map_version: map_version(router), outcome, grants })
}

/// Without what is the operators' business.
fn for_clients(map: &Map) -> Map {
    let (events, revoked, scrubs) = Default::default();
    let (nodes, mut drives, pools) = (map.nodes.clone(), map.drives.clone(), map.pools.clone());
    drives.iter_mut().for_each(|drive| drive.name.clear());
    Map { nodes, drives, pools, events, revoked, scrubs, ..*map }
}
