//! Connections in memory, which deliver their bytes in pieces of random size.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use tokio::sync::{Mutex, mpsc};

use super::{below, one_in};
use crate::socket::{Accept, Connection, Received};
use crate::{Buf, Listener, Pending, Stream};

const BACKLOG: usize = 1024;
const PARTS_IN_FLIGHT: usize = 4;

#[derive(Default)]
pub(super) struct Network(RefCell<BTreeMap<SocketAddr, Vec<mpsc::Sender<Stream>>>>);

impl Network {
    pub fn bind(&self, address: SocketAddr) -> io::Result<Listener> {
        let (sender, incoming) = mpsc::channel(BACKLOG);
        self.0.borrow_mut().entry(address).or_default().push(sender);
        Ok(Listener(Rc::new(Port { address, incoming: Mutex::new(incoming) })))
    }

    pub fn connect(&self, address: SocketAddr) -> io::Result<Stream> {
        let mut ports = self.0.borrow_mut();
        let listeners = ports.entry(address).or_default();
        listeners.retain(|listener| !listener.is_closed());
        if listeners.is_empty() {
            return Err(ErrorKind::ConnectionRefused.into());
        }
        let end = |outgoing, incoming| {
            let incoming = Mutex::new((incoming, Bytes::new()));
            Stream(Rc::new(End { outgoing: RefCell::new(Some(outgoing)), incoming }))
        };
        let (up, down) = (mpsc::channel(PARTS_IN_FLIGHT), mpsc::channel(PARTS_IN_FLIGHT));
        let listener = &listeners[below(listeners.len() as u64) as usize];
        listener.try_send(end(down.0, up.1)).map_err(|_| ErrorKind::ConnectionRefused)?;
        Ok(end(up.0, down.1))
    }
}

struct Port {
    address: SocketAddr,
    incoming: Mutex<mpsc::Receiver<Stream>>,
}

impl Accept for Port {
    fn accept(self: Rc<Self>) -> Pending<Stream> {
        Box::pin(async move {
            self.incoming.lock().await.recv().await.ok_or_else(|| ErrorKind::NotConnected.into())
        })
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }
}

struct End {
    outgoing: RefCell<Option<mpsc::Sender<Bytes>>>,
    /// The queue, and what is left of the part taken from it last.
    incoming: Mutex<(mpsc::Receiver<Bytes>, Bytes)>,
}

impl Connection for End {
    fn recv(self: Rc<Self>, mut buf: Buf, range: Range<usize>) -> Received {
        Box::pin(async move {
            let (queue, rest) = &mut *self.incoming.lock().await;
            if rest.is_empty() {
                *rest = queue.recv().await.unwrap_or_default();
            }
            let mut count = rest.len().min(range.len());
            if count > 1 && one_in(2) {
                count = 1 + below(count as u64) as usize;
            }
            buf[range][..count].copy_from_slice(&rest.split_to(count));
            (buf, Ok(count))
        })
    }

    fn send(self: Rc<Self>, parts: Vec<Bytes>) -> Pending<()> {
        let outgoing = self.outgoing.borrow().clone();
        Box::pin(async move {
            let outgoing = outgoing.ok_or(ErrorKind::BrokenPipe)?;
            for part in parts.into_iter().filter(|part| !part.is_empty()) {
                outgoing.send(part).await.map_err(|_| ErrorKind::BrokenPipe)?;
            }
            Ok(())
        })
    }

    fn shutdown_write(&self) {
        self.outgoing.take();
    }
}
