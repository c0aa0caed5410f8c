//! What a node checks before it stores a client's batch in a signed file system.
//!
//! A shard's locator has the owner's key, so this needs nothing but the records that are replaced.
//! Only keepers delete what has been signed.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use futures_util::future::try_join_all;
use scree_records::{
    Batch, Change, Client, Denial, Expect, Fault, Inspector, Name, Record, Stamp, Transport,
    Verdict,
};

use super::Authority;
use crate::cells::{Key, Stored};
use crate::head::{HEAD, Head};
use crate::stored::{self, Address, GATE, Gate, TALLY, kind, unchanged};
use crate::{FileId, Time};

/// For a node's settings.
pub const INSPECTOR: Inspector = Inspector { concerns, inspect };

/// Of the records that one batch makes it read.
const READS_MAX: usize = 4096;

/// About two years of microseconds.
const COUNTER_SLACK: u64 = 1 << 46;

type Olds = BTreeMap<Name, Option<(Stamp, Record)>>;

fn changed(change: &Change) -> &Name {
    match change {
        Change::Put(name, _)
        | Change::Delete(name)
        | Change::DeletePrefix(name)
        | Change::Relabel(name, _) => name,
        Change::Append(append) => &append.prefix,
    }
}

fn concerns(batch: &Batch) -> bool {
    match Address::of(&batch.locator) {
        Some(Address::Head) => batch.changes.iter().any(|it| changed(it).family == kind::HEAD),
        Some(Address::Shard { owner, .. }) => owner.is_some(),
        None => false,
    }
}

fn require(holds: bool) -> Result<(), Denial> {
    holds.then_some(()).ok_or(Denial::Unsigned)
}

fn inspect(transport: Rc<dyn Transport>, batch: &mut Batch) -> Verdict<'_> {
    Box::pin(async move {
        let needed = |change: &Change| match (changed(change), change) {
            (name, _)
                if matches!(name.family, kind::HEAD | kind::CELL | kind::VERSION | kind::LEAF) =>
            {
                Some(name.clone())
            }
            (name, Change::Delete(_)) if name.family == kind::GRAVE => {
                Some(Key::inode(FileId(stored::numbers::<2>(&name.suffix).ok()?[1])).name())
            }
            _ => None,
        };
        let names = BTreeSet::from_iter(batch.changes.iter().filter_map(needed));
        (names.len() <= READS_MAX).then_some(()).ok_or(Fault::TooLarge)?;
        let (client, mut olds) = (Client::new(transport, 0), Olds::new());
        for names in Vec::from_iter(names).chunks(32) {
            let found =
                try_join_all(names.iter().map(|name| client.get(&batch.locator, name))).await;
            let found = found.map_err(|error| match error {
                scree_records::Error::Corrupt => Fault::Corrupt,
                _ => Fault::NotServing,
            });
            olds.extend(names.iter().cloned().zip(found?));
        }
        let stamp = |name: &Name| olds.get(name).map(|old| old.as_ref().map(|(stamp, _)| *stamp));
        let is_stale = batch.conditions.iter().any(|(name, expect)| match (stamp(name), expect) {
            (Some(found), Expect::At(wanted)) => found != Some(*wanted),
            (Some(found), Expect::Absent) => found.is_some(),
            _ => false,
        });
        batch
            .conditions
            .extend(olds.keys().filter_map(|name| Some(unchanged(name.clone(), stamp(name)?))));
        // Its conditions now contradict each other. If it is a retry, its group still answers it.
        if is_stale {
            return Ok(());
        }
        Ok(match Address::of(&batch.locator) {
            Some(Address::Shard { owner: Some(owner), id, .. }) => {
                check_shard(Authority { owner, system: id }, batch, &olds).await
            }
            _ => check_head(batch, &olds),
        }?)
    })
}

fn check_head(batch: &Batch, olds: &Olds) -> Result<(), Denial> {
    let old =
        olds.get(&HEAD).and_then(Option::as_ref).and_then(|(_, record)| Head::decode(record).ok());
    let old = old.and_then(|head| Some((head.id, head.charter?)));
    for change in batch.changes.iter().filter(|it| changed(it).family == kind::HEAD) {
        let new = match change {
            Change::Put(name, record) if *name == HEAD => Head::decode(record).ok(),
            _ => None,
        };
        let new = new.filter(|head| head.charter.is_some());
        require(new.as_ref().is_none_or(|head| head.is_genuine(&batch.locator)))?;
        if let Some((id, old)) = &old {
            let new = new.filter(|new| new.id == *id).and_then(|new| new.charter);
            let new = new.filter(|new| new.owner == old.owner).ok_or(Denial::Unsigned)?;
            require(new.serial > old.serial || new.signature == old.signature)?;
        }
    }
    Ok(())
}

