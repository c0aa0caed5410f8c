//! The changes that wait to be sent, and what has come of those that were.

use std::collections::{BTreeMap, BTreeSet};

use scree_io::random;
use serde::{Deserialize, Serialize};

use super::frame::Item;
use super::{Edit, Local, delete, id_in, key, put, table};
use crate::cells::Key;
use crate::offline::{Change, Event, Note, Progress};
use crate::{Error, FileId, Result, stored};

const NOTES_MAX: usize = 10_000;

/// A change's place in the queue, and a random number that tells it from one in a copy of the journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Ticket(u64, u64);

#[derive(Default)]
pub(super) struct Queue {
    next: u64,
    len: u64,
    /// The changes below this may have reached the cluster.
    sent: u64,
    /// Each file that a change is about, with the last such change if that has only written it.
    changed: BTreeMap<FileId, Option<Ticket>>,
    notes: usize,
}

impl Ticket {
    fn key(self) -> Vec<u8> {
        key(table::CHANGE, &[self.0, self.1])
    }
}

impl Local {
    pub(super) fn load_queue(&self, lost: u64) -> Result<()> {
        for ticket in self.tickets(usize::MAX) {
            let (change, queue) = (self.change(ticket)?, &mut *self.queue.borrow_mut());
            queue.changed.extend(change.files().map(|id| (id, None)));
            (queue.next, queue.len) = (ticket.0 + 1, queue.len + 1);
        }
        for key in self.journal.keys(&[table::ALIAS]) {
            self.aliases.borrow_mut().extend(self.get(&key)?.map(|other| (id_in(&key), other)));
        }
        self.queue.borrow_mut().notes = self.journal.keys(&[table::NOTE]).len();
        if lost > 0 {
            tracing::error!(
                "{lost} entries of the journal are damaged, and any changes in them are lost"
            );
            self.note_damage(FileId::ROOT)?;
        }
        Ok(())
    }

    pub fn note_damage(&self, id: FileId) -> Result<()> {
        let note = Note::new(Event::Damaged, id, self.path(id));
        self.journal.write(Vec::from_iter(self.put_note(&note)), false)
    }

    /// The cell in which the cluster notes how far it has got with this queue.
    pub fn progress_key(&self) -> Key {
        Key::progress(self.journal.salt)
    }

    pub fn waiting(&self) -> u64 {
        self.queue.borrow().len
    }

    pub(super) fn changed(&self) -> Vec<FileId> {
        self.queue.borrow().changed.keys().copied().collect()
    }

    pub fn tickets(&self, count: usize) -> Vec<Ticket> {
        let keys = self.journal.keys_from(&[table::CHANGE], &[table::CHANGE], count);
        keys.iter()
            .filter_map(|key| stored::numbers(&key[1..]).ok())
            .map(|[a, b]| Ticket(a, b))
            .collect()
    }

    pub fn is_waiting(&self, ticket: Ticket) -> bool {
        self.journal.has(&ticket.key())
    }

    pub fn change(&self, ticket: Ticket) -> Result<Change> {
        self.get(&ticket.key())?.ok_or(Error::CacheDamaged)
    }

    /// From now on, it stays as it is.
    pub fn note_sending(&self, ticket: Ticket) {
        let queue = &mut *self.queue.borrow_mut();
        queue.sent = queue.sent.max(ticket.0 + 1);
    }

    /// They are not evicted until the mount is back.
    pub fn protect(&self, files: impl IntoIterator<Item = FileId>) {
        let changed = &mut self.queue.borrow_mut().changed;
        files.into_iter().for_each(|id| _ = changed.entry(id).or_default());
    }

