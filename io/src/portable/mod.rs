//! A machine for programs that only talk to a cluster: one thread of Tokio, and no drives.

mod directory;
mod shelf;

use std::cell::Cell;
use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::{Instant, SystemTime};

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use tokio::net::TcpStream;
use tokio::task::LocalSet;

pub use self::directory::Directory;
use crate::backend::{Backend, enter};
use crate::bell::Watches;
use crate::socket::{Connection, Received};
use crate::timers::Timers;
use crate::{Buf, Class, Listener, Pending, Stream};

/// Makes the calling thread a machine until `main` is done. The thread must not be Tokio's.
pub fn run<T>(main: impl Future<Output = T>) -> io::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let machine = Rc::new(Machine::default());
    let _entered = enter(machine.clone());
    let tasks = LocalSet::new();
    let output = runtime.block_on(async {
        let (mut main, mut alarm) =
            (pin!(tasks.run_until(main)), pin!(tokio::time::sleep_until(Instant::now().into())));
        poll_fn(|cx| {
            machine.timers.fire(Instant::now());
            let output = main.as_mut().poll(cx);
            if let Some(due) = machine.timers.next_due().map(tokio::time::Instant::from_std) {
                // An alarm that is early costs one turn, and moving it costs more.
                if alarm.is_elapsed() || due < alarm.deadline() {
                    alarm.as_mut().reset(due);
                }
                if alarm.as_mut().poll(cx) == Poll::Ready(()) {
                    cx.waker().wake_by_ref();
                }
            }
            output
        })
        .await
    });
    machine.ended.set(true);
    Ok(output)
}

#[derive(Default)]
struct Machine {
    timers: Timers,
    shelf: shelf::Shelf,
    /// The tasks are being dropped, and what they spawn on the way is not run.
    ended: Cell<bool>,
}

impl Backend for Machine {
    fn spawn(&self, _: Class, future: LocalBoxFuture<'static, ()>) {
        if !self.ended.get() {
            tokio::task::spawn_local(future);
        }
    }

    fn now(&self) -> Instant {
        Instant::now()
    }

    fn wall_clock(&self) -> SystemTime {
        SystemTime::now()
    }

    fn random(&self) -> u64 {
        getrandom::u64().expect("the system provides randomness")
    }

    fn timers(&self) -> &Timers {
        &self.timers
    }

    fn watches(&self) -> &Watches {
        unreachable!("flags and mailboxes are for cores; Tokio's channels reach this thread")
    }

    fn pooled(&self, len: usize) -> Option<Buf> {
        self.shelf.lend(len)
    }

    fn bind(self: Rc<Self>, _: SocketAddr) -> io::Result<Listener> {
        Err(ErrorKind::Unsupported.into())
    }

    fn connect(self: Rc<Self>, address: SocketAddr) -> Pending<Stream> {
        Box::pin(async move {
            let socket = TcpStream::connect(address).await?;
            socket.set_nodelay(true)?;
            Ok(Stream(Rc::new(Socket(socket))))
        })
    }
}

struct Socket(TcpStream);

fn unless_blocked<T>(outcome: io::Result<T>) -> Option<io::Result<T>> {
    let is_blocked = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
    (!is_blocked).then_some(outcome)
}

impl Connection for Socket {
    fn recv(self: Rc<Self>, mut buf: Buf, range: Range<usize>) -> Received {
        Box::pin(async move {
            // `readable` never yields while there are bytes, and a stream must not starve the rest.
            tokio::task::coop::consume_budget().await;
            loop {
                let ready = self.0.readable().await;
                let read = ready.and_then(|()| self.0.try_read(&mut buf[range.clone()]));
                if let Some(count) = unless_blocked(read) {
                    return (buf, count);
                }
            }
        })
    }

    fn send(self: Rc<Self>, parts: Vec<Bytes>) -> Pending<()> {
        Box::pin(async move {
            let filled = parts.iter().filter(|part| !part.is_empty());
            let mut slices = Vec::from_iter(filled.map(|part| IoSlice::new(part)));
            let mut rest = &mut slices[..];
            while !rest.is_empty() {
                self.0.writable().await?;
                if let Some(count) = unless_blocked(self.0.try_write_vectored(rest)) {
                    IoSlice::advance_slices(&mut rest, count?);
                }
            }
            Ok(())
        })
    }

    fn shutdown_write(&self) {
        // It fails only if the connection is gone already.
        let _ = socket2::SockRef::from(&self.0).shutdown(std::net::Shutdown::Write);
    }

    fn peer(&self) -> Option<IpAddr> {
        self.0.peer_addr().ok().map(|address| address.ip())
    }
}
