//! A volume's writer. It keeps an engine running, and starts another when one ends, for as long as
//! no other writer has come.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use scree_io::{now, random, sleep, spawn, timeout};
use scree_records::Change;
use tokio::sync::Notify;

use crate::engine::Engine;
use crate::head::{Head, Writer};
use crate::stored::{ask_for_sweep, renew_roster};
use crate::volume::{Volume, undo_import};
use crate::{Error, Result, Volumes};

/// How long a request waits for the cluster. A disk that pauses does less harm than one that fails.
const PATIENCE: Duration = Duration::from_secs(120);
const PAUSE_MAX: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(100);

/// Dropping it detaches, too.
pub(crate) struct Attachment(Rc<Shared>);

struct Shared {
    volumes: Volumes,
    volume: Volume,
    id: u64,
    /// An error is final.
    engine: RefCell<Result<Rc<Engine>>>,
    replaced: Notify,
    closing: Cell<bool>,
}

impl Attachment {
    /// Fences the former writer, if `allow` agrees. Also gives the head as it found it.
    pub async fn new(
        volumes: &Volumes,
        volume: Volume,
        allow: impl Fn(&Head) -> Result<()>,
    ) -> Result<(Self, Head)> {
        let (id, follows_a_writer) = (random(), Cell::new(false));
        let take = |head: &mut Head, changes: &mut Vec<Change>| {
            allow(head)?;
            follows_a_writer.set(head.writer.is_some());
            undo_import(head, changes);
            head.writer = Some(Writer { id, node: volumes.node.to_string(), silent: false });
            Ok(())
        };
        let mut claim = volume.claim(take).await?;
        let (claimed, head) = (now(), claim.1.clone());
        let engine = loop {
            match Engine::open(volumes, volume.clone(), claim).await {
                Err(Error::Displaced) => claim = claim_again(&volume, id).await?,
                engine => break engine?,
            }
        };
        let (engine, replaced, closing) =
            (RefCell::new(Ok(engine)), Notify::new(), Cell::new(false));
        let shared =
            Rc::new(Shared { volumes: volumes.clone(), volume, id, engine, replaced, closing });
        spawn(shared.clone().keep_running());
        let abandoned = CloseOnDrop(Some(&shared));
        if follows_a_writer.get() {
            // It may answer reads until its lease ends, by a clock that may be a little slow.
            let lease = volumes.tuning.lease;
            sleep((lease + lease / 16).saturating_sub(now() - claimed)).await;
        }
        abandoned.defuse();
        Ok((Self(shared), head))
    }

    pub fn volume(&self) -> &Volume {
        &self.0.volume
    }

    /// Fails if it has been fenced.
    pub fn check(&self, head: &Head) -> Result<()> {
        head.is_written_by(self.0.id).then_some(()).ok_or(Error::Fenced)
    }

    pub fn is_alive(&self) -> bool {
        self.0.engine.borrow().is_ok()
    }

    /// For a caller that has taken the hand from the engine. It returns once the next one runs.
    pub async fn restart(&self) -> Result<()> {
        self.0.engine.borrow().iter().for_each(|engine| engine.end(Error::Displaced));
        self.with_engine(async |_| Ok(())).await
    }

    /// From now on the volume goes back to what it is, unless [`Self::keep`] follows. `edit` goes with
    /// that. No write may be under way.
    pub async fn make_undoable(&self, edit: impl AsyncFn(&mut Head) -> Result<()>) -> Result<()> {
        self.with_engine(async |engine| engine.drain().await).await?;
        let begin = async |head: &mut Head, changes: &mut Vec<Change>| {
            self.check(head)?;
            // The journal is empty, and the engine that might tidy ends here.
            (head.settled, head.hand) = (head.generation(), head.hand + 1);
            head.undo = Some((head.freeze(), head.size));
            changes.push(renew_roster());
            edit(head).await
        };
        let outcome = async {
            let (_, head) = self.volume().change(begin).await?;
            // An engine that was being opened meanwhile would append to the generation that has ended.
            self.volume().journal().raise(head.hand, head.generation()).await
        };
        let outcome = outcome.await;
        self.restart().await.and(outcome.map(drop))
    }

