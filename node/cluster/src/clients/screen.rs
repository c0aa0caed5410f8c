//! Which requests a token allows.
//!
//! A primary draws each run's id, and a record may list a run anew only with the grant that came
//! with that id. So the runs in a namespace's records are its own, and may be granted to its readers.

use scree_net::token::{Claims, Denial, Right};
use scree_protocol::native::{Grant, Terms};
use scree_protocol::{
    Batch, CHUNK_BYTES, Change, ChunkId, ChunkRun, Counter, DriveId, Fault, FragmentId,
    GROUP_BITS_MAX, LOCATOR_BYTES_MAX, Lease, Map, Name, Namespace, PoolId, Provenance, Request,
    Scope, key, namespace, stripe,
};

use super::grants::{Due, Grantor};

const RUN_BYTES_MAX: u64 = 4 << 30;
const LISTED_MAX: usize = 1000;

struct Token<'a>(&'a Claims);

impl Token<'_> {
    fn has(&self, right: Right) -> Result<(), Denial> {
        let lack = if right == Right::Read { Denial::Read } else { Denial::Write };
        self.0.rights.contains(&right).then_some(()).ok_or(lack)
    }

    fn reaches(
        &self,
        right: Right,
        locator: &[u8],
        families: impl IntoIterator<Item = u8>,
    ) -> Result<(), Fault> {
        let is_inside = Namespace::new(&self.0.namespace).and_then(|it| it.name(locator)).is_some()
            && families.into_iter().all(|family| family >= namespace::FIRST_FAMILY);
        is_inside.then_some(()).ok_or(Denial::Namespace).and(self.has(right))?;
        are_short([locator])
    }

    fn may_read(&self, locator: &[u8], name: &Name) -> Result<(), Fault> {
        self.reaches(Right::Read, locator, [name.family])?;
        are_short([&name.suffix[..]])
    }

    fn may_fill(&self, map: &Map, pool: PoolId) -> Result<(), Fault> {
        // The client may have a later map.
        let name = &map.pool(pool).ok_or(Fault::NotServing)?.name;
        Ok(self.0.pool.as_ref().is_none_or(|own| own == name).then_some(()).ok_or(Denial::Pool)?)
    }
}

/// A longer one names nothing, and would only take time and memory.
fn are_short<'a>(names: impl IntoIterator<Item = &'a [u8]>) -> Result<(), Fault> {
    let fit = names.into_iter().all(|name| name.len() <= LOCATOR_BYTES_MAX);
    fit.then_some(()).ok_or(Fault::TooLarge)
}

