//! Sending the changes that wait, many to a transaction.
//!
//! Each transaction also writes a cell that names its last change. So none is applied twice, whenever
//! the mount or the link fails.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::{StreamExt, TryStreamExt, stream};
use scree_records::Error::TooLarge;
use scree_records::Name;
use serde::{Deserialize, Serialize};

use super::merge::Merge;
use super::{Change, Note, Roamer};
use crate::cells::{Cell, Key, Transaction};
use crate::file::Lifted;
use crate::local::Ticket;
use crate::{Error, FileId, Result, stored};

/// Of the data that inodes hold themselves, and of the other.
const INLINE_BYTES_MAX: u64 = 1 << 20;
const UPLOAD_BYTES_MAX: u64 = 64 << 20;
const UPLOADS_MAX: usize = 64;
const UPLOADS_AT_ONCE: usize = 8;
const EXPIRIES_MAX: u32 = 3;
/// Then it takes fewer changes: a long transaction would lose to a busy mount for ever.
const ATTEMPTS_MAX: u32 = 3;

/// What came of one transaction.
#[derive(Serialize, Deserialize)]
pub(crate) struct Progress {
    pub last: Ticket,
    /// Directories that have become one with others.
    pub aliases: BTreeMap<FileId, FileId>,
    pub clashes: Vec<FileId>,
    pub notes: Vec<Note>,
}

impl Progress {
    pub const CHANGES_MAX: usize = 1024;
}

type Window = Vec<(Ticket, Change)>;

#[derive(Default)]
struct Replay {
    /// `None` for a version that is damaged, and that a later one has replaced.
    uploads: BTreeMap<Ticket, Option<Lifted>>,
    filled: BTreeSet<FileId>,
    expiries: u32,
}

struct Applied {
    progress: Progress,
    count: usize,
    graves: Vec<(FileId, Name)>,
    directories: BTreeSet<FileId>,
}

impl Roamer {
    /// Sends `count` changes at least, if there are as many.
    pub(super) async fn replay(&self, mut count: u64) -> Result<()> {
        let (mut replay, width_max) = (Replay::default(), self.direct.cells.tuning.replayed_max);
        let mut width = width_max;
        while count > 0 && self.local.waiting() > 0 {
            let window = self.window(width)?;
            let applied = match self.send(&window, &mut replay).await {
                Ok(applied) => applied,
                Err(Error::Records(TooLarge)) if window.len() > 1 => {
                    width = window.len() / 2;
                    continue;
                }
                Err(Error::Forked(id, _)) => {
                    match self.direct.join_pages(id).await {
                        Err(Error::NotEmpty) => _ = replay.filled.insert(id),
                        joined => joined?,
                    }
                    continue;
                }
                Err(error) if error.is_unheld() && replay.expiries < EXPIRIES_MAX => {
                    replay = Replay { expiries: replay.expiries + 1, ..Replay::default() };
                    continue;
                }
                Err(error) => return Err(error),
            };
            // The next transaction replaces what this one has noted.
            self.local.dequeue(&applied.progress)?;
            self.local.flush().await?;
            replay.uploads.retain(|ticket, _| *ticket > applied.progress.last);
            (replay.filled, replay.expiries) = Default::default();
            for (id, grave) in applied.graves {
                // Else the keeper does it.
                _ = self.direct.cells.drop_stale_grave(id, grave).await;
            }
            applied
                .directories
                .into_iter()
                .for_each(|directory| self.direct.note_change(directory));
            width = (2 * applied.count).clamp(1, width_max);
            count = count.saturating_sub(applied.count as u64);
        }
        Ok(())
    }

    fn window(&self, width: usize) -> Result<Window> {
        let (mut window, mut inline, mut other, mut uploads) =
            (Window::new(), 0, 0, BTreeSet::new());
        for ticket in self.local.tickets(width) {
            let change = self.local.change(ticket)?;
            self.local.note_sending(ticket);
            if let Some((id, version)) = change.written() {
                // It can share runs with the file's last version only once that is in place.
                if !version.body.is_inline() && !uploads.insert(id) {
                    break;
                }
                let own = version.body.redo.iter().map(|(_, data)| data.len() as u64).sum::<u64>();
                (inline, other) = (inline + own, other + version.body.bytes().saturating_sub(own));
            }
            window.push((ticket, change));
            if inline >= INLINE_BYTES_MAX
                || other >= UPLOAD_BYTES_MAX
                || uploads.len() >= UPLOADS_MAX
            {
                break;
            }
        }
        Ok(window)
    }

