//! Making sure that etcd has the latest map, and giving it that if it has none or an old one.
//! That is also how a cluster begins.
//!
//! A write is acknowledged only under a map that two failure units have on their drives. So the
//! latest map among all nodes but one unit's is as late as any that was written under.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use scree_io::now;
use scree_protocol::{Domain, Epoch, Happening, Map, NodeId, Stamp};

use super::ledger::Head;
use super::{millis_since_1970, with_version};
use crate::peers::hearing::Hearing;
use crate::peers::wire::Beat;

/// How long the last unit is waited for.
const STRAGGLER_WAIT: Duration = Duration::from_secs(10);
/// Above whatever a node that is away may have been given.
const SKIPPED: u32 = 1024;
/// A node has to enter its address before it can hear the others, and so perhaps into an old map.
/// Such changes count in these bits of a version, so that they never outrank a vetted one.
const UNVETTED_BITS: u32 = 20;

/// What other nodes have said of their maps since some time.
pub(super) struct Poll<'a> {
    pub map: &'a Map,
    pub hearing: &'a Hearing,
    pub since: Instant,
}

impl Poll<'_> {
    /// Its answer, if that shows no later map.
    fn consent(&self, node: NodeId) -> Option<Beat> {
        let (asked, beat) = self.hearing.0.get(&node)?.answer?;
        (asked >= self.since && beat.version <= self.map.version).then_some(beat)
    }

    /// Whether the nodes that have not answered are too few to have gone on without the rest. Then
    /// a map that etcd has too may be built on.
    pub fn vets(&self, me: NodeId) -> bool {
        let (Self { map, hearing, .. }, agrees) = (self, |node| self.consent(node).is_some());
        let racks = BTreeSet::from_iter(
            hearing.watched(map).filter(|it| !agrees(*it)).map(|it| map.rack_of(it)),
        );
        hearing.up(map).all(agrees)
            || hearing.weigh(map, agrees).is_gt()
            || racks.len() == 1 && !racks.contains(&map.rack_of(me))
    }

    /// Whether the map may replace what etcd has. Otherwise gives the nodes that are waited for.
    /// An operator answers for the `excused`.
    pub fn allows_restore(&self, excused: &[String]) -> Result<(), Vec<NodeId>> {
        let Self { map, hearing, since } = *self;
        // One that has etcd has another etcd, or has yet to notice.
        let agrees = |node| {
            self.consent(node).is_some_and(|beat| !beat.has_etcd)
                || excused.contains(&map.node(node).name)
        };
        let missing = Vec::from_iter(hearing.up(map).filter(|node| !agrees(*node)));
        let units = BTreeSet::from_iter(missing.iter().map(|node| map.unit_of_node(*node)));
        // The others would have gone on without a node that is down, so its word has no weight.
        let is_majority = hearing.weigh(map, |node| map.node(node).up && agrees(node)).is_gt();
        let has_waited = now() - since >= STRAGGLER_WAIT;
        let is_safe = match units.len() {
            0 => is_majority || has_waited || hearing.watched(map).all(agrees),
            1 => is_majority && has_waited && map.records_domain > Domain::Drive,
            _ => false,
        };
        if is_safe && hearing.ahead_of(map.version).is_none() { Ok(()) } else { Err(missing) }
    }
}

/// Gives a changed map its next version.
pub(super) fn successor(map: Map, is_vetted: bool) -> Map {
    let sequence =
        (map.version.sequence | if is_vetted { (1 << UNVETTED_BITS) - 1 } else { 0 }) + 1;
    let version = Stamp { sequence, ..map.version };
    with_version(Map { serial: map.serial + 1, ..map }, version)
}

pub(super) fn restored(map: &Map, head: Option<Head>) -> Map {
    let (mut map, theirs) = (map.clone(), head.map(|head| head.version).unwrap_or_default());
    map.pools[0].groups.iter_mut().for_each(|group| group.epoch.0 += SKIPPED);
    map.placement += u64::from(SKIPPED);
    map.serial = map.serial.max(head.map_or(0, |head| head.serial)) + 1;
    map.note(Happening::MapRestored, millis_since_1970());
    let epoch = Epoch(map.version.epoch.max(theirs.epoch).0 + 1);
    with_version(map, Stamp { epoch, sequence: 0 })
}