/// Also replaces the fields that are not a client's to choose.
pub(super) fn screen(
    grantor: &Grantor,
    map: &Map,
    drive: DriveId,
    request: &mut Request,
    shown: &[Grant],
) -> Result<Due, Fault> {
    let token = Token(&grantor.guest.claims);
    let may_read = |chunk: &ChunkId| grantor.check(shown, chunk.run, |it| it.pool == chunk.pool);
    let holds = |Lease { owner, runs, writing, .. }: &Lease| {
        runs.first().ok_or(Denial::Chunk)?;
        runs.iter().try_for_each(|run| {
            grantor.check(shown, run.id, |it| it.are_for(*owner, run) && (it.writing || !writing))
        })
    };
    if let Request::PutFragment { makes_room: true, .. } = request {
        return Err(Denial::Route.into());
    }
    match request {
        Request::Get { locator, name, hold, .. } => {
            token.reaches(Right::Read, locator, [name.family])?;
            if hold.is_some() {
                return Ok(Due::Answered { owner: key::hash(locator) });
            }
        }
        Request::GetCopy { locator, name, .. } => {
            token.may_read(locator, name)?;
            return Ok(Due::Answered { owner: key::hash(locator) });
        }
        Request::Watch { locator, name, .. } => token.may_read(locator, name)?,
        Request::GetUnless { locator, name, pledge, hold, .. } => {
            token.may_read(locator, name)?;
            // As for its batches.
            pledge.iter_mut().for_each(|to| to.client ^= token.0.id);
            if hold.is_some() {
                return Ok(Due::Answered { owner: key::hash(locator) });
            }
        }
        Request::List { query, groups, .. } => {
            let (Scope::Prefix { prefix: locator, delimiter: more }
            | Scope::Locator { locator, suffix_prefix: more }) = &query.scope;
            token.reaches(Right::Read, locator, [query.family])?;
            let after = query.after.iter().flat_map(|it| it.suffix.iter().chain([&it.locator]));
            are_short(after.chain([more]).map(|name| &name[..]))?;
            if groups.len() > 1 << GROUP_BITS_MAX {
                return Err(Fault::TooLarge);
            }
            query.limit = query.limit.min(LISTED_MAX);
        }
        Request::Commit { id, batch, vouched, .. } => {
            token.reaches(Right::Write, &batch.locator, batch.names().map(|name| name.family))?;
            check_changes(&token, map, batch)?;
            let runs = || batch.records().flat_map(|record| &record.chunks).copied();
            // An empty run makes no claim, so it could be anyone's.
            if runs().any(|run| !(1..=RUN_BYTES_MAX).contains(&run.len)) {
                return Err(Denial::Chunk.into());
            }
            let is_own = |run: &ChunkRun| {
                let fit = |it: &Terms| it.writing && it.are_for(key::hash(&batch.locator), run);
                grantor.check(shown, run.id, fit).is_ok()
            };
            *vouched = Some(runs().filter(is_own).collect());
            // So that no token can pass for another's client.
            id.client ^= token.0.id;
        }
        Request::OpenRun { locator, pool, .. } => {
            token.reaches(Right::Write, locator, [])?;
            token.may_fill(map, *pool)?;
            return Ok(Due::Answered { owner: key::hash(locator) });
        }
        Request::PutFragment { id, provenance, data, .. } => {
            grantor.check(shown, id.chunk.run, |it| {
                it.writing
                    && (it.pool, it.owner, it.opened)
                        == (id.chunk.pool, provenance.owner, provenance.opened)
            })?;
            if !is_well_cut(*id, *provenance, data.len()) {
                return Err(Denial::Route.into());
            }
            let class = map.pool(id.chunk.pool).and_then(|pool| pool.class);
            let found = map.drives.get(drive.0 as usize).map(|drive| drive.class);
            if class.is_some() && class != found {
                // The pool's class may have changed since the client's map.
                return Err(Fault::NotServing);
            }
        }
        Request::ReadFragment { id: FragmentId { chunk, .. }, .. }
        | Request::FindFragments(chunk)
        | Request::Suspect(chunk) => may_read(chunk)?,
        Request::ConfirmListed { owner, run } => {
            grantor.check(shown, *run, |it| it.owner == *owner)?
        }
        Request::Renew(lease) => return Ok(holds(lease).map(|()| Due::Renewed(lease.clone()))?),
        Request::Release { lease, .. } => holds(lease)?,
        Request::Space(pool) => token.may_fill(map, *pool)?,
    }
    Ok(Due::Nothing)
}

fn check_changes(token: &Token, map: &Map, batch: &Batch) -> Result<(), Fault> {
    if !batch.is_within_limits() {
        return Err(Fault::TooLarge);
    }
    batch.changes.iter().try_for_each(|change| match change {
        // Its work has no bound.
        Change::DeletePrefix(_) => Err(Denial::Route.into()),
        // Nodes fill a counter's pool on its behalf.
        Change::Put(name, record) if name.family == Counter::FAMILY => {
            let counter = Counter::from_summary(record.summary.clone()).ok_or(Denial::Route)?;
            token.may_fill(map, counter.pool)
        }
        _ => Ok(()),
    })
}

/// Repair counts on this.
fn is_well_cut(id: FragmentId, provenance: Provenance, len: usize) -> bool {
    let chunk_len = provenance.chunk_len as usize;
    (1..=CHUNK_BYTES).contains(&chunk_len)
        && u64::from(id.chunk.index) < RUN_BYTES_MAX / CHUNK_BYTES as u64
        && usize::from(id.position) < id.coding.width()
        && len == stripe::fragment_len(chunk_len, id.coding)
}
