//! Applying a change to what the cluster has now. Every conflict has a rule, so none fails it.

use std::collections::BTreeSet;
use std::rc::Rc;

use scree_records::Name;

use super::{Change, Event, Note, Progress, Step};
use crate::attributes::has_room_for_xattrs;
use crate::body::Body;
use crate::cells::Transaction;
use crate::inode::{Data, Inode, Link, Version};
use crate::local::Local;
use crate::names::LINKS_MAX;
use crate::{Error, FileId, Kind, Result, Time, VersionId};

pub(super) struct Merge<'m, 't> {
    pub it: &'m mut Transaction<'t>,
    pub local: &'m Local,
    /// Directories of several pages that have been found to have entries.
    pub filled: &'m BTreeSet<FileId>,
    pub progress: Progress,
    /// Of files that have been brought back.
    pub graves: Vec<(FileId, Name)>,
}

/// A file that is to get a name.
struct Arrival {
    id: FileId,
    inode: Inode,
    /// The name that it has just given up.
    former: Option<Link>,
}

impl Merge<'_, '_> {
    /// The file is as this mount knows it.
    pub(super) fn note(&mut self, event: Event, file: FileId) -> &mut Note {
        self.progress.notes.push_mut(Note::new(event, file, self.local.path(file)))
    }

    /// `body` is that of the version which it has written, as it is in the cluster.
    pub async fn apply(&mut self, change: &Change, body: Option<&Body>) -> Result<()> {
        let mut targets = Vec::new();
        for step in &change.steps {
            targets.push(match &step.to {
                Some(to) => {
                    Some(Link { parent: self.revive(to.parent, None).await?, ..to.clone() })
                }
                None => None,
            });
        }
        // All names are given up before any is taken, as an exchange needs.
        let mut arrivals = Vec::<(_, Arrival, _)>::new();
        for (step, to) in change.steps.iter().zip(targets) {
            let id = self.find(step.id).await?.0;
            match (&step.from, to) {
                // Two directories of the copy may be one here.
                _ if arrivals.iter().any(|(_, it, _)| it.id == id) => {}
                (_, Some(to)) => {
                    arrivals.extend(self.depart(step, &to).await?.map(|it| (step, it, to)))
                }
                (Some(from), None) => self.remove(step, from).await?,
                (None, None) => self.alter(step, body).await?,
            }
        }
        for (step, arrival, to) in arrivals {
            self.arrive(step, arrival, to).await?;
        }
        Ok(())
    }

    /// `None` if there is nothing to do.
    async fn depart(&mut self, step: &Step, to: &Link) -> Result<Option<Arrival>> {
        let (id, found) = self.find(step.id).await?;
        let Some(old) = found else {
            if step.before.is_some() {
                self.note(Event::Dropped, step.id);
            }
            return Ok(step.before.is_none().then(|| Arrival {
                id,
                inode: step.after.clone(),
                former: None,
            }));
        };
        // An operation that was under way when the cluster went out of reach may have arrived.
        let former = match &step.from {
            Some(from) if old.links > 0 => self.locate(id, from).await?,
            _ => None,
        };
        if step.before.is_none()
            || self.leads_to(to, id).await? && former.as_ref().is_none_or(|it| it == to)
        {
            return Ok(None);
        }
        let former = former.or(old.home.clone().filter(|_| old.links == 1 && step.from.is_some()));
        let mut inode = Inode { changed: Time::now(), ..(*old).clone() };
        match &former {
            Some(former) => {
                self.it
                    .follow(former)
                    .await?
                    .filter(|(found, _)| *found == id)
                    .ok_or(Error::Moved)?;
                self.it.set_entry(former, None).await?;
                inode.moves = old.moves.wrapping_add(1).max(step.after.moves);
            }
            None if old.links >= LINKS_MAX => {
                self.note(Event::Dropped, step.id);
                return Ok(None);
            }
            None => {
                inode.links += 1;
                if old.links == 0 {
                    self.unbury(id, &old)?;
                }
            }
        }
        Ok(Some(Arrival { id, inode, former }))
    }

    async fn arrive(
        &mut self,
        step: &Step,
        Arrival { id, inode, former }: Arrival,
        mut to: Link,
    ) -> Result<()> {
        if let Some(former) = former.filter(|it| it.parent != to.parent) {
            let mut outcome = self.it.check_realms(former.parent, to.parent).await;
            if outcome.is_ok() && inode.kind() == Kind::Directory {
                outcome = self.it.check_outside(id, to.parent).await;
            }
            match outcome {
                Err(Error::Invalid(_) | Error::OtherRealm) => {
                    self.note(Event::NotMoved, step.id);
                    to = former;
                }
                outcome => outcome?,
            }
        }
        self.place(id, inode, to, step.before.is_none()).await.map(drop)
    }