async fn check_shard(authority: Authority, batch: &Batch, olds: &Olds) -> Result<(), Denial> {
    let decode = |record: &Record| Stored::decode(record).or(Err(Denial::Unsigned));
    let old_of = |name: &Name| match olds.get(name).ok_or(Denial::Unsigned)? {
        Some((_, record)) => decode(record),
        None => Ok(Stored::default()),
    };
    // The files whose inodes are signed anew, and what has to be kept for snapshots.
    let (mut signed, mut pasts, mut cells) = (BTreeSet::new(), BTreeMap::new(), BTreeSet::new());
    for change in batch.changes.iter().filter(|it| changed(it).family == kind::CELL) {
        let name = changed(change);
        let (key, old) = (Key::of(&name.suffix).or(Err(Denial::Unsigned))?, old_of(name)?);
        let new = match change {
            Change::Put(_, record) => {
                Some(decode(record)?).filter(|new| new.to_record() == *record)
            }
            Change::Delete(_) => Some(Stored::default()),
            _ => None,
        };
        let new =
            new.filter(|_| key.name() == *name && cells.insert(key)).ok_or(Denial::Unsigned)?;
        let check_new = |new: &Stored, old: &Stored| {
            authority.verify(key, new)?;
            require(
                key == Key::MOVES
                    || new.counter() > old.counter() && new.generation >= old.generation,
            )?;
            // A counter begins at the time. No one may use the rest up.
            require(
                new.counter() <= (old.counter() + 1).max(Time::now().micros() + COUNTER_SLACK),
            )?;
            let has_lapsed = new.seal.as_ref().is_some_and(|seal| seal.has_lapsed());
            (!has_lapsed).then_some(()).ok_or(Denial::CertificateExpired)
        };
        let is_same =
            |other: &Stored| new.without_intent().to_record() == other.without_intent().to_record();
        if !is_same(&old) {
            if !old.intent.as_ref().is_some_and(|intent| is_same(&intent.result())) {
                check_new(&new, &old)?;
                signed.extend((key == Key::inode(key.id)).then_some(key.id.0));
            }
            pasts.extend(old.past(key, new.generation));
        }
        new.intent.iter().try_for_each(|intent| check_new(&intent.result(), &new))?;
        scree_io::yield_now().await;
    }
    for change in batch.changes.iter().filter(|it| changed(it).family != kind::CELL) {
        let name = changed(change);
        let number = |at: usize| {
            let rest = name.suffix.get(8 * at..).unwrap_or_default();
            stored::numbers(rest).map(|[number]| number).or(Err(Denial::Unsigned))
        };
        require(match (name.family, change) {
            (kind::PAST, Change::Put(_, record)) => pasts.remove(name).as_ref() == Some(record),
            (kind::VERSION, Change::Put(_, record)) => {
                let version = decode(record)?;
                authority.verify(Key::inode(FileId(number(0)?)), &version)?;
                version.seal.is_some() && signed.contains(&number(0)?) && olds[name].is_none()
            }
            (kind::GRAVE, Change::Put(..)) => signed.contains(&number(1)?),
            (kind::GRAVE, Change::Delete(_)) => {
                let inode = old_of(&Key::inode(FileId(number(1)?)).name())?.now;
                signed.contains(&number(1)?)
                    || inode.is_some_and(|cell| cell.into_inode().is_ok_and(|it| it.links > 0))
            }
            (kind::LEAF, Change::Put(_, record)) => {
                olds[name].as_ref().is_none_or(|old| old.1 == *record)
            }
            (kind::OUTCOME | kind::PIN..=kind::RECEIPT, Change::Put(..) | Change::Delete(_)) => {
                true
            }
            (_, Change::Put(..)) if *name == TALLY => true,
            (_, Change::Put(..)) if *name == GATE => {
                batch.conditions.contains(&(GATE, Expect::Absent))
            }
            (_, Change::Relabel(_, label)) if *name == GATE => {
                batch.conditions.iter().any(|condition| Gate::rises(condition, label))
            }
            _ => false,
        })?;
    }
    require(pasts.is_empty())
}
