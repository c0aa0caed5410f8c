//! What each node does for the volumes whose records it leads: sweeping, finishing what an engine
//! has left undone, and removing what a command has left half made.
//!
//! All its changes are conditional, so two keepers at one volume do no harm.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join;
use scree_io::{now, sleep, spawn, timeout};
use scree_records::Stamp;
use tokio::sync::Semaphore;

use crate::catalogue::names::Link;
use crate::head::{Glance, TEMPORARY};
use crate::journal::Gate;
use crate::stored::{
    FAMILY_LEAD, JOURNAL_LEAD, Line, Listing, NAME_LEAD, Shelf, decode, kind, last_number,
};
use crate::sweep::sweep;
use crate::volume::Volume;
use crate::{Error, Result, Volumes};

/// Between rounds it rests at least this many times as long as one took.
const REST_FACTOR: u32 = 10;
const ENGINES_MAX: usize = 4;
/// An export's snapshot is given up when it has not been renewed for this many patrols.
const PATROLS_UNRENEWED_MAX: u32 = 3;

#[derive(Clone, Copy)]
pub struct Keeper {
    /// How often it looks for work that has been asked for,
    pub interval: Duration,
    /// and how often for what a crash has left.
    pub patrol_interval: Duration,
}

impl Default for Keeper {
    fn default() -> Self {
        Self { interval: Duration::from_secs(1), patrol_interval: Duration::from_secs(30) }
    }
}

struct Rounds {
    keeper: Keeper,
    volumes: Volumes,
    /// The volumes that it is looking after.
    busy: RefCell<BTreeSet<u64>>,
    engines: Semaphore,
}

fn note(outcome: Result<()>) {
    if let Err(error) = outcome {
        tracing::debug!("the volumes' upkeep has to wait: {error}");
    }
}

async fn repeat(interval: Duration, mut round: impl AsyncFnMut()) -> Infallible {
    let mut took = Duration::ZERO;
    loop {
        sleep((took * REST_FACTOR).clamp(interval, interval * REST_FACTOR)).await;
        let began = now();
        round().await;
        took = now() - began;
    }
}

impl Keeper {
    pub async fn run(self, volumes: Volumes) -> Infallible {
        let (busy, engines) = (RefCell::default(), Semaphore::new(ENGINES_MAX));
        let (rounds, mut reserved) =
            (Rc::new(Rounds { keeper: self, volumes, busy, engines }), BTreeMap::new());
        let mut temporary = BTreeMap::new();
        let asked = repeat(self.interval, async || {
            note(rounds.sweep_all().await);
            note(rounds.visit_heads(false).await);
        });
        let patrol = repeat(self.patrol_interval, async || {
            note(rounds.check_names(&mut reserved).await);
            note(rounds.visit_heads(true).await);
            note(rounds.check_journals().await);
            note(rounds.check_snapshots(&mut temporary).await);
        });
        join(asked, patrol).await.0
    }
}