    /// Puts it into the journal along with its effect. With `goes_on`, its version replaces the last.
    pub fn enqueue(&self, mut change: Change, mut edit: Edit, goes_on: bool) -> Result<()> {
        let queue = &mut *self.queue.borrow_mut();
        let (ticket, written) = (Ticket(queue.next, random()), change.written().map(|(id, _)| id));
        let former = written.filter(|_| goes_on).and_then(|id| *queue.changed.get(&id)?);
        let former = former.filter(|former| former.0 >= queue.sent);
        if let Some(former) = former {
            change.take_over(self.change(former)?);
            edit.items.push(delete(former.key()));
        }
        let blobs =
            change.written().map(|(id, it)| self.contents(id, &it.body).ok_or(Error::Uncached));
        let needs = blobs.transpose()?.iter().flatten().map(|blob| blob.id).collect();
        edit.items.push(Item { needs, ..put(ticket.key(), &change) });
        self.apply(edit)?;
        queue.changed.extend(
            change.files().map(|id| (id, written.map(|_| ticket).filter(|_| written == Some(id)))),
        );
        (queue.next, queue.len) = (queue.next + 1, queue.len + u64::from(former.is_none()));
        Ok(())
    }

    /// The changes up to its ticket have been applied.
    pub fn dequeue(&self, progress: &Progress) -> Result<()> {
        let mut done = self.tickets(Progress::CHANGES_MAX);
        done.retain(|ticket| *ticket <= progress.last);
        let mut items = Vec::from_iter(done.iter().map(|ticket| delete(ticket.key())));
        items.extend(
            progress.aliases.iter().map(|(id, other)| put(key(table::ALIAS, &[id.0]), other)),
        );
        items.extend(progress.clashes.iter().map(|id| put(key(table::CLASH, &[id.0]), &())));
        items.extend(progress.notes.iter().filter_map(|note| self.put_note(note)));
        self.journal.write(items, false)?;
        self.aliases.borrow_mut().extend(&progress.aliases);
        self.queue.borrow_mut().len -= done.len() as u64;
        Ok(())
    }

    /// Call when nothing is waiting. Gives the files that had been changed.
    pub fn close_queue(&self) -> Result<BTreeSet<FileId>> {
        self.clear(&[table::CLASH])?;
        let (all, mut changed) =
            (std::mem::take(&mut self.queue.borrow_mut().changed), BTreeSet::new());
        for id in all.into_keys() {
            if self.find(id)?.is_some_and(|inode| inode.links == 0) && !self.has_pin(id) {
                let mut edit = Edit::default();
                self.forget(&mut edit, id);
                self.journal.write(edit.items, false)?;
            } else {
                changed.insert(id);
            }
        }
        self.note_slack();
        Ok(changed)
    }

    /// Gives up all changes, and the copy that shows them.
    pub fn discard(&self) -> Result<()> {
        self.clear_tree()?;
        let all = self.tickets(usize::MAX).into_iter().map(|ticket| delete(ticket.key()));
        self.journal.write(all.collect(), false)?;
        self.queue.borrow_mut().len = 0;
        self.close_queue().map(drop)
    }

    /// Whether another mount's edit of the file has met one of those that are being sent.
    pub fn has_clashed(&self, id: FileId) -> bool {
        self.journal.has(&key(table::CLASH, &[id.0]))
    }

    pub fn alias(&self, id: FileId) -> Option<FileId> {
        self.aliases.borrow().get(&id).copied()
    }

    /// The cluster has this directory after all.
    pub fn drop_alias(&self, id: FileId) {
        self.aliases.borrow_mut().remove(&id);
    }

    fn put_note(&self, note: &Note) -> Option<Item> {
        let (key, queue) =
            (key(table::NOTE, &[note.file.0, note.event as u64]), &mut *self.queue.borrow_mut());
        let is_new = !self.journal.has(&key);
        if is_new {
            tracing::warn!("{note}");
        }
        queue.notes += usize::from(is_new);
        (!is_new || queue.notes <= NOTES_MAX).then(|| put(key, note))
    }

    pub fn notes(&self) -> Result<Vec<Note>> {
        self.journal
            .keys(&[table::NOTE])
            .iter()
            .filter_map(|key| self.get(key).transpose())
            .collect()
    }

    pub fn clear_notes(&self) -> Result<()> {
        self.queue.borrow_mut().notes = 0;
        self.clear(&[table::NOTE])
    }
}
