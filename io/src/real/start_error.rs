//! Why the cores could not start, and the cure.

use std::io;

#[derive(Debug, thiserror::Error)]
#[error("{what}: {cause}. {cure}")]
pub struct StartError {
    what: String,
    cause: String,
    cure: &'static str,
}

const MEMLOCK_CURE: &str = "The locked-memory limit (memlock) is too low: raise it with \
    `ulimit -l unlimited`, or LimitMEMLOCK=infinity in a systemd unit";

/// glommio refuses to start below this.
const MEMLOCK_BYTES_MIN: u64 = 512 << 10;

impl StartError {
    pub(super) fn new(what: &str, cause: impl ToString, cure: &'static str) -> Self {
        Self { what: what.into(), cause: cause.to_string(), cure }
    }

    pub(super) fn ring(error: &io::Error) -> Self {
        let cure = match error.raw_os_error() {
            Some(libc::ENOMEM) => MEMLOCK_CURE,
            Some(libc::EPERM | libc::EACCES) => {
                "A seccomp filter or a sysctl forbids it: allow io_uring_setup, io_uring_enter \
                 and io_uring_register (Docker's default profile does not), and set \
                 kernel.io_uring_disabled=0"
            }
            Some(libc::ENOSYS) => {
                "The kernel lacks it or a seccomp filter hides it: use Linux 6.1 or later with \
                 CONFIG_IO_URING, and allow the io_uring system calls"
            }
            Some(libc::EMFILE | libc::ENFILE) => "Raise the open-file limit (`ulimit -n`)",
            _ => "The kernel may be too old: use Linux 6.1 or later",
        };
        Self::new("cannot start io_uring", error, cure)
    }

    pub(super) fn check_memlock() -> Result<(), Self> {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: both calls only touch the `rlimit` they are given.
        unsafe {
            libc::getrlimit(libc::RLIMIT_MEMLOCK, &mut limit);
            limit.rlim_cur = limit.rlim_max;
            libc::setrlimit(libc::RLIMIT_MEMLOCK, &limit);
        }
        if limit.rlim_max >= MEMLOCK_BYTES_MIN {
            return Ok(());
        }
        let cause = format!(
            "{} KiB may be locked and {} KiB are needed",
            limit.rlim_max >> 10,
            MEMLOCK_BYTES_MIN >> 10
        );
        Err(Self::new("cannot start io_uring", cause, MEMLOCK_CURE))
    }
}
