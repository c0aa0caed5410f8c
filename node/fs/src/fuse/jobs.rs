//! Handing a request from the thread that reads it to the mount's, which replies.

use std::rc::Rc;

use fuser::{
    Errno, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyLock,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr,
};
use futures_util::future::LocalBoxFuture;
use scree_io::now;
use tokio::sync::mpsc::UnboundedSender;

use super::Served;
use super::nodes::TERM;
use crate::{Error, Result};

type Job = Box<dyn FnOnce(Rc<Served>) -> LocalBoxFuture<'static, ()> + Send>;

pub(super) struct Jobs(pub UnboundedSender<Job>);

pub(super) trait Reply: Send + 'static {
    fn fail(self, errno: Errno);
}

macro_rules! replies {
    ($($reply:ty),*) => {$(
        impl Reply for $reply {
            fn fail(self, errno: Errno) {
                self.error(errno);
            }
        }
    )*};
}

replies!(
    ReplyAttr,
    ReplyCreate,
    ReplyData,
    ReplyDirectory,
    ReplyEmpty,
    ReplyEntry,
    ReplyLock,
    ReplyLseek,
    ReplyOpen,
    ReplyStatfs,
    ReplyWrite,
    ReplyXattr
);

impl Served {
    pub(super) fn note<T>(&self, outcome: Result<T>) -> Result<T> {
        let failure = outcome.as_ref().err().filter(|error| {
            matches!(
                error,
                Error::Records(_)
                    | Error::Format
                    | Error::Lapsed
                    | Error::Forged
                    | Error::CacheDamaged
                    | Error::Disk(_)
            )
        });
        self.mount.count(|counts| {
            counts.requests += 1;
            counts.failures += u64::from(failure.is_some());
        });
        // The program gets only a number.
        if let Some(error) =
            failure.filter(|_| self.complained.get().is_none_or(|at| now() - at >= TERM))
        {
            self.complained.set(Some(now()));
            tracing::warn!("a request has failed: {error}");
        }
        outcome
    }
}

impl Jobs {
    /// Jobs begin in the order in which they are given.
    pub fn run(&self, job: impl AsyncFnOnce(Rc<Served>) + Send + 'static) {
        _ = self.0.send(Box::new(move |served| Box::pin(job(served))));
    }

    pub fn answer<R: Reply, T>(
        &self,
        reply: R,
        work: impl AsyncFnOnce(&Rc<Served>) -> Result<T> + Send + 'static,
        send: impl FnOnce(R, T) + Send + 'static,
    ) {
        self.run(async move |served| match served.note(work(&served).await) {
            Ok(value) => send(reply, value),
            Err(error) => reply.fail(error.into()),
        });
    }
}
