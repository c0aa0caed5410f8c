use fuser::Errno;
use scree_records::Error as Records;

use crate::Error;

impl From<Error> for Errno {
    fn from(error: Error) -> Self {
        Self::from_i32(match error {
            Error::Absent | Error::NoVersion => libc::ENOENT,
            Error::Exists => libc::EEXIST,
            Error::NotDirectory => libc::ENOTDIR,
            Error::IsDirectory => libc::EISDIR,
            Error::NotEmpty => libc::ENOTEMPTY,
            Error::Invalid(_) => libc::EINVAL,
            Error::NameTooLong => libc::ENAMETOOLONG,
            Error::TooLarge => libc::EFBIG,
            Error::TooManyLinks => libc::EMLINK,
            Error::NoRoom
            | Error::CacheFull
            | Error::Records(Records::Full | Records::IndexFull) => libc::ENOSPC,
            Error::NoAttribute => libc::ENODATA,
            Error::NotPermitted => libc::EPERM,
            Error::ReadOnly => libc::EROFS,
            Error::Locked => libc::EAGAIN,
            Error::TooManyLocks => libc::ENOLCK,
            Error::Interrupted => libc::EINTR,
            Error::Gone | Error::NoFileSystem | Error::NoSnapshot => libc::ESTALE,
            Error::Records(Records::Denied(_))
            | Error::NotGranted
            | Error::GrantExpired
            | Error::NotOwner
            | Error::NoReader => libc::EACCES,
            Error::OtherRealm => libc::EXDEV,
            Error::Uncached | Error::CUT_OFF => libc::ENETDOWN,
            Error::Lapsed
            | Error::Moved
            | Error::Forked(..)
            | Error::Format
            | Error::CacheDamaged
            | Error::Disk(_)
            | Error::Forged
            | Error::UnknownOwner(_)
            | Error::OtherOwner(_)
            | Error::Switched
            | Error::OtherShard
            | Error::Records(_) => libc::EIO,
        })
    }
}
