//! Advisory locks across mounts. A file's locks are one record.
//!
//! Offline they hold within the mount. A session that has some also has a *token*, which a keeper removes with them. Commits need it.

use std::cell::{Cell, RefCell};
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::time::Duration;

use scree_records::Error::Full;
use scree_records::{Change, Expect, Name, Record, Stamp};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use crate::body::Pinned;
use crate::cells::give_way;
use crate::stored::{self, Gate, Shelf, kind, unchanged};
use crate::{Error, FileId, Mount, Result};

const LOCKS_MAX: usize = 8192;
const OFFLINE_POLL: Duration = Duration::from_millis(10);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    /// Within its mount.
    pub owner: u64,
    /// The open file that it was taken through.
    pub handle: u64,
    pub pid: u32,
    /// Those of `flock` and those of `fcntl` do not see each other.
    pub is_flock: bool,
    pub is_exclusive: bool,
    pub range: RangeInclusive<u64>,
}

/// Each with its session.
type Locks = Vec<(u64, Lock)>;

/// What a mount knows of the locks on one file.
#[derive(Default)]
pub(crate) struct Held {
    changing: Mutex<()>,
    last: RefCell<Option<(Option<Stamp>, Locks)>>,
    own: RefCell<Vec<Lock>>,
    /// The cluster may have some of them.
    was_sent: Cell<bool>,
}

fn name(file: FileId) -> Name {
    stored::name(kind::LOCKS, &[file.0])
}

/// It is a pin, so that the keeper finds both alike.
pub(crate) fn token(file: FileId, session: u64) -> Name {
    stored::name(kind::PIN, &[file.0, session, 0])
}

async fn read(shelf: &Shelf, file: FileId) -> Result<(Option<Stamp>, Locks)> {
    let Some((stamp, record)) = shelf.get(&name(file)).await? else {
        return Ok(Default::default());
    };
    Ok((Some(stamp), stored::decode(&record.value)?))
}

/// Writes the locks, with the token of the one session whose locks differ from those read.
async fn write(
    shelf: &Shelf,
    file: FileId,
    session: u64,
    read: Option<Stamp>,
    locks: &Locks,
    condition: Option<(Name, Expect)>,
) -> Result<Option<Option<Stamp>>> {
    let put = |name, value: Option<_>| match value {
        Some(value) => Change::Put(name, Record { value, ..Record::default() }),
        None => Change::Delete(name),
    };
    let has_any = locks.iter().any(|(of, _)| *of == session);
    let changes = vec![
        put(name(file), (!locks.is_empty()).then(|| stored::encode(locks))),
        put(token(file, session), has_any.then(|| stored::encode(&Pinned::default()))),
    ];
    let mut conditions = vec![unchanged(name(file), read), Gate::is(&[])];
    conditions.extend(condition);
    let stamp = shelf.making_room().commit(conditions, changes).await?;
    Ok(stamp.map(|stamp| (!locks.is_empty()).then_some(stamp)))
}

/// Of a session that was found given up after its token was `seen`. It may have come back and locked since.
pub(crate) async fn release_all(
    shelf: &Shelf,
    file: FileId,
    session: u64,
    seen: Stamp,
) -> Result<()> {
    let (stamp, mut locks) = read(shelf, file).await?;
    locks.retain(|(of, _)| *of != session);
    let is_as_seen = (token(file, session), Expect::At(seen));
    write(shelf, file, session, stamp, &locks, Some(is_as_seen)).await.map(drop)
}

impl Lock {
    fn meets(&self, other: &Self) -> bool {
        self.is_flock == other.is_flock
            && self.range.start() <= other.range.end()
            && other.range.start() <= self.range.end()
    }