    /// Makes all that has been written final, with this size and what `edit` adds.
    pub async fn keep(
        &self,
        size: u64,
        edit: impl Fn(&mut Head, &mut Vec<Change>),
    ) -> Result<Head> {
        let keep = async |head: &mut Head, changes: &mut Vec<Change>| {
            self.check(head)?;
            if let Some((view, _)) = head.undo.take() {
                head.in_common = head.in_common.max(view.top.generation);
                changes.push(ask_for_sweep(None));
            }
            head.size = size;
            edit(head, changes);
            Ok(())
        };
        Ok(self.volume().change(keep).await?.1)
    }

    /// `work` may be done more than once.
    pub async fn with_engine<T>(&self, work: impl AsyncFn(&Engine) -> Result<T>) -> Result<T> {
        let began = now();
        loop {
            let engine = self.0.engine.borrow().clone()?;
            let error = match engine.has_ended() {
                true => Error::Displaced,
                false => match work(&engine).await {
                    Err(error) if error.is_passing() || engine.has_ended() => error,
                    outcome => return outcome,
                },
            };
            if now() - began >= PATIENCE {
                return Err(scree_records::Error::Unavailable.into());
            } else if error == Error::Displaced {
                engine.end(error);
            }
            drop(engine);
            _ = timeout(RETRY, self.0.replaced.notified()).await;
        }
    }

    /// No request may be under way, or follow. The engine goes on until it has folded the journal.
    pub async fn detach(&self) {
        if !self.0.close() {
            self.0.sign_off().await;
        }
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        if !self.0.close() {
            let shared = self.0.clone();
            spawn(async move { shared.sign_off().await });
        }
    }
}

/// A writer that has not waited out its predecessor must stay in the head, so that the next does.
struct CloseOnDrop<'s>(Option<&'s Shared>);

impl CloseOnDrop<'_> {
    fn defuse(mut self) {
        self.0 = None;
    }
}

impl Drop for CloseOnDrop<'_> {
    fn drop(&mut self) {
        self.0.map(Shared::close);
    }
}

async fn claim_again(volume: &Volume, id: u64) -> Result<(scree_records::Stamp, Head)> {
    volume
        .claim(|head, _| {
            let writer = head.writer.as_mut().filter(|writer| writer.id == id);
            writer.map(|writer| writer.silent = false).ok_or(Error::Fenced)
        })
        .await
}

impl Shared {
    /// Says whether it was closed before.
    fn close(&self) -> bool {
        self.engine.borrow().iter().for_each(|engine| engine.close());
        self.closing.replace(true)
    }

    /// If this fails, the next writer waits for a lease, and a command for a knock.
    async fn sign_off(&self) {
        let leave = async |head: &mut Head, changes: &mut Vec<Change>| {
            if head.is_written_by(self.id) {
                undo_import(head, changes);
                head.writer = None;
            }
            Ok(())
        };
        _ = self.volume.change(leave).await;
    }

    async fn keep_running(self: Rc<Self>) {
        let mut pause = Duration::ZERO;
        while let Ok(engine) = { self.engine.borrow().clone() } {
            let began = now();
            let Err(why) = engine.run().await else { return };
            // What has ended one at once may end the next too.
            pause = if now() - began < PAUSE_MAX {
                (pause * 2 + RETRY / 8).min(PAUSE_MAX)
            } else {
                Duration::ZERO
            };
            sleep(pause).await;
            tracing::debug!("a volume's engine has ended: {why}");
            drop(engine);
            let next = loop {
                if self.closing.get() {
                    // The keeper does what is left.
                    return;
                }
                let open = async {
                    Engine::open(
                        &self.volumes,
                        self.volume.clone(),
                        claim_again(&self.volume, self.id).await?,
                    )
                    .await
                };
                match open.await {
                    Err(error) if error.is_passing() || error.is_full() => sleep(RETRY).await,
                    Err(Error::Records(scree_records::Error::Corrupt)) => sleep(PAUSE_MAX).await,
                    Err(Error::Absent | Error::Fenced) => break Err(Error::Fenced),
                    next => break next,
                }
            };
            match &next {
                Ok(engine) if self.closing.get() => engine.close(),
                Ok(_) => {}
                Err(Error::Fenced) => _ = self.volumes.counts().fenced.fetch_add(1, Relaxed),
                Err(error) => tracing::warn!("a volume cannot be opened again: {error}"),
            }
            drop(self.engine.replace(next));
            self.replaced.notify_waiters();
        }
    }
}
