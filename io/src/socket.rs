//! TCP, with buffers passed by ownership. Dropping an operation cancels it.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;

use crate::backend::current;
use crate::{Buf, Pending};

pub(crate) trait Accept {
    fn accept(self: Rc<Self>) -> Pending<Stream>;
    fn local_addr(&self) -> io::Result<SocketAddr>;
}

pub(crate) type Received = LocalBoxFuture<'static, (Buf, io::Result<usize>)>;

pub(crate) trait Connection {
    fn recv(self: Rc<Self>, buf: Buf, range: Range<usize>) -> Received;
    fn send(self: Rc<Self>, parts: Vec<Bytes>) -> Pending<()>;
    fn shutdown_write(&self);
    fn peer(&self) -> Option<IpAddr>;
}

pub struct Listener(pub(crate) Rc<dyn Accept>);

impl Listener {
    /// Each core binds the same address, and the kernel spreads connections over them.
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        current().bind(address)
    }

    pub async fn accept(&self) -> io::Result<Stream> {
        self.0.clone().accept().await
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }
}

/// A connection, closed when dropped.
pub struct Stream(pub(crate) Rc<dyn Connection>);

impl Stream {
    pub async fn connect(address: SocketAddr) -> io::Result<Self> {
        current().connect(address).await
    }

    /// Receives into `buf[range]` and gives the count, which is 0 at the end of the stream.
    /// If this is cancelled, bytes may be lost: close the connection.
    pub async fn recv(&self, buf: Buf, range: Range<usize>) -> (Buf, io::Result<usize>) {
        self.0.clone().recv(buf, range).await
    }

    /// Sends all the parts in order. Large ones go without a copy where the route allows it.
    pub async fn send(&self, parts: Vec<Bytes>) -> io::Result<()> {
        self.0.clone().send(parts).await
    }

    pub fn shutdown_write(&self) {
        self.0.shutdown_write();
    }

    /// The other end's address, unless it has gone.
    pub fn peer(&self) -> Option<IpAddr> {
        self.0.peer()
    }
}
