//! What an operator can change while the node serves.

pub(crate) mod forecast;
mod locate;
mod nodes;
pub(crate) mod space;
mod tokens;

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use scree_codec::Coding;
use scree_io::{DriveSource, sleep};
use scree_protocol::{Domain, DriveClass, DriveId, Map, MapView, NodeId, NodeRole, PoolId, Role};
use scree_store::{IdentifyError, Superblock};
use uuid::Uuid;

pub use self::locate::{ChunkLocation, Location, Piece, PieceState};
pub use self::nodes::Event;
use crate::node::bay;
use crate::node::create::{map_entry, random_uuid};
use crate::node::router::Router;
use crate::{DriveState, DriveStatus};

const POOLS_MAX: usize = 64;
const OPEN_WAIT_MAX: Duration = Duration::from_secs(8);

/// Says what is wrong and what to do, in full.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct AdminError(String);

impl AdminError {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}

fn blame(source: &dyn DriveSource, problem: impl std::fmt::Display) -> AdminError {
    AdminError(format!("drive {}: {problem}", source.name()))
}

/// Works on the coordinator's core, which is the first.
#[derive(Clone)]
pub struct Admin(pub(crate) Rc<Router>);

impl Admin {
    fn map(&self) -> Result<Arc<Map>, AdminError> {
        match self.0.map_view() {
            MapView::Known(map) => Ok(map),
            _ => Err(AdminError::new("the node is unavailable: see `scree status`")),
        }
    }

    fn me(&self) -> Result<NodeId, AdminError> {
        self.0
            .view()
            .me
            .ok_or_else(|| AdminError::new("the node is unavailable: see `scree status`"))
    }

    /// Formats a blank or drained drive for this cluster. One that it has formatted before, and
    /// that has not been added, is left as it is.
    pub async fn format_drive(&self, source: Arc<dyn DriveSource>) -> Result<(), AdminError> {
        let (map, source, cluster) = (self.map()?, &*source, self.0.node.cluster());
        let role_of = |uuid| map.drive_with(uuid).map(|id| map.drive(id).role);
        let known = |uuid| match role_of(uuid) {
            None => Ok(()),
            Some(_) => Err(blame(source, "is already part of the cluster")),
        };
        let open = self.0.board().bay_named(&source.name()).map(|bay| self.0.board().drive_in(bay));
        if let Some(DriveStatus { state: DriveState::Up, uuid: Some(uuid), .. }) = open {
            return known(uuid);
        }
        let device = bay::lock(source).await.map_err(|error| blame(source, error))?;
        match Superblock::read_unless_overwritten(&*device).await {
            Err(IdentifyError::Blank) => {}
            Ok(found) if found.cluster != cluster => {
                return Err(blame(
                    source,
                    format!("belongs to another cluster ({})", found.cluster),
                ));
            }
            Ok(found) if role_of(found.drive) == Some(Role::Gone) => {}
            Ok(found) => return known(found.drive),
            Err(error) => return Err(blame(source, error)),
        }
        let superblock =
            Superblock::plan(&*device, cluster, random_uuid(), self.0.settings().segment_bytes);
        superblock
            .map_err(|error| blame(source, error))?
            .write(&*device)
            .await
            .map_err(|error| blame(source, error))
    }

    /// Adds a drive that [`Self::format_drive`] has prepared. With `replaces`, that drive is
    /// drained in the same step, so that the new one takes just its share.
    pub async fn add_drive(
        &self,
        source: Arc<dyn DriveSource>,
        class: Option<DriveClass>,
        replaces: Option<&str>,
    ) -> Result<(), AdminError> {
        let (map, me) = (self.map()?, self.me()?);
        let old = replaces.map(|name| find_drive(&map, me, name)).transpose()?;
        let bay = self.0.open_bay(source.clone()).await;
        let mut waited = Duration::ZERO;
        let uuid = loop {
            match self.0.board().drive_in(bay) {
                drive
                    if drive.state == DriveState::Up
                        && let Some(uuid) = drive.uuid =>
                {
                    break uuid;
                }
                drive if waited >= OPEN_WAIT_MAX => {
                    return Err(blame(
                        &*source,
                        drive.problem.unwrap_or("it is still being opened: try again".into()),
                    ));
                }
                _ => sleep(Duration::from_millis(20)).await,
            }
            waited += Duration::from_millis(20);
        };
        let mut entry = map_entry(&*source, uuid, me, self.0.board().size_in(bay));
        entry.class = class.or(old.map(|old| map.drive(old).class)).unwrap_or(entry.class);
        self.replan(move |map| {
            if map.drive_with(uuid).is_some() {
                return Err(blame(&*source, "is already part of the cluster"));
            }
            if matches!(map.node(me).role, NodeRole::Draining | NodeRole::Gone) || !map.node(me).up
            {
                return Err(blame(
                    &*source,
                    "cannot be added to a node that is down or being drained",
                ));
            }
            map.drives.push(entry.clone());
            old.into_iter().for_each(|old| start_draining(map, old));
            Ok(())
        })
        .await
    }

