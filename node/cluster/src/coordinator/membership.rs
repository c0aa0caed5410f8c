//! Who is up. Each node posts in the map whom it does not hear, and any may draw the conclusion.
//!
//! A mistake here costs availability and never data: epochs and leases hold whoever is down.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use scree_io::now;
use scree_protocol::{Addresses, Domain, Map, NodeEntry, NodeId, NodeRole, Role};

use crate::admin::space;
use crate::node::board::OpenBay;
use crate::node::create::map_entry;
use crate::node::router::Router;
use crate::peers::hearing::Hearing;
use crate::peers::lease::NODES_MAX;

/// One accuser alone waits this long for a second, or for the accused to show that it runs.
const HEARSAY_WAIT: Duration = Duration::from_millis(1500);
/// A node that lacks etcd while others have it for this long is as good as silent.
const NO_ETCD_WAIT: Duration = Duration::from_secs(5);
/// A node that is put out again and again comes back ever more slowly.
const HOLD_OFF_MIN: Duration = Duration::from_secs(1);
const HOLD_OFF_MAX: Duration = Duration::from_secs(30);

/// Since when each of some nodes has been so.
#[derive(Default)]
struct Timers(BTreeMap<NodeId, Instant>);

impl Timers {
    /// Those of `nodes` that have been among them for `wait`.
    fn overdue(&mut self, nodes: impl IntoIterator<Item = NodeId>, wait: Duration) -> Vec<NodeId> {
        self.0 = nodes
            .into_iter()
            .map(|node| (node, self.0.get(&node).copied().unwrap_or(now())))
            .collect();
        self.0.iter().filter(|(_, since)| now() - **since >= wait).map(|(node, _)| *node).collect()
    }
}

pub(super) struct Membership {
    addresses: Addresses,
    accused: Timers,
    without_etcd: Timers,
    away: Timers,
    /// When it was last seen to be up, and how long it stays out the next time.
    last_up: Option<Instant>,
    hold_off: Duration,
    up_since: Option<Instant>,
}

pub(super) fn describe_self(router: &Router, map: &mut Cow<'_, Map>, me: NodeId) {
    let settings = router.settings();
    if map.node(me).name != settings.name {
        map.to_mut().node_mut(me).name = settings.name.clone();
    }
    if map.node(me).rack != settings.rack {
        let (before, map) = (Map::clone(map), map.to_mut());
        map.node_mut(me).rack = settings.rack.clone();
        if map.shared {
            space::spread_out(&before, map, settings.positions_min, &router.board().usages());
        }
    }
}

fn accusers(map: &Map, node: NodeId) -> usize {
    map.nodes.iter().filter(|other| other.unheard.contains(&node)).count()
}

/// Of two nodes that cannot talk, the one to do without.
fn weaker(map: &Map, a: NodeId, b: NodeId) -> NodeId {
    let faults = |node: &NodeId| {
        let NodeEntry { doubted, unheard, .. } = map.node(*node);
        (*doubted, accusers(map, *node) + unheard.len(), unheard.len(), *node)
    };
    std::cmp::max_by_key(a, b, faults)
}

impl Membership {
    pub fn new(addresses: Addresses) -> Self {
        let (accused, without_etcd, away) = Default::default();
        Self {
            addresses,
            accused,
            without_etcd,
            away,
            last_up: None,
            hold_off: HOLD_OFF_MIN / 2,
            up_since: None,
        }
    }

    /// What it saw before says nothing of what the others could do meanwhile.
    pub fn note_etcd_lost(&mut self) {
        (self.accused, self.without_etcd) = Default::default();
    }

    /// Gives this node's id if it is up.
    pub fn observe(
        &mut self,
        router: &Router,
        map: &mut Cow<'_, Map>,
        hearing: &Hearing,
        bays: &[OpenBay],
    ) -> Option<NodeId> {
        let me = match self.register(router, map, bays) {
            Ok(me) => me?,
            Err(reason) => {
                router.board().refuse_to_run(reason);
                return None;
            }
        };
        describe_self(router, map, me);
        if map.node(me).up {
            self.last_up = Some(now());
            if now() - *self.up_since.get_or_insert(now()) > HOLD_OFF_MAX {
                self.hold_off = HOLD_OFF_MIN / 2;
            }
            self.accuse(map, me, hearing);
        } else {
            self.come_back(map, me, hearing);
        }
        if !map.node(me).up {
            return None;
        }
        bring_first_drives(router, map, me, bays);
        let away =
            Vec::from_iter(map.node_ids().filter(|node| {
                !map.node(*node).up && map.node(*node).role != NodeRole::Maintenance
            }));
        let overdue = self.away.overdue(away, router.node.schedule().rebuild_node_after);
        if map.warden() == Some(me) {
            give_up_on(map, &overdue);
            widen_records_domain(map);
        }
        Some(me)
    }