    async fn remove(&mut self, step: &Step, from: &Link) -> Result<()> {
        let (id, found) = self.find(step.id).await?;
        let Some(old) = found.filter(|old| old.links > 0) else { return Ok(()) };
        let is_unwritten = old.version().is_ok_and(|version| version.id.counter == 0);
        let is_unchanged =
            step.before.as_ref().is_some_and(|before| is_unwritten || before.has_version_of(&old))
                && !self.local.has_clashed(id)
                && !self.progress.clashes.contains(&id);
        let link = self
            .locate(id, from)
            .await?
            .filter(|_| id == step.id && (is_unchanged || old.links > 1));
        let removal = match &link {
            Some(link) if !self.filled.contains(&id) => self.it.drop_link(id, &old, link),
            None if old.links > 1 || step.after.links > 0 => return Ok(()),
            _ => Err(Error::NotEmpty),
        };
        match (removal, link) {
            (Ok(()), Some(link)) => self.it.set_entry(&link, None).await,
            (Err(Error::NotEmpty), _) => {
                self.note(Event::Kept, step.id);
                Ok(())
            }
            (outcome, _) => outcome,
        }
    }

    /// Only the attributes that the step has changed are set.
    async fn alter(&mut self, step: &Step, body: Option<&Body>) -> Result<()> {
        let (Some(before), after) = (&step.before, &step.after) else { return Err(Error::Format) };
        if step.is_written && after.links > 0 {
            self.revive(step.id, Some(after)).await?;
        }
        let (id, Some(mut old)) = self.find(step.id).await? else { return Ok(()) };
        if let Some(body) = body {
            old = self.write(id, old, step, body)?;
        }
        fn pick<T: PartialEq>(old: T, before: T, after: T) -> T {
            if before == after { old } else { after }
        }
        let mut inode = Inode {
            mode: pick(old.mode, before.mode, after.mode),
            uid: pick(old.uid, before.uid, after.uid),
            gid: pick(old.gid, before.gid, after.gid),
            accessed: pick(old.accessed, before.accessed, after.accessed),
            changed: old.changed.max(after.changed),
            ..(*old).clone()
        };
        if old.has_version_of(after) && (step.is_written || before.modified != after.modified) {
            inode.modified = after.modified;
        }
        if let Data::File { is_shared, .. } = &mut inode.data {
            *is_shared = pick(*is_shared, before.is_shared(), after.is_shared());
        }
        inode
            .xattrs
            .retain(|name, _| after.xattrs.contains_key(name) || !before.xattrs.contains_key(name));
        let set =
            after.xattrs.iter().filter(|(name, value)| before.xattrs.get(*name) != Some(value));
        inode.xattrs.extend(set.map(|(name, value)| (name.clone(), value.clone())));
        if !has_room_for_xattrs(&inode) {
            self.note(Event::Dropped, step.id);
            inode.xattrs = old.xattrs.clone();
        }
        self.it.put(id, inode);
        Ok(())
    }

    /// Counters only rise. So a version that is later than this one is put on top of it once more.
    fn write(&mut self, id: FileId, old: Rc<Inode>, step: &Step, body: &Body) -> Result<Rc<Inode>> {
        let (present, ours) = (old.version()?.clone(), step.after.version()?);
        if present.is_same(ours) {
            return Ok(old);
        }
        let base = step.before.as_ref().ok_or(Error::Format)?.version()?;
        let clashes = present.id.counter > 0 && !present.is_same(base);
        let above = |below: u64, it: VersionId| {
            let counter = below.checked_add(1).ok_or(Error::Format)?.max(it.counter);
            Ok::<_, Error>(VersionId { counter, ..it })
        };
        // Its parent may have got another counter here.
        let parent = ours
            .parent
            .map(|it| if it == base.id && present.is_same(base) { present.id } else { it });
        let ours = Version {
            id: above(present.id.counter, ours.id)?,
            parent,
            made: ours.made,
            body: body.clone(),
        };
        let again = Version {
            id: above(ours.id.counter, present.id)?,
            parent: Some(present.id),
            ..(*present).clone()
        };
        let is_later = !clashes || (ours.made, ours.id.writer) > (present.made, present.id.writer);
        if present.id.counter > 0 {
            self.it.keep_version(id, &old, clashes && is_later)?;
        } else if !body.first.runs.is_empty() || body.has_leaves() {
            self.it.claim(id)?;
        }
        let with = |version: Version| {
            let data = Data::File { is_shared: old.is_shared(), version: Rc::new(version) };
            Rc::new(Inode { data, ..(*old).clone() })
        };
        if clashes {
            self.progress.clashes.push(id);
            self.note(if is_later { Event::Supersedes } else { Event::Superseded }, step.id);
        }
        if is_later {
            return Ok(with(ours));
        }
        self.it.keep_version(id, &with(ours), true).map(|()| with(again))
    }
}
