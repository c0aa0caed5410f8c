//! Turning each of the kernel's requests into a job for the mount's thread, and its outcome into a reply.

use std::ffi::OsStr;
use std::io::{self, IoSlice};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::SystemTime;

use bytes::Bytes;
use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, Forget, Generation, INodeNo,
    InitFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyLock, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyWrite, ReplyXattr, Request, RequestId, TimeOrNow, WriteFlags,
};

use super::Served;
use super::files::is_for_reading;
use super::jobs::Jobs;
use super::nodes::{Found, TERM};
use crate::acl::{ACCESS, DEFAULT};
use crate::inode::SET_GROUP;
use crate::{Alteration, Attributes, Kind, Lock, New, Opener, Presence, Renaming, Time};

const REQUEST_BYTES_MAX: u32 = 1 << 20;
const BACKGROUND_REQUESTS_MAX: u16 = 64;
/// A reply in more parts than this is copied into one.
const PARTS_MAX: usize = 512;
const STATFS_BLOCK_BYTES: u64 = 4096;
const LOCKERS: u64 = 1 << 16;

pub(super) struct Adapter {
    jobs: Jobs,
    /// Otherwise the kernel keeps them, for this machine alone.
    has_locks: bool,
    /// Whether an owner has ever asked for a lock. Owners share these by their ids, which are random.
    lockers: Vec<AtomicBool>,
}

fn bytes(name: &OsStr) -> Bytes {
    Bytes::copy_from_slice(name.as_bytes())
}

fn user(request: &Request) -> u32 {
    request.uid().unwrap_or(u32::MAX)
}

/// All of the caller's, of which a request names only the first.
fn groups(request: &Request) -> Vec<u32> {
    let status =
        std::fs::read_to_string(format!("/proc/{}/status", request.pid())).unwrap_or_default();
    let listed = status
        .lines()
        .filter_map(|line| line.strip_prefix("Groups:"))
        .flat_map(str::split_whitespace);
    listed.filter_map(|group| group.parse().ok()).chain(request.gid()).collect()
}

fn entry(reply: ReplyEntry, Found { attributes, term }: Found) {
    reply.entry_with_ttls(&term, &TERM, &attributes, Generation(0));
}

fn done(reply: ReplyEmpty, (): ()) {
    reply.ok();
}

/// A caller that gives no room is asking for the size.
fn xattr(room: u32) -> impl FnOnce(ReplyXattr, Bytes) + Send {
    move |reply, data| match room {
        0 => reply.size(data.len() as u32),
        _ if data.len() > room as usize => reply.error(Errno::ERANGE),
        _ => reply.data(&data),
    }
}

fn new(kind: Kind, mode: u32, umask: u32, Owner { uid, gid }: Owner) -> New {
    New { mode: (mode & 0o7777) as u16, umask: (umask & 0o777) as u16, uid, gid, ..New::of(kind) }
}

fn lock(
    FileHandle(handle): FileHandle,
    LockOwner(owner): LockOwner,
    (start, end): (u64, u64),
    kind: i32,
    pid: u32,
) -> Lock {
    Lock {
        owner,
        handle,
        pid,
        is_flock: false,
        is_exclusive: kind == libc::F_WRLCK,
        range: start..=end,
    }
}

impl Adapter {
    pub fn new(jobs: Jobs, has_locks: bool) -> Self {
        Self { jobs, has_locks, lockers: (0..LOCKERS).map(|_| AtomicBool::new(false)).collect() }
    }

    fn may_have_locks(&self, owner: u64) -> &AtomicBool {
        &self.lockers[(owner % LOCKERS) as usize]
    }

    fn make(&self, parent: INodeNo, name: &OsStr, new: New, reply: ReplyEntry) {
        let name = bytes(name);
        self.jobs.answer(
            reply,
            async move |it| Ok(it.enter(it.mount.create(it.id(parent.0)?, &name, &new).await?)),
            entry,
        );
    }

    fn remove(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        is_directory: bool,
        reply: ReplyEmpty,
    ) {
        let (name, user) = (bytes(name), user(request));
        self.jobs.answer(
            reply,
            async move |it| {
                it.mount
                    .remove(it.id(parent.0)?, &name, is_directory, user)
                    .await
                    .map(|id| it.note_removal(id))
            },
            done,
        );
    }

    fn change_lock(
        &self,
        request: &Request,
        wish: Lock,
        kind: i32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        self.may_have_locks(wish.owner).store(true, Relaxed);
        let waiting = waits.then_some(request.request_id().0);
        let change = async move |it: &Rc<Served>| match kind {
            libc::F_UNLCK => it.handle(wish.handle)?.file().unlock(&wish).await,
            _ => it.lock(&wish, waiting).await,
        };
        self.jobs.answer(reply, change, done);
    }

