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
            Error::NoRoom | Error::Records(Records::Full | Records::IndexFull) => libc::ENOSPC,
            Error::NoAttribute => libc::ENODATA,
            Error::NotPermitted => libc::EPERM,
            Error::ReadOnly => libc::EROFS,
            Error::Locked => libc::EAGAIN,
            Error::TooManyLocks => libc::ENOLCK,
            Error::Interrupted => libc::EINTR,
            Error::Gone | Error::NoFileSystem | Error::NoSnapshot => libc::ESTALE,
            Error::Records(Records::Denied(_)) => libc::EACCES,
            Error::Lapsed
            | Error::Moved
            | Error::Forked(..)
            | Error::Format
            | Error::Records(_) => libc::EIO,
        })
    }
}
