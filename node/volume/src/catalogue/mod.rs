//! What can be asked of the volumes.

mod alter;
mod inspect;
pub(crate) mod names;
mod snapshots;

use std::rc::Rc;
use std::sync::Arc;

use scree_io::{now, sleep, spawn, timeout};
use scree_records::{Change, Client};

pub use self::inspect::{Info, SnapshotInfo, Usage};
pub use self::names::Creation;
pub(crate) use self::snapshots::check_depth;
use crate::attachment::Attachment;
use crate::engine::Engine;
use crate::head::Head;
use crate::image::Content;
use crate::tree::{Tree, Witness};
use crate::volume::{Frozen, Volume, undo_import};
use crate::{Counts, Error, Image, Result, Tuning};

/// How many knocks' time a snapshot is given to settle.
const SETTLING_KNOCKS: u32 = 16;

/// A command that fences a writer waits for it longer than a failover takes.
const KNOCKS_BEFORE_FENCING: u32 = 3;

/// The hand and the knock of a head whose writer has not answered.
type Unanswered = Option<(u64, u64)>;

/// It belongs to one core.
#[derive(Clone)]
pub struct Volumes {
    pub(crate) client: Client,
    pub(crate) tuning: Tuning,
    pub(crate) node: Rc<str>,
    counts: Arc<Counts>,
}

impl Volumes {
    /// `node` is what the volumes that are attached here show.
    pub fn new(client: Client, tuning: Tuning, node: &str, counts: Arc<Counts>) -> Self {
        Self { client, tuning, node: node.into(), counts }
    }

    pub(crate) fn counts(&self) -> &Counts {
        &self.counts
    }

    /// Becomes the volume's writer, and fences the former.
    pub async fn attach(&self, name: &str) -> Result<Image> {
        self.attach_if(self.find(name).await?, |_| Ok(())).await
    }

    pub(crate) async fn attach_if(
        &self,
        volume: Volume,
        allow: impl Fn(&Head) -> Result<()>,
    ) -> Result<Image> {
        let (attachment, head) = Attachment::new(self, volume, allow).await?;
        Ok(Image { content: Content::Volume(Rc::new(attachment)), size: head.size })
    }

    /// Becomes the volume's writer, unless it has one that lives.
    pub(crate) async fn seize(&self, volume: Volume) -> Result<Image> {
        let gone = self.absent_writer(&volume).await?;
        self.attach_if(volume, |head| check_writer(head, gone)).await
    }

    /// Fails if the volume has a writer that lives.
    pub(crate) async fn absent_writer(&self, volume: &Volume) -> Result<Unanswered> {
        let (mut stamp, mut head) = volume.head().await?;
        let was_active = head.active_writer().is_some();
        if was_active
            && let (seen, false) = volume.knock(KNOCKS_BEFORE_FENCING * self.tuning.knock).await?
        {
            return Ok(Some((seen.hand, seen.knock)));
        }
        (stamp, head) = if was_active { volume.head().await? } else { (stamp, head) };
        // One that is active may just have lost its last client. One that a keeper has found silent
        // has missed only one knock.
        let is_active = head.active_writer().is_some();
        let patience = if is_active {
            self.tuning.knock / 8
        } else {
            (KNOCKS_BEFORE_FENCING - 1) * self.tuning.knock
        };
        let changed = async {
            while head.writer.as_ref().is_some_and(|writer| is_active || writer.silent) {
                volume.head_changed(stamp).await?;
                (stamp, head) = volume.head().await?;
            }
            Ok::<_, Error>(())
        };
        timeout(patience, changed).await.unwrap_or(Ok(()))?;
        check_writer(&head, None).map(|()| None)
    }

