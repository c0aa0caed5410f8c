//! Showing a client this drive's own copy of a record, whether it leads the group or not.

use scree_protocol::{
    COPY_AGE_MAX, DriveId, Fault, GroupId, Map, Name, PoolId, Record, Response, Stamp, WhichCopy,
    key,
};

use super::{Member, tables};

impl Member {
    pub(super) async fn get_copy(
        &self,
        locator: &[u8],
        name: &Name,
        which: WhichCopy,
    ) -> Result<Response, Fault> {
        let (map, pool) = (self.router.known_map()?, PoolId::DEFAULT);
        let id = map.group_of(pool, key::hash(locator)).ok_or(Fault::NotServing)?;
        let is_here = |drive: &DriveId| map.drive(*drive).uuid == self.uuid;
        let group = map.group(id).filter(|group| group.in_sync.iter().any(is_here));
        let epoch = group.ok_or(Fault::NotServing)?.epoch;
        let limit = match which {
            WhichCopy::AcknowledgedIn(least) if epoch < least => return Err(Fault::NotServing),
            WhichCopy::AcknowledgedIn(_) => {
                Some(self.acknowledged_below(&map, id).ok_or(Fault::NotServing)?)
            }
            _ => self.replica_in(id, epoch).map(|_| None)?,
        };
        let key = key::encode(locator, name);
        let Some(slot) = self.store.get(tables::records(pool), &key) else {
            return Ok(Response::Record(None));
        };
        if limit.is_some_and(|limit| slot.stamp >= limit) {
            return Err(Fault::NotServing);
        } else if slot.is_live()
            && matches!(which, WhichCopy::OtherThan(seen) if seen == slot.stamp)
        {
            return Ok(Response::Changed(false));
        }
        let body = self.read_body(&key, &slot).await?;
        let record = body.map(|(body, _)| Record::decode(slot.summary, body).ok_or(Fault::Corrupt));
        Ok(Response::Record(record.transpose()?.map(|record| (slot.stamp, record))))
    }

    /// What it has below this stamp is final. `None` unless it has all that the group has acknowledged
    /// up to the epoch of `map`, and no term can have begun without it more than [`COPY_AGE_MAX`] ago.
    fn acknowledged_below(&self, map: &Map, id: GroupId) -> Option<Stamp> {
        let (group, me) = (map.group(id)?, map.drive_with(self.uuid)?);
        let replica = self.replicas.borrow().get(&id).cloned()?;
        let standing = replica.standing.borrow();
        // The next epoch acknowledges nothing until this drive is activated in it.
        let is_whole = replica.remembers.get()
            && self.bits.try_lock().is_ok_and(|bits| *bits == map.pools[0].group_bits)
            && standing.intact
            // A merge that undoes a batch activates it before all is settled.
            && standing.settled.end == standing.epoch
            && standing.in_sync.contains(&me)
            && group.epoch.0.checked_sub(standing.epoch.0).is_some_and(|ahead| ahead <= 1);
        // Each lease shows that its grantor had no later map than this node has.
        let nodes = group.in_sync.iter().map(|drive| map.drive(*drive).node);
        let others = Vec::from_iter(nodes.filter(|node| *node != map.drive(me).node));
        let is_recent =
            self.router.leases().has_held(&others, COPY_AGE_MAX) && self.router.has_latest_view();
        let settled = Stamp { epoch: standing.epoch, sequence: 0 };
        (is_whole && is_recent).then(|| settled.max(replica.acknowledged_below.get()))
    }
}
