//! Deleting the versions of pages that no view sees. Their runs then go by themselves.
//!
//! A new view sees only what one that exists sees, and renews the roster. So each deletion depends
//! on the roster being as it was before the views were read.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::{StreamExt, TryStreamExt, stream};
use scree_records::{Change, Expect, Name};

use crate::head::Head;
use crate::page::Tally;
use crate::stored::{Line, ROSTER, Shelf, decode, kind, last_number};
use crate::tree::Versions;
use crate::view::{Version, View};
use crate::volume::Volume;
use crate::{Error, Result};

const READS_AT_ONCE: usize = 16;
/// With the claims of all their runs, so many deletions fit in a batch.
const VERSIONS_AT_ONCE: usize = 32;

struct Sweep<'f> {
    family: &'f Shelf,
    roster: (Name, Expect),
    views: Vec<(u64, View)>,
    conditions: Vec<(Name, Expect)>,
    changes: Vec<Change>,
}

/// Does what the family's markers ask. If the roster changes meanwhile, they stay for another time.
pub(crate) async fn sweep(family: &Shelf) -> Result<()> {
    let family = &family.making_room();
    let markers = family.list(kind::SWEEP, "").all().await?;
    let roster = (ROSTER, roster(family).await?);
    let mut sweep = Sweep {
        family,
        roster,
        views: views(family).await?,
        conditions: Vec::new(),
        changes: Vec::new(),
    };
    let is_whole = markers.first().is_some_and(|first| first.suffix.is_empty());
    for (at, marker) in markers.into_iter().enumerate() {
        let mut pages = Versions::new(family.list(kind::PAGE, marker.suffix.clone()));
        while (at == 0 || !is_whole)
            && let Some((_, versions)) = pages.next().await?
        {
            sweep.page(versions).await?;
        }
        sweep.commit().await?;
        if marker.suffix.is_empty() {
            note_sharing(family, &sweep.roster.1, &sweep.views).await?;
        }
        let name = Name::new(kind::SWEEP, marker.suffix);
        let mut changes = vec![Change::Delete(name.clone())];
        changes.extend((is_whole && sweep.views.is_empty()).then_some(Change::Delete(ROSTER)));
        // One that has been put again stays.
        family.commit(vec![(name, Expect::At(marker.stamp))], changes).await?;
    }
    Ok(())
}

async fn roster(family: &Shelf) -> Result<Expect> {
    Ok(family.get(&ROSTER).await?.map_or(Expect::Absent, |(stamp, _)| Expect::At(stamp)))
}

/// Each with the id of its volume.
async fn views(family: &Shelf) -> Result<Vec<(u64, View)>> {
    let mut names = Vec::new();
    for kind in [kind::HEAD, kind::SNAPSHOT] {
        names.extend(
            family.list(kind, "").all().await?.into_iter().map(|line| Name::new(kind, line.suffix)),
        );
    }
    let read = async |name: Name| {
        let owner = last_number(name.suffix.get(..8).unwrap_or_default())?;
        let views = match family.get(&name).await? {
            None => Vec::new(),
            Some((_, record)) if name.family == kind::SNAPSHOT => vec![decode(&record.value)?],
            Some((_, record)) => {
                let head = Head::from_record(&record)?;
                head.undo.map(|(view, _)| view).into_iter().chain([head.view.unbounded()]).collect()
            }
        };
        Ok::<_, Error>(Vec::from_iter(views.into_iter().map(|view| (owner, view))))
    };
    stream::iter(names).map(read).buffered(READS_AT_ONCE).try_concat().await
}

/// Tells each volume how much it still has in common with others, so that it may clean the rest.
async fn note_sharing(family: &Shelf, roster_seen: &Expect, views: &[(u64, View)]) -> Result<()> {
    // By branch: how far each volume sees it.
    let mut reaches = BTreeMap::<u64, BTreeSet<(u64, u64)>>::new();
    for (owner, view) in views {
        view.tips().for_each(|tip| {
            _ = reaches.entry(tip.branch).or_default().insert((tip.generation, *owner))
        });
    }
    for id in BTreeSet::from_iter(views.iter().map(|(owner, _)| *owner)) {
        let in_common = |tip: Version| {
            let other = reaches.get(&tip.branch)?.iter().rev().find(|(_, owner)| *owner != id)?;
            Some(other.0.min(tip.generation))
        };
        let note = async |head: &mut Head, _: &mut _| {
            if roster(family).await? != *roster_seen {
                return Err(Error::Displaced);
            }
            let in_common = head.view.tips().filter_map(in_common).max().unwrap_or(0);
            head.untidy |= std::mem::replace(&mut head.in_common, in_common) > in_common;
            Ok(())
        };
        match Volume::new(&family.client, last_number(&family.locator)?, id).change(note).await {
            Ok(_) | Err(Error::Absent) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

impl Sweep<'_> {
    async fn page(&mut self, versions: Vec<(Version, Line)>) -> Result<()> {
        let all = || versions.iter().map(|(version, _)| *version);
        let seen =
            BTreeSet::from_iter(self.views.iter().filter_map(|(_, view)| view.choose(all())));
        let (seen, unseen): (Vec<_>, Vec<_>) =
            versions.into_iter().partition(|(it, _)| seen.contains(it));
        let is_empty =
            |(_, line): &(Version, Line)| decode::<Tally>(&line.summary).is_ok_and(Tally::is_empty);
        // An empty one hides those below it, so it goes last, and only if nothing is left to hide.
        let empty = if seen.iter().all(is_empty) { seen } else { Vec::new() };
        for (_, line) in unseen.into_iter().chain(empty) {
            let name = Name::new(kind::PAGE, line.suffix);
            self.conditions.push((name.clone(), Expect::At(line.stamp)));
            self.changes.push(Change::Delete(name));
            if self.changes.len() == VERSIONS_AT_ONCE {
                self.commit().await?;
            }
        }
        Ok(())
    }

    async fn commit(&mut self) -> Result<()> {
        if self.changes.is_empty() {
            return Ok(());
        }
        self.conditions.push(self.roster.clone());
        let (conditions, changes) =
            (std::mem::take(&mut self.conditions), std::mem::take(&mut self.changes));
        self.family.commit(conditions, changes).await?.map(drop).ok_or(Error::Displaced)
    }
}