    /// Applies the first changes of the window.
    async fn send(&self, window: &Window, replay: &mut Replay) -> Result<Applied> {
        // A change that the cluster has must not be missing here after a power cut.
        self.local.flush().await?;
        let lacks = |(ticket, change): &&(Ticket, Change)| {
            change.written().is_some_and(|(_, it)| !it.body.is_inline())
                && !replay.uploads.contains_key(ticket)
        };
        let lift = async |(ticket, change): &(Ticket, Change)| {
            let step = change.steps.iter().find(|step| step.is_written).ok_or(Error::Format)?;
            match self.direct.lift(step.id, &step.after, &self.sent, replay.expiries == 0).await {
                // A file's latest version holds the queue up until its user has replaced or removed it.
                Err(Error::CacheDamaged) => {
                    self.local.note_damage(step.id)?;
                    let latest = self
                        .local
                        .find(step.id)?
                        .filter(|it| it.links > 0 && it.has_version_of(&step.after));
                    latest.map_or(Ok((*ticket, None)), |_| Err(Error::CacheDamaged))
                }
                lifted => Ok((*ticket, Some(lifted?))),
            }
        };
        let lifted = stream::iter(window.iter().filter(lacks)).map(lift).buffered(UPLOADS_AT_ONCE);
        let lifted: Vec<_> = lifted.try_collect().await?;
        replay.uploads.extend(lifted);
        let (key, attempts) = (self.local.progress_key(), std::cell::Cell::new(0));
        let work = async |it: &mut Transaction| {
            if attempts.replace(attempts.get() + 1) == ATTEMPTS_MAX && window.len() > 1 {
                return Err(TooLarge.into());
            }
            it.forgo_cache();
            let files = window.iter().flat_map(|(_, change)| change.files());
            it.read_ahead(files.map(Key::inode).chain([key]).collect()).await?;
            if let Some(Cell::Progress(noted)) = it.read(key).await?.filter(|_| it.is_own(key))
                && let Ok(progress) = stored::decode::<Progress>(&noted)
                && self.local.is_waiting(progress.last)
            {
                let (graves, directories) = Default::default();
                return Ok(Applied { count: window.len(), progress, graves, directories });
            }
            let mut count = window.len();
            let applied = loop {
                match self.merge(it, &window[..count], replay).await {
                    Err((at @ 1.., Error::OtherShard | Error::Forked(..))) => count = at,
                    outcome => break outcome.map_err(|(_, error)| error)?,
                }
                it.start_over();
            };
            it.write(key, Some(Cell::Progress(stored::encode(&applied.progress))));
            Ok(applied)
        };
        self.direct.cells.transact(work).await
    }

    /// An error comes with the place of its change.
    async fn merge(
        &self,
        it: &mut Transaction<'_>,
        changes: &[(Ticket, Change)],
        replay: &Replay,
    ) -> std::result::Result<Applied, (usize, Error)> {
        let (aliases, clashes, notes, graves) = Default::default();
        let progress = Progress { last: changes[changes.len() - 1].0, aliases, clashes, notes };
        let mut merge = Merge { it, local: &self.local, filled: &replay.filled, progress, graves };
        for (at, (ticket, change)) in changes.iter().enumerate() {
            let upload = match replay.uploads.get(ticket) {
                Some(None) => continue,
                upload => upload.and_then(Option::as_ref),
            };
            let body =
                upload.map(Lifted::body).or(change.written().map(|(_, version)| &version.body));
            let mut outcome = merge.apply(change, body).await;
            if let (Ok(()), Some(upload)) = (outcome, upload) {
                outcome = upload.secure_in(merge.it).await;
            }
            outcome.map_err(|error| (at, error))?;
        }
        let Merge { it, progress, graves, .. } = merge;
        let directories = it.renamed.iter().map(|renamed| renamed.link.parent).collect();
        Ok(Applied { progress, count: changes.len(), graves, directories })
    }
}
