//! Reading and listing records. During a term the primary's index holds only what every in-sync
//! member has, so neither waits for a batch in flight.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use bytes::Bytes;
use futures_util::future::try_join_all;
use scree_protocol::{
    ChunkRun, DriveId, Fault, GroupId, Lease, LeaseId, ListQuery, Listed, Name, Namespace, Page,
    Pledgee, PoolId, Record, Response, Scope, Stamp, key,
};
use scree_store::{Item, Slot};

use super::{Term, claims};
use crate::call::{Answer, Call};
use crate::member::{Member, tables};

impl Member {
    pub async fn get(
        &self,
        pool: PoolId,
        locator: &[u8],
        name: &Name,
        hold: Option<LeaseId>,
    ) -> Result<Response, Fault> {
        let owner = key::hash(locator);
        let term = self.term_for(pool, owner)?;
        let key = key::encode(locator, name);
        let Some(slot) = self.store.get(tables::records(pool), &key).filter(|_| name.family != 0)
        else {
            return Ok(Response::Record(None));
        };
        if slot.is_live() && slot.value_len() == Record::BARE_BODY_BYTES {
            let record = Record { summary: slot.summary, ..Record::default() };
            return Ok(Response::Record(Some((slot.stamp, record))));
        }
        if let Some(id) = hold {
            self.hold(id, owner, &key);
        }
        let body = self.read_anywhere(&term, &key, &slot).await?;
        let record = body.map(|body| Record::decode(slot.summary, body).ok_or(Fault::Corrupt));
        Ok(Response::Record(record.transpose()?.map(|record| (slot.stamp, record))))
    }

    /// Leases a record's runs. It goes by the claims, since the record may be dropped while it is read.
    fn hold(&self, id: LeaseId, owner: u64, key: &[u8]) -> Vec<ChunkRun> {
        let listed = claims::listed(&self.store, owner, [key].into_iter());
        let runs = Vec::from_iter(listed.into_iter().map(|(_, run)| run));
        if !runs.is_empty() {
            let lease = Lease { id, owner, runs: runs.clone(), writing: false };
            self.leadership.leases.borrow_mut().grant(lease);
        }
        runs
    }

    pub async fn get_unless(
        &self,
        locator: &[u8],
        name: &Name,
        seen: Stamp,
        pledge: Option<Pledgee>,
        hold: Option<LeaseId>,
    ) -> Result<Response, Fault> {
        let (pool, hash, key) = (PoolId::DEFAULT, key::hash(locator), key::encode(locator, name));
        self.term_for(pool, hash)?;
        let slot = self.store.get(tables::records(pool), &key);
        if slot.is_none_or(|slot| !slot.is_live() || slot.stamp != seen) {
            return self.get(pool, locator, name, hold).await;
        }
        if let Some(id) = hold {
            return Ok(Response::Held(self.hold(id, hash, &key)));
        }
        let is_pledged = pledge.is_some_and(|to| {
            Namespace::of(locator).is_some()
                && self.leadership.is_idle(hash)
                && self.leadership.pledges.give(hash, &key, to)
        });
        Ok(if is_pledged { Response::Pledged } else { Response::Changed(false) })
    }

    /// A record's body from this drive or, failing that, from a backup.
    pub(super) async fn read_anywhere(
        &self,
        term: &Term,
        key: &[u8],
        slot: &Slot,
    ) -> Result<Option<Bytes>, Fault> {
        if let Ok(read) = self.read_body(key, slot).await {
            return Ok(read.map(|(body, _)| body).or(slot.is_live().then(Bytes::new)));
        }
        // This drive is asked again, last: its error may have been a passing one.
        let drives = [&term.backups[..], &[term.primary]].concat();
        let key = Bytes::copy_from_slice(key);
        Ok(Box::pin(self.fetch_from(&drives, term.span.group.pool, &key, slot.stamp))
            .await?
            .0
            .value)
    }

    /// Fails with `Corrupt` only if every drive says so.
    pub async fn fetch_from(
        &self,
        drives: &[DriveId],
        pool: PoolId,
        key: &Bytes,
        stamp: Stamp,
    ) -> Result<(Item, Bytes), Fault> {
        let mut fault = Fault::Corrupt;
        for drive in drives {
            match self.router.call(*drive, Call::Fetch { pool, key: key.clone(), stamp }).await {
                Ok(Answer::Item(item, note)) => return Ok((item, note)),
                Err(Fault::Corrupt) => {}
                _ => fault = Fault::NotServing,
            }
        }
        Err(fault)
    }

