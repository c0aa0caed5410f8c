//! Inodes, and the versions of files.

use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use scree_io::wall_clock;
use scree_records::{Name, Record};
use serde::{Deserialize, Serialize};

use crate::body::Body;
use crate::page::Page;
use crate::signing::Deed;
use crate::stored::{self, kind};
use crate::{Error, Result};

pub(crate) const SET_USER: u16 = 0o4000;
pub(crate) const SET_GROUP: u16 = 0o2000;
pub(crate) const STICKY: u16 = 0o1000;

/// Random, below 2^63. Its remainder by the number of shards is its shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FileId(pub u64);

impl FileId {
    pub const ROOT: Self = Self(1);
}

impl fmt::Display for FileId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:016x}", self.0)
    }
}

/// Among the versions of one file, the highest is the present one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct VersionId {
    /// 0 for a file that has never been written.
    pub counter: u64,
    /// A mount's session.
    pub writer: u64,
}

/// Since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time {
    seconds: i64,
    nanos: u32,
}

impl Time {
    pub fn now() -> Self {
        wall_clock().into()
    }

    pub(crate) fn micros(self) -> u64 {
        (self.seconds.max(0) as u64).saturating_mul(1_000_000) + u64::from(self.nanos / 1000)
    }

    /// Zero for a time that is yet to come.
    pub(crate) fn age(self) -> Duration {
        wall_clock().duration_since(self.into()).unwrap_or_default()
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let (seconds, nanos) = (nanos.div_euclid(1_000_000_000), nanos.rem_euclid(1_000_000_000));
        Self { seconds: seconds as i64, nanos: nanos as u32 }
    }
}

impl From<Time> for SystemTime {
    fn from(Time { seconds, nanos }: Time) -> Self {
        let whole = Duration::from_secs(seconds.unsigned_abs());
        let time =
            if seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        time.and_then(|time| time.checked_add(Duration::from_nanos(nanos.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Pipe,
    Socket,
    CharacterDevice,
    BlockDevice,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Link {
    pub parent: FileId,
    pub name: Bytes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Inode {
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    /// With none, it is deleted and has a grave.
    pub links: u32,
    /// Its latest link, or the one that it was deleted from. Only hard links can leave it without.
    pub home: Option<Link>,
    /// How often it has lost a name.
    pub moves: u64,
    pub created: Time,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub xattrs: BTreeMap<Bytes, Bytes>,
    pub data: Data,
    pub deed: Option<Deed>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Data {
    File { is_shared: bool, version: Rc<Version> },
    Directory(Page),
    Symlink(Bytes),
    Special { kind: Kind, device: u32 },
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Version {
    pub id: VersionId,
    /// What its writer began with.
    pub parent: Option<VersionId>,
    pub made: Time,
    pub body: Body,
}

impl Inode {
    pub fn new(mode: u16, uid: u32, gid: u32, home: Option<Link>, data: Data) -> Self {
        let (now, xattrs) = (Time::now(), BTreeMap::new());
        let [created, accessed, modified, changed] = [now; 4];
        Self {
            mode,
            uid,
            gid,
            links: 1,
            home,
            moves: 0,
            created,
            accessed,
            modified,
            changed,
            xattrs,
            data,
            deed: None,
        }
    }

    pub fn kind(&self) -> Kind {
        match self.data {
            Data::File { .. } => Kind::File,
            Data::Directory(_) => Kind::Directory,
            Data::Symlink(_) => Kind::Symlink,
            Data::Special { kind, .. } => kind,
        }
    }

    pub fn version(&self) -> Result<&Rc<Version>> {
        match &self.data {
            Data::File { version, .. } => Ok(version),
            Data::Directory(_) => Err(Error::IsDirectory),
            _ => Err(Error::Invalid("that is not a regular file")),
        }
    }

    pub fn is_shared(&self) -> bool {
        matches!(self.data, Data::File { is_shared: true, .. })
    }

    /// Whether it does not contradict an entry that leads to it.
    pub fn may_be_at(&self, parent: FileId, name: &[u8]) -> bool {
        let is_home = self.home.as_ref().map(|home| home.parent == parent && home.name == name);
        match self.kind() {
            Kind::Directory => self.links > 0 && is_home == Some(true),
            _ => self.links > 1 || self.links == 1 && is_home != Some(false),
        }
    }
}

/// The summary of a version that has been replaced.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Replaced {
    pub at: Time,
    pub made: Time,
    pub parent: Option<VersionId>,
    pub size: u64,
    pub has_leaves: bool,
    /// It has lost to an edit whose writer had not seen it, and goes only by its age.
    pub has_clashed: bool,
}

impl Version {
    pub fn name(file: FileId, id: VersionId) -> Name {
        stored::name(kind::VERSION, &[file.0, id.counter, id.writer])
    }

    /// Whether one commit has made both. A version that was made offline may get another counter.
    pub fn is_same(&self, other: &Self) -> bool {
        (self.id.writer, self.made) == (other.id.writer, other.made)
    }

    /// For when it is replaced.
    pub fn to_record(&self, has_clashed: bool) -> Record {
        let Self { parent, made, ref body, .. } = *self;
        let replaced = Replaced {
            at: Time::now(),
            made,
            parent,
            size: body.size,
            has_leaves: body.has_leaves(),
            has_clashed,
        };
        let (summary, value) = (stored::encode(&replaced), stored::encode(self));
        Record { summary, chunks: body.first.chunks(), value }
    }

    pub fn from_record(record: &Record) -> Result<Self> {
        let version: Self = stored::decode(&record.value)?;
        version.body.check(&record.chunks).map(|()| version)
    }
}