impl Rounds {
    fn list(&self, kind: u8, lead: &'static [u8]) -> Listing<'_> {
        Listing::of_locators(&self.volumes.client, kind, lead).at_home()
    }

    async fn sweep_all(&self) -> Result<()> {
        let (mut markers, mut last) = (self.list(kind::SWEEP, FAMILY_LEAD), None);
        while let Some(Line { locator, .. }) = markers.next().await? {
            if last.replace(locator.clone()) != Some(locator.clone()) {
                note(sweep(&Shelf { client: self.volumes.client.clone(), locator }).await);
            }
        }
        Ok(())
    }

    async fn visit_heads(self: &Rc<Self>, is_patrol: bool) -> Result<()> {
        let mut heads = self.list(kind::HEAD, FAMILY_LEAD);
        while let Some(line) = heads.next().await? {
            let visit = async {
                let volume = Volume::new(
                    &self.volumes.client,
                    last_number(&line.locator)?,
                    last_number(&line.suffix)?,
                );
                let Glance { held, has_chores, .. } = Glance::decode(line.summary)?;
                if is_patrol && !self.has_name(&volume).await? {
                    return self.volumes.discard(&volume, |_| Ok(())).await;
                } else if (if held { is_patrol } else { has_chores })
                    && self.busy.borrow_mut().insert(volume.id)
                {
                    spawn(self.clone().look_after(volume));
                }
                Ok(())
            };
            note(visit.await);
        }
        Ok(())
    }

    async fn has_name(&self, volume: &Volume) -> Result<bool> {
        let link = self.volumes.link(&volume.head().await?.1.name).await?;
        Ok(link.is_some_and(|(_, link)| link.id == volume.id))
    }

    async fn look_after(self: Rc<Self>, volume: Volume) {
        let work = async {
            let _turn = self.engines.acquire().await;
            let Some(engine) = self.volumes.look_after(&volume).await? else { return Ok(()) };
            // One that gets nowhere, as in a full pool, makes way for others.
            let (mut running, mut progress) = (pin!(engine.run()), None);
            while progress.replace(engine.progress()) != Some(engine.progress()) {
                if let Ok(outcome) = timeout(self.keeper.patrol_interval, &mut running).await {
                    return outcome;
                }
            }
            Ok(())
        };
        note(work.await);
        self.busy.borrow_mut().remove(&volume.id);
    }

    /// `reserved` has the names that were unpublished at the last patrol. Removing one fails its
    /// command, should that still be alive.
    async fn check_names(&self, reserved: &mut BTreeMap<Bytes, Stamp>) -> Result<()> {
        let (mut names, before) = (self.list(kind::NAME, NAME_LEAD), std::mem::take(reserved));
        while let Some(Line { locator, stamp, summary, .. }) = names.next().await? {
            let check = async {
                let link: Link = decode(&summary)?;
                reserved.extend((!link.is_published).then(|| (locator.clone(), stamp)));
                if (link.is_published || before.get(&locator) == Some(&stamp))
                    && !self.volumes.is_in_use(link).await?
                {
                    let name =
                        std::str::from_utf8(&locator[NAME_LEAD.len()..]).or(Err(Error::Format))?;
                    self.volumes.relink(name, Some(stamp), None).await?;
                }
                Ok(())
            };
            note(check.await);
        }
        Ok(())
    }

    /// `temporary` has each export's snapshot, by its suffix and stamp, with the patrols that saw it
    /// so. Removing one fails its export, should that still be alive.
    async fn check_snapshots(&self, temporary: &mut BTreeMap<(Bytes, Stamp), u32>) -> Result<()> {
        let (mut snapshots, before) =
            (self.list(kind::SNAPSHOT, FAMILY_LEAD), std::mem::take(temporary));
        while let Some(Line { locator, suffix, stamp, .. }) = snapshots.next().await? {
            let (id, name) = suffix.split_at_checked(8).ok_or(Error::Format)?;
            if let Ok(name) = std::str::from_utf8(name)
                && name.starts_with(TEMPORARY)
            {
                let seen = (suffix.clone(), stamp);
                let patrols = before.get(&seen).map_or(0, |patrols| patrols + 1);
                temporary.insert(seen, patrols);
                if patrols >= PATROLS_UNRENEWED_MAX {
                    let volume =
                        Volume::new(&self.volumes.client, last_number(&locator)?, last_number(id)?);
                    note(volume.delete_snapshot(name).await);
                }
            }
        }
        Ok(())
    }

    async fn check_journals(&self) -> Result<()> {
        let mut gates = self.list(kind::GATE, JOURNAL_LEAD);
        while let Some(line) = gates.next().await? {
            let check = async {
                let family_id = Gate::decode(line.summary)?.family_id;
                let volume =
                    Volume::new(&self.volumes.client, family_id, last_number(&line.locator)?);
                if volume.glance().await?.is_none() {
                    volume.journal().remove().await
                } else {
                    Ok(())
                }
            };
            note(check.await);
        }
        Ok(())
    }
}
