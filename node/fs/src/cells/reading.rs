//! Reading a cell: from the cache, from its primary, or from any one copy.

use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{Either, select};
use scree_io::{now, sleep, spawn};
use scree_records::{COPY_AGE_MAX, Extra, Extras, Hold, Name, Pledge, Record, Since, Stamp};

use super::{Cells, FRESH, Intent, Key, Seen, Stored};
use crate::inode::Inode;
use crate::stored::{self, Shelf, kind};
use crate::{Error, FileId, Result};

/// An older cell that a reader accepts is fetched for the next.
const REFRESH_AGE: Duration = Duration::from_secs(1);
/// A reader that accepts any copy gives the primary this long, and then twice as long each time.
const PRIMARY_PATIENCE: Duration = Duration::from_millis(50);
const PRIMARY_PATIENCE_MAX: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wish {
    Latest,
    /// With the runs that it lists held.
    Held,
    /// With a pledge, if it is cached and the primary gives one.
    Pledged,
    AnyCopy,
}

/// A cell's record. The default stands for none.
#[derive(Default)]
pub(super) struct Found {
    pub stamp: Option<Stamp>,
    pub stored: Stored,
    hold: Hold,
    pledge: Option<Pledge>,
    /// How long before the request it may have been replaced.
    age: Duration,
}

impl Cells {
    /// From the cache if it was the latest less than `age` ago.
    pub async fn read(self: &Rc<Self>, key: Key, age: Duration) -> Result<Seen> {
        let cached = self.cached(key);
        let wish = self.wish(age, cached.as_ref());
        let is_pledged =
            |it: &Seen| it.pledge.is_some_and(|it| self.home.client.is_covered_by(&it));
        let Some(seen) =
            cached.filter(|it| self.snapshot.is_some() || now() - it.since < age || is_pledged(it))
        else {
            return Ok(self.fetch_as(key, wish).await?.0);
        };
        if self.snapshot.is_none()
            && now() - seen.since > REFRESH_AGE
            && !self.cache.is_in_flight(key)
        {
            let this = self.clone();
            spawn(async move { drop(this.fetch_as(key, wish).await) });
        }
        Ok(seen)
    }

    /// A pledge holds up other mounts, which is not worth it for polling, or for a file that they all write.
    fn wish(&self, age: Duration, cached: Option<&Seen>) -> Wish {
        let is_shared = || cached.is_some_and(|it| it.inode().is_ok_and(|it| it.is_shared()));
        let is_page = || cached.and_then(|it| it.cell.as_ref()).is_some_and(|it| it.page().is_ok());
        match age {
            _ if self.is_direct || self.snapshot.is_some() => Wish::Latest,
            FRESH if is_page() => Wish::Pledged,
            // Each open of a file asks all its copies.
            _ if self.is_signed => Wish::Latest,
            FRESH if !is_shared() => Wish::Pledged,
            _ if age > COPY_AGE_MAX => Wish::AnyCopy,
            _ => Wish::Latest,
        }
    }

    pub async fn inode(self: &Rc<Self>, id: FileId, age: Duration) -> Result<Rc<Inode>> {
        let there = async || self.read(Key::inode(id), age).await?.inode();
        self.here_or_there(|local| local.inode(id), there).await
    }

    fn decode(&self, stamp: Stamp, record: &Record) -> Result<Found> {
        let stored = Stored::decode(record)?;
        self.note_generation(stored.generation);
        Ok(Found { stamp: Some(stamp), stored, ..Found::default() })
    }