    /// `None` until the node's view has it, and so until it has sent heartbeats under that id.
    pub fn register(
        &self,
        router: &Router,
        map: &mut Cow<'_, Map>,
        bays: &[OpenBay],
    ) -> Result<Option<NodeId>, String> {
        let (settings, addresses) = (router.settings(), Some(self.addresses));
        let known = map.node_with(router.node.uuid());
        if known.is_some_and(|me| map.node(me).role == NodeRole::Gone) {
            return Err("this node has been removed from the cluster".into());
        }
        if map.node_ids().any(|other| Some(other) != known && map.node(other).name == settings.name)
        {
            return Err(format!(
                "another node is named {}: give this one another `name`",
                settings.name
            ));
        }
        let Some(me) = known else {
            if map.nodes.len() == NODES_MAX {
                return Err(format!("a cluster has at most {NODES_MAX} nodes"));
            }
            if settings.rack.is_none() && map.pools.iter().any(|pool| pool.domain == Domain::Rack) {
                return Err(
                    "this cluster spreads its data over racks: set this node's `rack`".into()
                );
            }
            let entry =
                NodeEntry::new(router.node.uuid(), settings.name.clone(), settings.rack.clone());
            map.to_mut().nodes.push(NodeEntry { addresses, up: false, ..entry });
            return Ok(None);
        };
        if map.node(me).addresses == addresses {
            return Ok(Some(me));
        }
        let holds = |drive| bays.iter().any(|open| open.uuid == map.drive(drive).uuid);
        if map.node(me).up && !map.drives_of(me).any(holds) {
            return Err(format!(
                "node {} is up at another address, with the same `node` id",
                map.node(me).name
            ));
        }
        map.to_mut().node_mut(me).addresses = addresses;
        Ok(None)
    }

    fn accuse(&mut self, map: &mut Cow<'_, Map>, me: NodeId, hearing: &Hearing) {
        let lacks_etcd = |node: &NodeId| hearing.beat(*node).is_some_and(|beat| !beat.has_etcd);
        let mut stranded =
            self.without_etcd.overdue(hearing.up(map).filter(lacks_etcd), NO_ETCD_WAIT);
        if !stranded.is_empty()
            && hearing.weigh(map, |node| !hearing.is_silent(node) && !lacks_etcd(&node)).is_le()
        {
            stranded.clear();
        }
        let mut unheard = Vec::from_iter(
            hearing.up(map).filter(|node| hearing.is_silent(*node) || stranded.contains(node)),
        );
        if !hearing.is_enough(map, me) {
            unheard.clear();
        }
        if map.node(me).unheard != unheard || map.node(me).doubted {
            let map = map.to_mut();
            let before = std::mem::replace(&mut map.node_mut(me).unheard, unheard.clone());
            unheard
                .iter()
                .filter(|node| !before.contains(node))
                .for_each(|node| map.node_mut(*node).doubted = true);
            map.node_mut(me).doubted = false;
        }
        let overdue = self.accused.overdue(unheard.iter().copied(), HEARSAY_WAIT);
        let needed = map.nodes.iter().filter(|node| node.up).count().saturating_sub(1).min(2);
        // One at a time, the most accused first: that may settle the other complaints.
        let proven = unheard
            .into_iter()
            .filter(|node| accusers(map, *node) >= needed)
            .reduce(|a, b| weaker(map, a, b));
        let victim = proven.or(overdue.first().copied()).map(|node| match proven {
            Some(_) if accusers(map, me) < needed => node,
            _ => weaker(map, me, node),
        });
        victim.into_iter().for_each(|node| map.to_mut().put_down(node));
    }

    fn come_back(&mut self, map: &mut Cow<'_, Map>, me: NodeId, hearing: &Hearing) {
        if self.up_since.take().is_some() {
            self.hold_off = HOLD_OFF_MAX.min(2 * self.hold_off);
        }
        if self.last_up.is_some_and(|at| now() - at < self.hold_off) {
            return;
        }
        let is_mutual = |node| hearing.beat(node).is_some_and(|beat| beat.hears_you);
        let up = Vec::from_iter(hearing.up(map));
        let is_forsaken = up.iter().all(|node| hearing.is_silent(*node));
        if is_forsaken && !hearing.0.is_empty() && hearing.weigh(map, is_mutual).is_gt() {
            // Nobody is left who could let it in.
            up.into_iter().for_each(|node| map.to_mut().put_down(node));
        } else if up.is_empty() || !up.into_iter().all(is_mutual) {
            return;
        }
        map.to_mut().node_mut(me).up = true;
    }
}

/// A new node's drives are added once it is up, so that nothing is placed out of reach.
fn bring_first_drives(router: &Router, map: &mut Cow<'_, Map>, me: NodeId, bays: &[OpenBay]) {
    let is_new = |open: &&OpenBay| map.drive_with(open.uuid).is_none();
    if map.node(me).role == NodeRole::Draining || map.drives.iter().any(|drive| drive.node == me) {
        return;
    }
    let board = router.board();
    let entry = |open: &OpenBay| {
        map_entry(&*board.source_in(open.bay), open.uuid, me, board.size_in(open.bay))
    };
    let entries = Vec::from_iter(bays.iter().filter(is_new).map(entry));
    if !entries.is_empty() {
        let (before, map) = (Map::clone(map), map.to_mut());
        map.drives.extend(entries);
        space::spread_out(&before, map, router.settings().positions_min, &board.usages());
    }
}

fn give_up_on(map: &mut Cow<'_, Map>, nodes: &[NodeId]) {
    let drives = nodes.iter().flat_map(|node| map.drives_of(*node));
    let lost = BTreeSet::from_iter(drives.filter(|drive| map.drive(*drive).role == Role::Member));
    if !lost.is_empty() {
        let map = map.to_mut();
        lost.into_iter().for_each(|drive| map.drives[drive.0 as usize].role = Role::Lost);
        map.replan();
    }
}

fn widen_records_domain(map: &mut Cow<'_, Map>) {
    let (domain, copies_min) = (map.pools[0].domain, map.pools[0].copies_min());
    if map.records_domain < domain
        && map
            .groups()
            .all(|(_, group)| map.by_unit(group.in_sync.clone(), domain).len() >= copies_min)
    {
        map.to_mut().records_domain = domain;
    }
}
