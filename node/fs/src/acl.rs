//! POSIX access control lists, in the kernel's encoding. The kernel checks them; this keeps them in
//! step with the mode, and hands them down.

use bytes::Bytes;

use crate::inode::Inode;
use crate::{Error, Kind, Result};

pub(crate) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(crate) const DEFAULT: &[u8] = b"system.posix_acl_default";

const HEADER: [u8; 4] = 2u32.to_le_bytes();
const ENTRY_BYTES: usize = 8;
const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// Each entry is a tag (2), the rights (2) and an id (4), little-endian.
struct Acl(Vec<u8>);

impl Acl {
    fn parse(value: &[u8]) -> Result<Self> {
        let is_whole = value.starts_with(&HEADER) && value.len() % ENTRY_BYTES == HEADER.len();
        let acl = Self(value.into());
        let is_valid =
            is_whole && [OWNER, GROUP, OTHER].iter().all(|tag| acl.rights_of(*tag).is_some());
        is_valid.then_some(acl).ok_or(Error::Invalid("that is not an access control list"))
    }

    /// Where they are.
    fn rights_of(&self, tag: u8) -> Option<usize> {
        (HEADER.len()..self.0.len())
            .step_by(ENTRY_BYTES)
            .find(|at| self.0[*at] == tag)
            .map(|at| at + 2)
    }

    /// The rights that the mode mirrors, each with its shift.
    fn classes(&self) -> impl Iterator<Item = (usize, u16)> + use<> {
        let places = [
            self.rights_of(OWNER),
            self.rights_of(MASK).or(self.rights_of(GROUP)),
            self.rights_of(OTHER),
        ];
        places.into_iter().flatten().zip([6, 3, 0])
    }

    fn mode(&self) -> u16 {
        self.classes().map(|(at, shift)| u16::from(self.0[at] & 7) << shift).sum()
    }

    /// Makes it the inode's, unless the mode says as much.
    fn give_to(self, inode: &mut Inode) {
        inode.mode = inode.mode & !0o777 | self.mode();
        match self.0.len() > HEADER.len() + 3 * ENTRY_BYTES {
            true => inode.xattrs.insert(ACCESS.into(), self.0.into()),
            false => inode.xattrs.remove(ACCESS),
        };
    }

    fn with_mode(mut self, mode: u16) -> Self {
        self.classes().for_each(|(at, shift)| self.0[at] = (mode >> shift & 7) as u8);
        self
    }
}

pub(crate) fn set_access(inode: &mut Inode, value: &[u8]) -> Result<()> {
    Acl::parse(value).map(|acl| acl.give_to(inode))
}

pub(crate) fn set_mode(inode: &mut Inode, mode: u16) {
    inode.mode = mode;
    if let Some(Ok(acl)) = inode.xattrs.get(ACCESS).map(|value| Acl::parse(value)) {
        acl.with_mode(mode).give_to(inode);
    }
}

/// The directory's default list takes the place of the umask.
pub(crate) fn inherit(inode: &mut Inode, directory: &Inode, umask: u16) {
    let default = directory.xattrs.get(DEFAULT);
    match default.map(|value| Acl::parse(value)) {
        _ if inode.kind() == Kind::Symlink => {}
        Some(Ok(acl)) => {
            let mode = acl.mode() & inode.mode;
            acl.with_mode(mode).give_to(inode);
            let handed_down = default.filter(|_| inode.kind() == Kind::Directory).cloned();
            inode.xattrs.extend(handed_down.map(|value| (Bytes::from(DEFAULT), value)));
        }
        _ => inode.mode &= !umask,
    }
}
