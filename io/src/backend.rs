//! What a machine must provide, and which machine runs this thread.

use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Instant, SystemTime};

use futures_util::future::LocalBoxFuture;

use crate::bell::Watches;
use crate::timers::Timers;
use crate::{Buf, Class, Listener, Pending, Stream};

pub(crate) trait Backend {
    fn spawn(&self, class: Class, future: LocalBoxFuture<'static, ()>);
    fn now(&self) -> Instant;
    fn wall_clock(&self) -> SystemTime;
    fn random(&self) -> u64;
    fn timers(&self) -> &Timers;
    fn watches(&self) -> &Watches;

    fn lull(&self) -> LocalBoxFuture<'_, ()> {
        Box::pin(crate::yield_now())
    }
    fn pooled(&self, _len: usize) -> Option<Buf> {
        None
    }
    fn bind(self: Rc<Self>, address: SocketAddr) -> io::Result<Listener>;
    fn connect(self: Rc<Self>, address: SocketAddr) -> Pending<Stream>;
}

thread_local! {
    static CURRENT: RefCell<Option<Rc<dyn Backend>>> = const { RefCell::new(None) };
}

pub(crate) fn try_current() -> Option<Rc<dyn Backend>> {
    CURRENT.with_borrow(Clone::clone)
}

pub(crate) fn current() -> Rc<dyn Backend> {
    try_current().expect("this thread is neither a core nor a simulation")
}

/// Makes a backend the thread's machine until dropped.
pub(crate) struct Entered;

pub(crate) fn enter(backend: Rc<dyn Backend>) -> Entered {
    let former = CURRENT.replace(Some(backend));
    assert!(former.is_none(), "a thread runs one machine at a time");
    Entered
}

impl Drop for Entered {
    fn drop(&mut self) {
        drop(CURRENT.take());
    }
}

/// Random bits: from the operating system on a real core, from the seed in a simulation.
pub fn random() -> u64 {
    current().random()
}
