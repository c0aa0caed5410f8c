//! Taking a diff in, all or nothing.
//!
//! A new volume gets its name last. One that exists keeps what it was in its head, and goes back
//! to that unless the import ends well.

use std::collections::VecDeque;

use scree_io::Task;
use scree_records::Change;

use super::export::Changes;
use super::{Begin, Decoder, Flaw, Frame, Mark};
use crate::catalogue::check_depth;
use crate::catalogue::names::check_name;
use crate::head::Head;
use crate::{Creation, Image, Result, Volumes};

const WRITING_BYTES_MAX: usize = 16 << 20;
const WRITES_MAX: usize = 256;

/// End it with [`Self::finish`] or [`Self::abandon`]. If it is dropped, the keeper undoes it.
pub struct Import {
    volumes: Volumes,
    name: String,
    creation: Creation,
    force: bool,
    decoder: Decoder,
    target: Option<(Begin, Image)>,
    /// Each with its bytes.
    writes: VecDeque<(usize, Task<Result<()>>)>,
}

impl Volumes {
    /// A diff from nothing makes a new volume. With `force`, another one discards what has been
    /// written since its base.
    pub fn import(&self, name: &str, creation: Creation, force: bool) -> Import {
        let (decoder, target, writes) = Default::default();
        Import {
            volumes: self.clone(),
            name: name.into(),
            creation,
            force,
            decoder,
            target,
            writes,
        }
    }
}

impl Import {
    /// Takes the next bytes of the diff.
    pub async fn push(&mut self, bytes: &[u8]) -> Result<()> {
        self.decoder.push(bytes);
        while let Some(frame) = self.decoder.next_frame()? {
            match (frame, self.target.as_ref().map(|(_, image)| image.clone())) {
                (Frame::Begin(begin), _) => self.begin(begin).await?,
                (Frame::Data(offset, data), Some(image)) => self.writes.push_back((
                    data.len(),
                    Task::spawn(async move { image.write(offset, data).await }),
                )),
                (Frame::Zero(range), Some(image)) => {
                    self.writes.push_back((0, Task::spawn(async move { image.zero(range).await })))
                }
                _ => {}
            }
            while self.writes.len() > WRITES_MAX
                || self.writes.iter().map(|it| it.0).sum::<usize>() > WRITING_BYTES_MAX
            {
                self.writes.pop_front().expect("there are too many").1.await?;
            }
        }
        Ok(())
    }

    async fn begin(&mut self, begin: Begin) -> Result<()> {
        let (volumes, name) = (&self.volumes, &self.name);
        begin.to.iter().try_for_each(|to| check_name(&to.name))?;
        let image = match &begin.from {
            None => {
                let volume = volumes.reserve_empty(name, begin.size, &self.creation).await?;
                volumes.attach_if(volume, |_| Ok(())).await?
            }
            Some(_) => volumes.seize(volumes.find(name).await?).await?,
        };
        let (begin, image) = self.target.insert((begin, image));
        let Some(from) = &begin.from else { return Ok(()) };
        let old_size = go_on_from(volumes, image, from, begin, self.force).await?;
        image.size = old_size.max(begin.size);
        image.zero(begin.size..image.size).await
    }

    /// Gives what the diff said of itself.
    pub async fn finish(mut self) -> Result<Begin> {
        let outcome = self.commit().await;
        match outcome {
            Ok(_) => self.target.take().expect("it has begun").1.close().await,
            Err(_) => self.abandon().await,
        }
        outcome
    }

    async fn commit(&mut self) -> Result<Begin> {
        self.decoder.finish()?;
        while let Some((_, write)) = self.writes.pop_front() {
            write.await?;
        }
        let (begin, image) = self.target.as_ref().expect("it has begun");
        let (attachment, volume) = (image.attachment()?, image.attachment()?.volume());
        let add_snapshot = |head: &mut Head, changes: &mut Vec<Change>| {
            changes.extend(
                begin
                    .to
                    .iter()
                    .flat_map(|to| volume.add_snapshot(head, &to.name, to.id, to.created_ms)),
            );
        };
        // No write follows until the next claim, which raises the journal's generation.
        attachment.keep(begin.size, add_snapshot).await?;
        if begin.from.is_none() {
            self.volumes.publish(&self.name, volume).await?;
        }
        Ok(begin.clone())
    }

    /// Whatever fails here, the keeper does later.
    pub async fn abandon(mut self) {
        while let Some((_, write)) = self.writes.pop_front() {
            _ = write.await;
        }
        let Some((begin, image)) = self.target.take() else { return };
        let Ok(volume) = image.attachment().map(|it| it.volume().clone()) else { return };
        let volumes = &self.volumes;
        // Signing off undoes what it has done to a volume that was there.
        image.close().await;
        if begin.from.is_none()
            && let Ok(Some((stamp, link))) = volumes.link(&self.name).await
            && (link.id, link.is_published) == (volume.id, false)
            && volumes.relink(&self.name, Some(stamp), None).await == Ok(true)
        {
            _ = volumes.discard(&volume, |_| Ok(())).await;
        }
    }
}

/// Has the volume hold the base, with what it was kept in its head. Gives the base's size.
async fn go_on_from(
    volumes: &Volumes,
    image: &Image,
    from: &Mark,
    begin: &Begin,
    force: bool,
) -> Result<u64> {
    let (attachment, volume) = (image.attachment()?, image.attachment()?.volume());
    let other_base = || Flaw::OtherBase(from.name.escape_debug().to_string());
    let found = volume.snapshots().await?.into_iter().find(|(_, snapshot)| snapshot.id == from.id);
    let (base_name, _) = found.ok_or_else(other_base)?;
    let check = async |head: &Head| {
        volumes.check_size(head.shape, begin.size)?;
        check_depth(&head.view)?;
        match &begin.to {
            Some(to) => volume.check_new_snapshot(&to.name).await,
            None => Ok(()),
        }
    };
    let (head, base) = volumes.frozen(volume, &base_name).await?;
    check(&head).await?;
    let mut changes =
        Changes::new(Some(volumes.image_of(volume.clone(), &head, &base)), image.clone());
    let mut has_changed = false;
    while !has_changed && let Some(frames) = changes.next().await? {
        has_changed = !frames.is_empty();
    }
    // A volume that has only been made smaller has lost its end.
    has_changed |= image.size < base.snapshot.size;
    if has_changed && !force {
        return Err(Flaw::Diverged(base_name).into());
    }
    drop(changes);
    let begin = async |head: &mut Head| {
        check(head).await?;
        let is_there =
            volume.snapshot(&base_name).await?.is_some_and(|it| it.snapshot == base.snapshot);
        is_there.then_some(()).ok_or_else(other_base)?;
        if has_changed {
            check_depth(&base.view)?;
            head.turn_to(&base.view, head.size);
        }
        Ok(())
    };
    attachment.make_undoable(begin).await.map(|()| base.snapshot.size)
}
