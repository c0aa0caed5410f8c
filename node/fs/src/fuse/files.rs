//! The kernel's open files.

use std::pin::pin;
use std::rc::Rc;

use bytes::Bytes;
use fuser::{FileAttr, FopenFlags};
use futures_util::FutureExt;
use futures_util::future::{Either, OptionFuture, select};
use scree_io::Task;
use tokio::sync::{Notify, watch};

use super::Served;
use super::nodes::{Found, Opened};
use crate::{Alteration, Error, File, Lock, New, Opener, Result};

pub(super) struct Handle {
    node: u64,
    open: Rc<Opened>,
    pub is_writable: bool,
    /// It was opened to append, and so passes the kernel's pages by.
    pub appends: bool,
}

/// The thread that reads the kernel's requests has only the number.
pub(super) fn is_for_reading(handle: u64) -> bool {
    handle % 2 == 1
}

impl Handle {
    pub fn file(&self) -> &Rc<File> {
        &self.open.file
    }
}

impl Served {
    pub(super) fn handle(&self, handle: u64) -> Result<Rc<Handle>> {
        self.files.borrow().get(&handle).cloned().ok_or(Error::Gone)
    }

    /// Gives the node this file, unless it has one.
    fn attach(
        self: &Rc<Self>,
        number: u64,
        file: Rc<File>,
        flags: i32,
    ) -> Result<(u64, FopenFlags)> {
        let nodes = &mut *self.nodes.borrow_mut();
        let node = nodes.get(number)?;
        let open = node.open.upgrade().unwrap_or_else(|| {
            let has_other_pages = node.has_pages && node.cached.take() != Some(file.version());
            let is_stale = std::mem::take(&mut node.has_heard_several) || has_other_pages;
            let cleared = OptionFuture::from(is_stale.then(|| self.invalidate(number)))
                .map(drop)
                .boxed_local()
                .shared();
            let (served, mut renewals) = (Rc::downgrade(self), file.renewals());
            let (follow, followed) = watch::channel(*renewals.borrow());
            let _invalidating = Task::spawn(async move {
                while renewals.changed().await.is_ok()
                    && let Some(done) = served.upgrade().map(|it| it.invalidate(number))
                {
                    let count = *renewals.borrow_and_update();
                    done.await;
                    follow.send_replace(count);
                }
            });
            Rc::new(Opened { file, cleared, followed, _invalidating })
        });
        node.open = Rc::downgrade(&open);
        let is_writable = flags & libc::O_ACCMODE != libc::O_RDONLY;
        let appends = is_writable && flags & libc::O_APPEND != 0;
        let is_writable = is_writable || flags & libc::O_TRUNC != 0;
        let handle = self.new_handle() + u64::from(!is_writable);
        self.files
            .borrow_mut()
            .insert(handle, Rc::new(Handle { node: number, open, is_writable, appends }));
        node.has_pages |= !appends || flags & libc::O_ACCMODE == libc::O_RDWR;
        let mut granted = FopenFlags::FOPEN_KEEP_CACHE;
        // The kernel would put an append into its pages at the size that it knows.
        granted.set(FopenFlags::FOPEN_DIRECT_IO, appends);
        Ok((handle, granted))
    }

    pub(super) async fn open(
        self: &Rc<Self>,
        thread: u32,
        number: u64,
        flags: i32,
        drops_privileges: bool,
    ) -> Result<(u64, FopenFlags)> {
        let (file, found) = match self.target(number)? {
            (id, Some(file)) => (file.clone(), self.mount.attributes_to_open(id, &file).await?),
            (id, None) => self.mount.open(id).await?,
        };
        let (is_up_to_date, file) = {
            let nodes = &mut *self.nodes.borrow_mut();
            let node = nodes.get(number)?;
            let (is_up_to_date, file) = (
                node.is_up_to_date(&found),
                node.open.upgrade().map_or(file, |it| it.file.clone()),
            );
            if nodes.refuses(thread, number, is_up_to_date) {
                return Err(Error::Gone);
            }
            (is_up_to_date, file)
        };
        if flags & libc::O_ACCMODE != libc::O_RDONLY || flags & libc::O_TRUNC != 0 {
            self.mount.check_grant(file.id).await?;
        }
        let (handle, granted) = self.attach(number, file.clone(), flags)?;
        let finish = async {
            self.handle(handle)?.open.cleared.clone().await;
            if !is_up_to_date {
                self.invalidate_attributes(number);
            }
            if file.is_shared && found.version > file.version() {
                file.renew().await?;
            }
            self.handle(handle)?.open.catch_up().await;
            if flags & libc::O_TRUNC != 0 {
                self.prepare_change(&*self.handle(handle)?, drops_privileges).await?;
                file.resize(Opener(handle), 0).await?;
            }
            Ok((handle, granted))
        };
        finish.await.inspect_err(|_| self.detach(handle))
    }

    pub(super) async fn create(
        self: &Rc<Self>,
        thread: u32,
        parent: u64,
        name: &[u8],
        new: &New,
        flags: i32,
    ) -> Result<(Found, u64, FopenFlags)> {
        let attributes = match self.mount.create(self.id(parent)?, name, new).await {
            // Another mount was first. The kernel has to look it up, and check the rights.
            Err(Error::Exists) if flags & libc::O_EXCL == 0 => {
                self.nodes.borrow_mut().note_refusal(thread, parent);
                return Err(Error::Gone);
            }
            attributes => attributes?,
        };
        let (file, found) = (self.mount.open_new(attributes.id).await?, self.enter(attributes));
        self.attach(found.attributes.ino.0, file, flags)
            .map(|(handle, granted)| (found, handle, granted))
    }