    fn obstacle<'l>(&self, session: u64, locks: &'l Locks) -> Option<&'l (u64, Lock)> {
        let clashes = |it: &Self| it.meets(self) && (it.is_exclusive || self.is_exclusive);
        locks.iter().find(|(of, it)| (*of, it.owner) != (session, self.owner) && clashes(it))
    }

    /// Takes its range out of its owner's locks.
    fn clear(&self, own: &mut Vec<Self>) {
        let (start, end) = (*self.range.start(), *self.range.end());
        for cut in Vec::from_iter(own.extract_if(.., |it| it.owner == self.owner && it.meets(self)))
        {
            let (from, to) = (*cut.range.start(), *cut.range.end());
            own.extend((from < start).then(|| Self { range: from..=start - 1, ..cut }));
            own.extend((end < to).then(|| Self { range: end + 1..=to, ..cut }));
        }
    }

    fn add_to(&self, own: &mut Vec<Self>) {
        self.clear(own);
        let (mut start, mut end) = self.range.clone().into_inner();
        let touches = |it: &mut Self| {
            (it.owner, it.is_flock, it.is_exclusive)
                == (self.owner, self.is_flock, self.is_exclusive)
                && (it.range.end().checked_add(1) == Some(start)
                    || end.checked_add(1) == Some(*it.range.start()))
        };
        for it in Vec::from_iter(own.extract_if(.., touches)) {
            (start, end) = (start.min(*it.range.start()), end.max(*it.range.end()));
        }
        own.push(Self { range: start..=end, ..*self });
    }
}

impl Mount {
    pub(crate) fn has_lock(&self, file: FileId, is_meant: impl Fn(&Lock) -> bool) -> bool {
        self.locks.borrow().get(&file).is_some_and(|held| held.own.borrow().iter().any(is_meant))
    }

    fn own_locks(&self, file: FileId, session: u64) -> Locks {
        let own = self.locks.borrow().get(&file).map(|held| held.own.borrow().clone());
        own.into_iter().flatten().map(|lock| (session, lock)).collect()
    }

    /// A lock that is in the way. Its `pid` is 0 if it is another mount's.
    pub async fn test_lock(&self, file: FileId, wish: &Lock) -> Result<Option<Lock>> {
        let (session, there) =
            (self.writer()?, async || Ok(read(self.cells.shelf_of(file), file).await?.1));
        let locks = self.cells.here_or_there(|_| Ok(self.own_locks(file, session)), there).await?;
        let shown = |(of, it): &(u64, Lock)| Lock {
            pid: if *of == session { it.pid } else { 0 },
            ..it.clone()
        };
        Ok(wish.obstacle(session, &locks).map(shown))
    }

    /// Returns once the lock may be free.
    pub async fn wait_for_lock(&self, file: FileId, wish: &Lock) -> Result<()> {
        let shelf = self.cells.shelf_of(file);
        let there = async || {
            let (stamp, locks) = read(shelf, file).await?;
            if wish.obstacle(self.writer()?, &locks).is_some() {
                shelf.client.changed(&shelf.locator, &name(file), stamp).await?;
            }
            Ok(true)
        };
        if !self.cells.here_or_there(|_| Ok(false), there).await? {
            scree_io::sleep(OFFLINE_POLL).await;
        }
        Ok(())
    }

    /// Tells the cluster of the locks as they are after a time offline. Those on a file that another
    /// mount has locked meanwhile have lapsed.
    pub(crate) async fn restore_locks(&self) -> Result<()> {
        let all =
            Vec::from_iter(self.locks.borrow().iter().map(|(file, held)| (*file, held.clone())));
        for (file, held) in all {
            let (shelf, session) = (self.cells.shelf_of(file), self.writer()?);
            held.was_sent.set(true);
            loop {
                let ((stamp, mut locks), own) =
                    (read(shelf, file).await?, self.own_locks(file, session));
                locks.retain(|(of, _)| *of != session);
                if own.iter().all(|(_, lock)| lock.obstacle(session, &locks).is_none()) {
                    locks.extend(own);
                }
                if let Some(stamp) = write(shelf, file, session, stamp, &locks, None).await? {
                    held.last.replace(Some((stamp, locks)));
                    break;
                }
                shelf.gate().await?;
            }
            if Rc::strong_count(&held) == 2 && held.own.borrow().is_empty() {
                self.locks.borrow_mut().remove(&file);
            }
        }
        Ok(())
    }