    /// Sees to it that an engine is at work on the volume, if it has anything to do. The one that
    /// this starts changes no content, so a writer that was only silent can come back.
    pub(crate) async fn look_after(&self, volume: &Volume) -> Result<Option<Rc<Engine>>> {
        // An import that is undone cannot come back, so it gets as long as a writer that is fenced.
        let knocks = if volume.head().await?.1.undo.is_some() { KNOCKS_BEFORE_FENCING } else { 1 };
        let (seen, is_alive) = volume.knock(knocks * self.tuning.knock).await?;
        if is_alive || !seen.held && !seen.has_chores() {
            return Ok(None);
        }
        let take = |head: &mut Head, changes: &mut Vec<Change>| {
            if (head.hand, head.knock) != (seen.hand, seen.knock) {
                return Err(Error::Displaced);
            }
            undo_import(head, changes);
            head.writer.iter_mut().for_each(|writer| writer.silent = true);
            Ok(())
        };
        match async { Engine::open(self, volume.clone(), volume.claim(take).await?).await }.await {
            Err(Error::Displaced) => Ok(None),
            engine => engine.inspect(|engine| engine.close()).map(Some),
        }
    }

    pub(crate) async fn look_after_in_background(&self, volume: &Volume) -> Result<()> {
        if let Some(engine) = self.look_after(volume).await? {
            // If it fails, the keeper starts another.
            spawn(async move { _ = engine.run().await });
        }
        Ok(())
    }

    /// Finds a volume for a command that an import would refuse, and undoes one that has died.
    pub(crate) async fn find_to_alter(&self, name: &str) -> Result<Volume> {
        let volume = self.find(name).await?;
        if volume.head().await?.1.undo.is_some() {
            self.look_after_in_background(&volume).await?;
        }
        Ok(volume)
    }

    /// Gives the head, once the pages of `generation` are whole.
    pub(crate) async fn settled(&self, volume: &Volume, generation: u64) -> Result<Head> {
        let (began, mut knocked) = (now(), now());
        loop {
            let (stamp, head) = volume.head().await?;
            if head.settled >= generation {
                return Ok(head);
            } else if now() - began > SETTLING_KNOCKS * self.tuning.knock {
                return Err(Error::Unsettled);
            } else if now() - knocked >= self.tuning.knock / 8 {
                self.look_after_in_background(volume).await?;
                knocked = now();
            } else if timeout(self.tuning.knock / 8, volume.head_changed(stamp))
                .await
                .is_ok_and(|it| it.is_err())
            {
                sleep(self.tuning.knock / 8).await;
            }
        }
    }

    /// Also gives the volume's head. The snapshot has settled.
    pub(crate) async fn frozen(&self, volume: &Volume, snapshot: &str) -> Result<(Head, Frozen)> {
        let frozen = volume.snapshot(snapshot).await?.ok_or(Error::NoSnapshot)?;
        Ok((self.settled(volume, frozen.snapshot.generation).await?, frozen))
    }

    pub async fn open_snapshot(&self, name: &str, snapshot: &str) -> Result<Image> {
        let volume = self.find(name).await?;
        let (head, frozen) = self.frozen(&volume, snapshot).await?;
        Ok(self.image_of(volume, &head, &frozen))
    }

    pub(crate) fn image_of(&self, volume: Volume, head: &Head, frozen: &Frozen) -> Image {
        let witness = Witness::Snapshot(frozen.name.clone(), frozen.snapshot.generation);
        let tree = Tree::new(
            volume,
            head.shape,
            frozen.view.clone(),
            witness,
            self.tuning.cache_bytes_max,
        );
        Image { content: Content::Snapshot(Rc::new(tree)), size: frozen.snapshot.size }
    }
}

/// Fails if the head has a writer, unless that has been silent to this moment.
fn check_writer(head: &Head, unanswered: Unanswered) -> Result<()> {
    match head.active_writer().filter(|_| unanswered != Some((head.hand, head.knock))) {
        Some(writer) => head.check_not_importing().and(Err(Error::Attached(writer.node.clone()))),
        None => Ok(()),
    }
}