    fn change_xattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        value: Option<Bytes>,
        before: Presence,
        reply: ReplyEmpty,
    ) {
        let name = bytes(name);
        let groups =
            (name == ACCESS && value.is_some() && user(request) != 0).then(|| groups(request));
        let change = async move |it: &Rc<Served>| {
            let (id, open) = it.target(node.0)?;
            // As with `chmod`, an owner who is not in the file's group cannot keep set-group-id.
            if let Some(groups) = groups
                && let Attributes { mode, gid, .. } =
                    it.mount.attributes(id, open.as_deref()).await?
                && mode & SET_GROUP != 0
                && !groups.contains(&gid)
            {
                let wish = Alteration { mode: Some(mode & !SET_GROUP), ..Alteration::default() };
                it.mount.alter(id, open.as_deref(), wish).await?;
            }
            it.mount.set_xattr(id, open.as_deref(), name, value, before).await
        };
        self.jobs.answer(reply, change, done);
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let mut wanted = vec![
            InitFlags::FUSE_POSIX_ACL | InitFlags::FUSE_DONT_MASK,
            // Without the second, a truncating open would leave set-user-id in place.
            InitFlags::FUSE_ATOMIC_O_TRUNC | InitFlags::FUSE_HANDLE_KILLPRIV_V2,
            InitFlags::FUSE_PARALLEL_DIROPS,
            InitFlags::FUSE_ASYNC_DIO,
            InitFlags::FUSE_CACHE_SYMLINKS,
            InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP,
        ];
        wanted.extend(
            self.has_locks.then_some(InitFlags::FUSE_POSIX_LOCKS | InitFlags::FUSE_FLOCK_LOCKS),
        );
        // An older kernel does without.
        wanted.into_iter().for_each(|flags| _ = config.add_capabilities(flags));
        _ = config.set_max_write(REQUEST_BYTES_MAX);
        _ = config.set_max_background(BACKGROUND_REQUESTS_MAX);
        Ok(())
    }

    /// Only a wait for a lock ends early: programs expect no `EINTR` from a disk.
    fn interrupt(&self, _: &Request, RequestId(request): RequestId) -> Result<(), Errno> {
        self.jobs.run(async move |it| {
            it.waits
                .borrow()
                .get(&request)
                .into_iter()
                .for_each(|interrupted| interrupted.notify_one())
        });
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (thread, name) = (request.pid(), bytes(name));
        let look = async move |it: &Rc<Served>| {
            let found = it
                .mount
                .lookup(it.id(parent.0)?, &name)
                .await
                .map(|attributes| it.enter(attributes));
            it.nodes
                .borrow_mut()
                .note_lookup(thread, found.as_ref().ok().map(|found| found.attributes.ino.0));
            found
        };
        self.jobs.answer(reply, look, entry);
    }

    fn forget(&self, _: &Request, node: INodeNo, lookups: u64) {
        self.jobs.run(async move |it| it.nodes.borrow_mut().forget(node.0, lookups));
    }

    fn batch_forget(&self, _: &Request, nodes: &[Forget]) {
        let nodes = Vec::from_iter(nodes.iter().map(|it| (it.ino().0, it.nlookup())));
        self.jobs.run(async move |it| {
            nodes
                .into_iter()
                .for_each(|(node, lookups)| it.nodes.borrow_mut().forget(node, lookups))
        });
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let get = async move |it: &Rc<Served>| {
            let (id, open) = it.target(node.0)?;
            it.tell(node.0, it.mount.attributes(id, open.as_deref()).await?)
        };
        self.jobs.answer(reply, get, |reply, attributes| reply.attr(&TERM, &attributes));
    }

    fn setattr(
        &self,
        _: &Request,
        node: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drops_privileges: bool,
        reply: ReplyAttr,
    ) {
        let set = async move |it: &Rc<Served>| {
            let now = Time::now();
            let [accessed, modified] = [accessed, modified].map(|time| {
                time.map(
                    |time| if let TimeOrNow::SpecificTime(time) = time { time.into() } else { now },
                )
            });
            let mode = mode.map(|mode| (mode & 0o7777) as u16);
            let wish = Alteration {
                mode,
                uid,
                gid,
                accessed,
                modified,
                drops_privileges,
                drops_capabilities: false,
            };
            it.set_attributes(node.0, handle.map(|it| it.0), size, wish).await
        };
        self.jobs.answer(reply, set, |reply, attributes| reply.attr(&TERM, &attributes));
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        self.jobs.answer(
            reply,
            async move |it| it.mount.target(it.id(node.0)?).await,
            |reply, target| reply.data(&target),
        );
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let kind = match mode & libc::S_IFMT {
            libc::S_IFREG => Kind::File,
            libc::S_IFIFO => Kind::Pipe,
            libc::S_IFSOCK => Kind::Socket,
            libc::S_IFCHR => Kind::CharacterDevice,
            libc::S_IFBLK => Kind::BlockDevice,
            _ => return reply.error(Errno::EINVAL),
        };
        self.make(parent, name, New { device, ..new(kind, mode, umask, owner) }, reply);
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(parent, name, new(Kind::Directory, mode, umask, owner), reply);
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(
            parent,
            name,
            New { target: bytes(target.as_os_str()), ..new(Kind::Symlink, 0o777, 0, owner) },
            reply,
        );
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(request, parent, name, false, reply);
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(request, parent, name, true, reply);
    }

    fn rename(
        &self,
        request: &Request,
        from: INodeNo,
        old: &OsStr,
        to: INodeNo,
        new: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let how = match flags {
            RenameFlags::RENAME_NOREPLACE => Renaming::Refuse,
            RenameFlags::RENAME_EXCHANGE => Renaming::Exchange,
            _ if flags.is_empty() => Renaming::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        let (old, new, user) = (bytes(old), bytes(new), user(request));
        let rename = async move |it: &Rc<Served>| {
            let moved =
                it.mount.rename((it.id(from.0)?, &old), (it.id(to.0)?, &new), how, user).await;
            moved.map(|ids| ids.into_iter().for_each(|id| it.note_removal(id)))
        };
        self.jobs.answer(reply, rename, done);
    }

    fn link(&self, _: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = bytes(name);
        self.jobs.answer(
            reply,
            async move |it| {
                Ok(it.enter(it.mount.link(it.id(node.0)?, it.id(parent.0)?, &name).await?))
            },
            entry,
        );
    }

    fn open(
        &self,
        request: &Request,
        node: INodeNo,
        flags: OpenFlags,
        drops_privileges: bool,
        reply: ReplyOpen,
    ) {
        let thread = request.pid();
        let open =
            async move |it: &Rc<Served>| it.open(thread, node.0, flags.0, drops_privileges).await;
        self.jobs.answer(reply, open, |reply, (handle, granted)| {
            reply.opened(FileHandle(handle), granted)
        });
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let (thread, name, new) = (request.pid(), bytes(name), new(Kind::File, mode, umask, owner));
        self.jobs.answer(
            reply,
            async move |it| it.create(thread, parent.0, &name, &new, flags).await,
            |reply, (found, handle, granted)| {
                reply.created_with_ttls(
                    &found.term,
                    &TERM,
                    &found.attributes,
                    Generation(0),
                    FileHandle(handle),
                    granted,
                );
            },
        );
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let read = async move |it: &Rc<Served>| {
            let file = it.handle(handle.0)?.file().clone();
            file.read(offset..offset.saturating_add(len.into())).await
        };
        self.jobs.answer(reply, read, |reply, parts| match parts.len() > PARTS_MAX {
            true => reply.data(&parts.concat()),
            false => {
                reply.data_vectored(&Vec::from_iter(parts.iter().map(|part| IoSlice::new(part))))
            }
        });
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (len, data) = (data.len() as u32, Bytes::copy_from_slice(data));
        let may_append =
            flags.0 & libc::O_APPEND != 0 && !how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let drops_privileges = how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let write = async move |it: &Rc<Served>| {
            it.write(handle.0, offset, data, may_append, drops_privileges).await?;
            // The kernel follows only a write through its pages with an `fsync`.
            let is_direct = flags.0 & libc::O_DIRECT != 0 || it.handle(handle.0)?.appends;
            match is_direct && flags.0 & libc::O_DSYNC != 0 {
                true => it.handle(handle.0)?.file().commit().await,
                false => Ok(()),
            }
        };
        self.jobs.answer(reply, write, move |reply, ()| reply.written(len));
    }

    fn flush(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        // Most closes have nothing to do, and waking the mount's thread would double their time.
        if is_for_reading(handle.0) && !self.may_have_locks(owner.0).load(Relaxed) {
            return reply.ok();
        }
        self.jobs.answer(reply, async move |it| it.flush(handle.0, owner.0).await, done);
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.jobs.answer(reply, async move |it| it.release(handle.0).await, done);
    }

    fn fsync(&self, _: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.jobs.answer(reply, async move |it| it.handle(handle.0)?.file().commit().await, done);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.jobs.answer(
            reply,
            async |it| Ok(it.new_handle()),
            |reply, handle| reply.opened(FileHandle(handle), FopenFlags::empty()),
        );
    }

    fn readdir(
        &self,
        _: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        self.jobs.run(async move |it| {
            match it.note(it.read_directory(node.0, handle.0, offset, &mut reply).await) {
                Ok(()) => reply.ok(),
                Err(error) => reply.error(error.into()),
            }
        });
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.jobs.run(async move |it| drop(it.directories.borrow_mut().remove(&handle.0)));
        reply.ok();
    }

    /// Each change of a name is durable when it is answered.
    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.jobs.answer(
            reply,
            async |it| it.mount.space().await,
            |reply, space| {
                let (used, free) = (
                    space.used_bytes.div_ceil(STATFS_BLOCK_BYTES),
                    space.free_bytes / STATFS_BLOCK_BYTES,
                );
                reply.statfs(
                    used + free,
                    free,
                    free,
                    0,
                    0,
                    STATFS_BLOCK_BYTES as u32,
                    255,
                    STATFS_BLOCK_BYTES as u32,
                );
            },
        );
    }

    fn setxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let before = match flags {
            0 => Presence::Either,
            libc::XATTR_CREATE => Presence::Absent,
            libc::XATTR_REPLACE => Presence::Present,
            _ => return reply.error(Errno::EINVAL),
        };
        self.change_xattr(request, node, name, Some(Bytes::copy_from_slice(value)), before, reply);
    }

    fn removexattr(&self, request: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let is_acl = [ACCESS, DEFAULT].contains(&name.as_bytes());
        self.change_xattr(
            request,
            node,
            name,
            None,
            if is_acl { Presence::Either } else { Presence::Present },
            reply,
        );
    }

    fn getxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        room: u32,
        reply: ReplyXattr,
    ) {
        let (name, caller) = (bytes(name), (user(request), request.pid()));
        let get = async move |it: &Rc<Served>| {
            if let Some(word) = name.strip_prefix(super::control::LEAD) {
                return it.control(node.0, word, caller).await;
            }
            let (id, open) = it.target(node.0)?;
            it.mount.xattr(id, open.as_deref(), &name).await
        };
        self.jobs.answer(reply, get, xattr(room));
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        let is_root = user(request) == 0;
        let list = async move |it: &Rc<Served>| {
            let (id, open) = it.target(node.0)?;
            let names = it.mount.xattr_names(id, open.as_deref()).await?.into_iter();
            Ok(names
                .filter(|name| is_root || !name.starts_with(b"trusted."))
                .flat_map(|name| name.into_iter().chain([0]))
                .collect())
        };
        self.jobs.answer(reply, list, xattr(room));
    }

    fn getlk(
        &self,
        _: &Request,
        node: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        end: u64,
        kind: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        let wish = lock(handle, owner, (start, end), kind, pid);
        self.jobs.answer(
            reply,
            async move |it| it.mount.test_lock(it.id(node.0)?, &wish).await,
            move |reply, found| match found {
                Some(it) => reply.locked(
                    *it.range.start(),
                    *it.range.end(),
                    if it.is_exclusive { libc::F_WRLCK } else { libc::F_RDLCK },
                    it.pid,
                ),
                None => reply.locked(start, end, libc::F_UNLCK, 0),
            },
        );
    }

    fn setlk(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        end: u64,
        kind: i32,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        self.change_lock(request, lock(handle, owner, (start, end), kind, pid), kind, waits, reply);
    }

    fn flock(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        kind: i32,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let wish = Lock { is_flock: true, ..lock(handle, owner, (0, i64::MAX as u64), kind, pid) };
        self.change_lock(request, wish, kind, waits, reply);
    }

    fn fallocate(
        &self,
        request: &Request,
        _: INodeNo,
        FileHandle(handle): FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let clearing = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
        if mode & !(clearing | libc::FALLOC_FL_KEEP_SIZE) != 0 {
            return reply.error(Errno::EOPNOTSUPP);
        }
        let (range, extends) =
            (offset..offset.saturating_add(len), mode & libc::FALLOC_FL_KEEP_SIZE == 0);
        let drops_privileges = user(request) != 0;
        let allocate = async move |it: &Rc<Served>| {
            it.prepare_change(&*it.handle(handle)?, drops_privileges).await?;
            it.handle(handle)?
                .file()
                .allocate(Opener(handle), range, mode & clearing != 0, extends)
                .await
        };
        self.jobs.answer(reply, allocate, done);
    }

    fn lseek(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let seek = async move |it: &Rc<Served>| {
            it.handle(handle.0)?.file().seek(offset as u64, whence == libc::SEEK_DATA).await
        };
        self.jobs.answer(reply, seek, |reply, found| match found {
            Some(offset) => reply.offset(offset as i64),
            None => reply.error(Errno::ENXIO),
        });
    }
}