    pub(crate) async fn add_lock(&self, file: FileId, wish: &Lock) -> Result<()> {
        self.change_locks(file, Some(wish), |own| wish.add_to(own)).await
    }

    pub(crate) async fn clear_lock(&self, file: FileId, lock: &Lock) -> Result<()> {
        self.change_locks(file, None, |own| lock.clear(own)).await
    }

    pub(crate) async fn remove_locks(
        &self,
        file: FileId,
        is_meant: impl Fn(&Lock) -> bool,
    ) -> Result<()> {
        match self.has_lock(file, &is_meant) {
            true => self.change_locks(file, None, |own| own.retain(|it| !is_meant(it))).await,
            false => Ok(()),
        }
    }

    async fn change_locks(
        &self,
        file: FileId,
        wish: Option<&Lock>,
        edit: impl Fn(&mut Vec<Lock>),
    ) -> Result<()> {
        let held = self.locks.borrow_mut().entry(file).or_default().clone();
        let (outcome, is_known) = loop {
            let Some(local) = self.cells.offline() else {
                held.was_sent.set(true);
                match self.change_held(file, &held, wish, &edit).await {
                    Err(error) if self.cells.has_left(error) => continue,
                    outcome => break (outcome, true),
                }
            };
            let (_turn, session) = (local.turn.lock().await, self.writer()?);
            if self.cells.offline().is_some() {
                let own = self.own_locks(file, session);
                let outcome = match wish {
                    Some(wish) if wish.obstacle(session, &own).is_some() => Err(Error::Locked),
                    Some(_) if own.len() >= LOCKS_MAX => Err(Error::TooManyLocks),
                    _ => Ok(()),
                };
                break (outcome.map(|()| edit(&mut held.own.borrow_mut())), !held.was_sent.get());
            }
        };
        if is_known && Rc::strong_count(&held) == 2 && held.own.borrow().is_empty() {
            self.locks.borrow_mut().remove(&file);
        }
        outcome
    }

    async fn change_held(
        &self,
        file: FileId,
        held: &Held,
        wish: Option<&Lock>,
        edit: impl Fn(&mut Vec<Lock>),
    ) -> Result<()> {
        let (_alone, mut conflicts) = (held.changing.lock().await, 0);
        let (shelf, session, before) =
            (self.cells.shelf_of(file), self.writer()?, held.own.borrow().clone());
        let mut own = before.clone();
        edit(&mut own);
        if wish.is_none() {
            // Whatever comes of it, they are not to be counted on.
            held.own.replace(own.clone());
        }
        loop {
            // At first it assumes that nothing has changed, or that there are none.
            let (stamp, mut locks) = match conflicts {
                0 => held.last.take().unwrap_or_default(),
                _ => read(shelf, file).await?,
            };
            let has_lapsed = !before.is_empty() && locks.iter().all(|(of, _)| *of != session);
            let refusal = match wish {
                _ if has_lapsed => Some(wish.map_or(Ok(()), |_| Err(Error::Lapsed))),
                Some(wish) if wish.obstacle(session, &locks).is_some() => Some(Err(Error::Locked)),
                Some(_) if locks.len() >= LOCKS_MAX => Some(Err(Error::TooManyLocks)),
                _ => None,
            };
            match refusal {
                Some(refusal) if conflicts > 0 => return refusal,
                Some(_) => {}
                None => {
                    locks.retain(|(of, _)| *of != session);
                    locks.extend(own.iter().map(|lock| (session, lock.clone())));
                    let written = match write(shelf, file, session, stamp, &locks, None).await {
                        // No one else would release it.
                        Err(Error::Records(Full)) if wish.is_none() => None,
                        written => written?,
                    };
                    if let Some(stamp) = written {
                        held.last.replace(Some((stamp, locks)));
                        held.own.replace(own);
                        return Ok(());
                    } else if conflicts > 0 {
                        shelf.gate().await?;
                    }
                }
            }
            give_way(&mut conflicts).await;
        }
    }
}