    /// From the primary, or if it is signed from all copies.
    pub(super) async fn get(&self, key: Key, name: &Name, floor: u64, wish: Wish) -> Result<Found> {
        if let Some(trust) = &self.trust {
            let extra = match wish {
                Wish::Held => Extra::Hold,
                Wish::Pledged => Extra::Pledge,
                Wish::Latest | Wish::AnyCopy => Extra::Nothing,
            };
            let get = trust.get((self.shelf(key), name), (key, floor), extra, |_| true);
            let Some((stamp, stored, Extras { hold, pledge })) = Box::pin(get).await? else {
                return Ok(Found::default());
            };
            // That one is not signed.
            self.note_generation(if key == Key::MOVES { 0 } else { stored.generation });
            return Ok(Found { stamp: Some(stamp), stored, hold, pledge, age: Duration::ZERO });
        }
        let Shelf { client, locator } = self.shelf(key);
        let known =
            self.cached(key).filter(|_| self.snapshot.is_none() && name.family == kind::CELL);
        let unheld = |(stamp, record)| (stamp, record, Hold::default());
        let found = match known {
            Some(Seen { stamp: Some(stamp), stored, .. }) => {
                let (since, hold) = if wish == Wish::Held {
                    client.hold_unless(locator, name, stamp).await?
                } else {
                    let since = client.get_unless(locator, name, stamp, wish == Wish::Pledged);
                    (since.await?, Hold::default())
                };
                match since {
                    Since::Changed(found) => found.map(|(stamp, record)| (stamp, record, hold)),
                    Since::Unchanged(pledge) => {
                        let age = Duration::ZERO;
                        return Ok(Found { stamp: Some(stamp), stored, hold, pledge, age });
                    }
                }
            }
            _ if wish == Wish::Held => client.get_held(locator, name).await?,
            _ => client.get(locator, name).await?.map(unheld),
        };
        let Some((stamp, record, hold)) = found else { return Ok(Found::default()) };
        Ok(Found { hold, ..self.decode(stamp, &record)? })
    }

    /// A copy with an intent is of no use: only the latest can be checked against its outcome.
    async fn get_any(&self, key: Key) -> Result<Found> {
        let (Shelf { client, locator }, name) = (self.shelf(key), key.name());
        let other = async {
            let mut patience = PRIMARY_PATIENCE;
            loop {
                sleep(patience).await;
                if let Some((stamp, record)) = client.get_any_copy(locator, &name).await
                    && let Ok(found) = self.decode(stamp, &record)
                    && found.stored.intent.is_none()
                {
                    return Found { age: COPY_AGE_MAX, ..found };
                }
                patience = (2 * patience).min(PRIMARY_PATIENCE_MAX);
            }
        };
        match select(pin!(self.get(key, &name, 0, Wish::Latest)), pin!(other)).await {
            Either::Left((outcome, _)) => outcome,
            Either::Right((found, _)) => Ok(found),
        }
    }

    /// The latest, with the runs that it lists held.
    pub async fn fetch_held(&self, key: Key) -> Result<(Seen, Hold)> {
        self.fetch_as(key, Wish::Held).await
    }

    /// It writes nothing and waits for no one.
    async fn fetch_as(&self, key: Key, wish: Wish) -> Result<(Seen, Hold)> {
        let (flight, floor, mut undecided) = (self.cache.begin(key), self.floor(key)?, None);
        let (found, is_final) = loop {
            let mut found = match wish {
                Wish::AnyCopy if undecided.is_none() => Box::pin(self.get_any(key)).await?,
                _ => self.get(key, &key.name(), floor, wish).await?,
            };
            let matters = |it: &Intent| {
                self.shard(it.shard).is_ok()
                    && self.snapshot.is_none_or(|last| it.generation <= last)
            };
            let Some(intent) = found.stored.intent.take().filter(matters) else {
                break (found, true);
            };
            // An outcome is deleted only after its intents, so this one had none when it was asked for.
            if undecided.replace(intent.transaction) == Some(intent.transaction) {
                break (found, false);
            } else if self.shard(intent.shard)?.has(&intent.outcome()).await? {
                self.note_generation(intent.generation);
                break (Found { stored: intent.result(), ..found }, false);
            }
        };
        let is_later = |last: &u64| found.stored.now.is_none() || found.stored.generation > *last;
        let (Found { stamp, stored, hold, pledge, age }, is_final) =
            match self.snapshot.filter(is_later) {
                Some(last) => (self.past(key, last, wish).await?, true),
                None => (found, is_final),
            };
        let (cell, since) = (self.accept(key, &stored, floor)?, flight.began - age);
        let seen = Seen { stamp, stored, cell, since, pledge };
        Ok((if is_final { flight.land_with(seen) } else { seen }, hold))
    }

    /// A snapshot is asked only for cells that it has, so one that is lacking went with the snapshot.
    async fn past(&self, key: Key, last: u64, wish: Wish) -> Result<Found> {
        let later = stored::suffix(&[key.id.0, key.path.0, last]);
        let lines = self.shelf(key).list(kind::PAST, &[key.id.0, key.path.0]);
        let line = lines.first_after(later).await?.ok_or(Error::Gone)?;
        let found = self.get(key, &Name::new(kind::PAST, line.suffix), 0, wish).await?;
        let is_seen = found.stamp.is_some() && found.stored.generation <= last;
        is_seen.then_some(found).ok_or(Error::Gone)
    }
}