    pub(super) async fn prepare_change(
        &self,
        handle: &Handle,
        drops_privileges: bool,
    ) -> Result<()> {
        if handle.file().drop_privileges(drops_privileges).await? {
            self.invalidate_attributes(handle.node);
        }
        Ok(())
    }

    pub(super) async fn write(
        &self,
        number: u64,
        offset: u64,
        data: Bytes,
        may_append: bool,
        drops_privileges: bool,
    ) -> Result<()> {
        let handle = self.handle(number)?;
        self.prepare_change(&handle, drops_privileges).await?;
        // `fcntl` may have asked for appends since the open.
        let appends = may_append && (handle.appends || handle.file().is_shared);
        let wish = Some(offset).filter(|_| !appends);
        let (len, start) =
            (data.len() as u64, handle.file().write(Opener(number), wish, data).await?);
        // Not every kernel drops its pages behind a direct write, whose writer has none locked.
        if appends && handle.appends && self.nodes.borrow_mut().get(handle.node)?.has_pages {
            self.invalidate_range(handle.node, start..start + len).await;
        }
        if start != offset {
            drop(self.invalidate(handle.node));
        }
        Ok(())
    }

    pub(super) async fn set_attributes(
        &self,
        node: u64,
        handle: Option<u64>,
        size: Option<u64>,
        mut wish: Alteration,
    ) -> Result<FileAttr> {
        let (id, open) = self.target(node)?;
        let mut resized = None;
        if let Some(size) = size {
            let file = match (&open, handle) {
                (Some(file), Some(_)) => file.clone(),
                // By its name: that means the latest version, and no close will follow.
                _ => match (self.mount.open(id).await?, &open) {
                    ((_, found), Some(file)) if file.is_current(&found) => file.clone(),
                    ((file, _), _) => file,
                },
            };
            file.drop_privileges(std::mem::take(&mut wish.drops_privileges)).await?;
            file.resize(Opener(handle.unwrap_or_else(|| self.new_handle())), size).await?;
            if handle.is_none() {
                file.commit().await?;
            }
            // The kernel asks for the present time, which a resizing sets anyway.
            (resized, wish.modified) = (Some(file), None);
            self.nodes.borrow_mut().get(node)?.cached = None;
        }
        let attributes = match resized.is_some() && wish == Alteration::default() {
            true => self.mount.attributes(id, open.as_deref()).await?,
            false => self.mount.alter(id, open.as_deref(), wish).await?,
        };
        self.tell(node, attributes)
    }

    /// At each close of a descriptor.
    pub(super) async fn flush(&self, handle: u64, owner: u64) -> Result<()> {
        let handle = self.handle(handle)?;
        let committed = if handle.is_writable { handle.file().commit().await } else { Ok(()) };
        committed.and(handle.file().unlock_all(|lock| !lock.is_flock && lock.owner == owner).await)
    }

    /// What was written through a mapping comes after the last close.
    pub(super) async fn release(&self, number: u64) -> Result<()> {
        let handle = self.handle(number)?;
        let committed = if handle.is_writable { handle.file().commit().await } else { Ok(()) };
        let unlocked = handle.file().unlock_all(|lock| lock.handle == number).await;
        drop(handle);
        self.detach(number);
        committed.and(unlocked)
    }

    fn detach(&self, handle: u64) {
        let Some(handle) = self.files.borrow_mut().remove(&handle) else { return };
        let is_last = Rc::strong_count(&handle.open) == 1;
        if let (true, Ok(node)) = (is_last, self.nodes.borrow_mut().get(handle.node)) {
            node.close(handle.file());
            node.open = Default::default();
        }
    }

    pub(super) async fn sync_all(&self) -> Result<()> {
        let handles =
            Vec::from_iter(self.files.borrow().values().filter(|it| it.is_writable).cloned());
        futures_util::future::join_all(handles.iter().map(|it| it.file().commit()))
            .await
            .into_iter()
            .collect()
    }

    /// With a request's id, it waits until that is interrupted.
    pub(super) async fn lock(&self, wish: &Lock, waiting: Option<u64>) -> Result<()> {
        let (handle, interrupted) = (self.handle(wish.handle)?, Rc::new(Notify::new()));
        let file = handle.file();
        self.waits.borrow_mut().extend(waiting.map(|request| (request, interrupted.clone())));
        let attempts = async {
            loop {
                match file.lock(wish).await {
                    Err(Error::Locked) if waiting.is_some() => {}
                    outcome => return outcome,
                }
                // As on a local disk: two that both turn a shared `flock` into an exclusive one must not wait for ever.
                if wish.is_flock {
                    file.unlock(wish).await?;
                }
                match select(
                    pin!(self.mount.wait_for_lock(file.id, wish)),
                    pin!(interrupted.notified()),
                )
                .await
                {
                    Either::Left((outcome, _)) => outcome?,
                    Either::Right(_) => return Err(Error::Interrupted),
                }
            }
        };
        let outcome = attempts.await;
        waiting.into_iter().for_each(|request| _ = self.waits.borrow_mut().remove(&request));
        handle.open.catch_up().await;
        outcome
    }
}