    /// Whether a path or a UUID names one of the cluster's drives.
    pub async fn check_drive(&self, name: &str) -> Result<(), AdminError> {
        find_drive(&*self.map()?, self.me()?, name).map(drop)
    }

    /// Starts moving a drive's data to the others. It leaves the cluster once that is done.
    pub async fn drain_drive(&self, name: &str) -> Result<(), AdminError> {
        let drive = find_drive(&*self.map()?, self.me()?, name)?;
        self.replan(move |map| {
            start_draining(map, drive);
            Ok(())
        })
        .await
    }

    pub async fn create_pool(
        &self,
        name: &str,
        coding: Coding,
        class: Option<DriveClass>,
        domain: Option<Domain>,
    ) -> Result<(), AdminError> {
        let allowed =
            |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"-_".contains(&byte);
        if !(1..=32).contains(&name.len()) || !name.bytes().all(allowed) || name == "standard" {
            return Err(AdminError(format!(
                "{name:?} cannot name a pool: use up to 32 lower-case letters, digits, - and _, and not \"standard\""
            )));
        }
        let name = name.to_owned();
        (self.0.inbox.edit(move |map| {
            if map.pools.iter().any(|pool| pool.name == name) {
                return Err(AdminError(format!(
                    "pool {name} exists: change it with `scree pool set`"
                )));
            }
            if map.pools.len() == POOLS_MAX {
                return Err(AdminError(format!("a cluster has at most {POOLS_MAX} pools")));
            }
            map.add_pool(&name, coding, class, domain, map.pools[0].group_bits)
                .map(drop)
                .map_err(AdminError)
        }))
        .await
    }

    /// What is already stored is coded anew, and moved, in the background.
    pub async fn set_pool(
        &self,
        name: &str,
        coding: Option<Coding>,
        class: Option<Option<DriveClass>>,
        domain: Option<Domain>,
    ) -> Result<(), AdminError> {
        let map = self.map()?;
        let Some(PoolId(id)) =
            map.pool_ids().find(|id| map.pool(*id).is_some_and(|pool| pool.name == name))
        else {
            return Err(AdminError(format!("there is no pool {name:?}: see `scree pool list`")));
        };
        self.replan(move |map| {
            let pool = &mut map.pools[usize::from(id)];
            (pool.coding, pool.class) =
                (coding.unwrap_or(pool.coding), class.unwrap_or(pool.class));
            (pool.domain, pool.domain_is_fixed) =
                domain.map_or((pool.domain, pool.domain_is_fixed), |it| (it, true));
            Ok(())
        })
        .await
    }

    /// Asks for a scrub. It is over once [`crate::Status::scrubs_finished`] reaches the result.
    pub async fn scrub(&self) -> Result<u64, AdminError> {
        self.map()?;
        let wish = Rc::new(Cell::new(0));
        let noted = wish.clone();
        let edit = move |map: &mut Map| {
            map.scrubs.wished += 1;
            noted.set(map.scrubs.wished);
            Ok(())
        };
        self.0.inbox.edit(edit).await.map(|()| wish.get())
    }

    /// Makes a change that moves data, unless the drives that are left could not take it.
    async fn replan(
        &self,
        change: impl Fn(&mut Map) -> Result<(), AdminError> + 'static,
    ) -> Result<(), AdminError> {
        let (usages, positions_min) = (self.0.board().usages(), self.0.settings().positions_min);
        self.0.inbox.edit(move |map| apply(map, &change, positions_min, &usages)).await
    }
}

fn apply(
    map: &mut Map,
    change: impl Fn(&mut Map) -> Result<(), AdminError>,
    positions_min: usize,
    usages: &space::Usages,
) -> Result<(), AdminError> {
    let before = map.clone();
    change(map)?;
    space::check_redundancy(&before, map)?;
    match map.drives.len() > before.drives.len() {
        true => space::spread_out(&before, map, positions_min, usages),
        false => map.replan(),
    }
    space::check_successors(&before, map)?;
    space::check_room(&before, map, usages)
}

fn start_draining(map: &mut Map, drive: DriveId) {
    let role = &mut map.drives[drive.0 as usize].role;
    if *role != Role::Gone {
        *role = Role::Draining;
    }
}

/// A bare path is one of this node. Of two drives that have had one path, the one that is gone
/// from it is meant.
fn find_drive(map: &Map, me: NodeId, name: &str) -> Result<DriveId, AdminError> {
    let uuid = name.parse::<Uuid>().ok();
    let named = map.members().filter(|id| {
        let drive = map.drive(*id);
        Some(drive.uuid) == uuid
            || drive.node == me && drive.name == name
            || map.drive_name(*id) == name
    });
    (named.min_by_key(|id| map.is_up(*id))).ok_or_else(|| {
        AdminError(format!("the cluster has no drive {name}: see `scree drive list`"))
    })
}