    /// Asks each drive of this node for the groups that it leads.
    pub async fn list_on_node(
        &self,
        pool: PoolId,
        bits: u8,
        groups: Vec<u32>,
        query: ListQuery,
    ) -> Result<Response, Fault> {
        let (map, mut by_primary) = (self.router.known_map()?, BTreeMap::<_, Vec<_>>::new());
        for index in groups {
            let primary = map.group(GroupId { pool, index }).map(|group| group.primary);
            let bay = primary
                .filter(|_| pool == PoolId::DEFAULT)
                .and_then(|drive| self.router.bay_of(drive));
            by_primary.entry(bay.ok_or(Fault::NotServing)?).or_default().push(index);
        }
        let pages = by_primary.into_iter().map(async |(bay, groups)| {
            match self
                .router
                .call_bay(bay, Call::List { bits, groups, query: query.clone() })
                .await?
            {
                Answer::Client(Response::Page(page)) => Ok(page),
                _ => Err(Fault::Interrupted),
            }
        });
        Ok(Response::Page(Page::merge(try_join_all(pages).await?, query.limit)))
    }

    pub fn list(&self, bits: u8, groups: &[u32], query: &ListQuery) -> Result<Response, Fault> {
        let (map, pool) = (self.router.known_map()?, PoolId::DEFAULT);
        let layout =
            map.pool(pool).filter(|pool| pool.group_bits == bits).ok_or(Fault::StaleEpoch)?;
        groups.iter().try_for_each(|&index| self.term(GroupId { pool, index }).map(drop))?;
        let bounds = Bounds::of(query);
        let (mut page, limit) = (Page::default(), query.limit.min(ListQuery::LIMIT_MAX));
        let mut from = bounds.from.clone().filter(|_| query.family != 0);
        // Each rolled-up prefix ends a scan, and the next starts behind all its keys.
        while let Some(start) = from {
            let scanned = self.store.scan(tables::records(pool), &start, |key, slot| {
                if !key.starts_with(&bounds.within) {
                    return ControlFlow::Break(None);
                }
                let is_ours = groups.binary_search(&layout.group_index(slot.hash)).is_ok();
                let Some((locator, suffix)) = is_ours.then(|| key::decode(key)).flatten() else {
                    return ControlFlow::Continue(());
                };
                if page.items.len() == limit {
                    page.more = true;
                    return ControlFlow::Break(None);
                }
                if let Some(prefix) = rolled_up(query, &locator) {
                    let behind = key::beyond(key::prefix(query.family, &prefix));
                    page.items.push(Listed::Prefix(prefix));
                    return ControlFlow::Break(behind);
                }
                let (stamp, summary) = (slot.stamp, Bytes::copy_from_slice(slot.summary));
                page.items.push(Listed::Record { locator, suffix, stamp, summary });
                ControlFlow::Continue(())
            });
            from = scanned.flatten();
        }
        Ok(Response::Page(page))
    }
}

/// The keys that a query covers.
struct Bounds {
    /// They start with this,
    within: Vec<u8>,
    /// and are not below this. `None` if there are none.
    from: Option<Vec<u8>>,
}

impl Bounds {
    fn of(query: &ListQuery) -> Self {
        let encode = |locator: &[u8], suffix: &Bytes| {
            key::encode(locator, &Name::new(query.family, suffix.clone()))
        };
        let within = match &query.scope {
            Scope::Prefix { prefix, .. } => key::prefix(query.family, prefix),
            Scope::Locator { locator, suffix_prefix } => encode(locator, suffix_prefix),
        };
        let from = match &query.after {
            None => Some(Vec::new()),
            Some(after) => match (rolled_up(query, &after.locator), &after.suffix) {
                (Some(prefix), _) => key::beyond(key::prefix(query.family, &prefix)),
                (None, Some(suffix)) => Some([encode(&after.locator, suffix), vec![0]].concat()),
                (None, None) => key::beyond(encode(&after.locator, &Bytes::new())),
            },
        };
        Self { from: from.map(|from| from.max(within.clone())), within }
    }
}

/// The prefix that stands for `locator` in this listing, if one does.
fn rolled_up(query: &ListQuery, locator: &Bytes) -> Option<Bytes> {
    let Scope::Prefix { prefix, delimiter } = &query.scope else { return None };
    let rest = locator.strip_prefix(&prefix[..]).filter(|_| !delimiter.is_empty())?;
    let at = rest.windows(delimiter.len()).position(|window| window == delimiter)?;
    Some(locator.slice(..prefix.len() + at + delimiter.len()))
}
