//! Connections in memory, which deliver their bytes in pieces of random size.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::rc::Rc;
use std::time::Instant;

use bytes::Bytes;
use tokio::sync::{Mutex, mpsc};

use super::link::Links;
use super::{below, one_in};
use crate::socket::{Accept, Connection, Received};
use crate::{Buf, Listener, Pending, Stream, now};

const BACKLOG: usize = 1024;
const PARTS_IN_FLIGHT: usize = 4;
const SENDS_IN_FLIGHT: usize = 64;

/// Bytes, and when they arrive.
type Packet = (Bytes, Instant);

#[derive(Default)]
pub(super) struct Network {
    ports: RefCell<BTreeMap<SocketAddr, Vec<mpsc::Sender<Stream>>>>,
    pub links: Links,
}

impl Network {
    pub fn bind(&self, address: SocketAddr) -> io::Result<Listener> {
        let (sender, incoming) = mpsc::channel(BACKLOG);
        self.ports.borrow_mut().entry(address).or_default().push(sender);
        Ok(Listener(Rc::new(Port { address, incoming: Mutex::new(incoming) })))
    }

    pub async fn connect(self: Rc<Self>, from: IpAddr, address: SocketAddr) -> io::Result<Stream> {
        self.links.cross(from, address.ip()).await;
        self.links.cross(address.ip(), from).await;
        let mut ports = self.ports.borrow_mut();
        let listeners = ports.entry(address).or_default();
        listeners.retain(|listener| !listener.is_closed());
        if listeners.is_empty() {
            return Err(ErrorKind::ConnectionRefused.into());
        }
        let end = |here, there, outgoing, incoming| {
            let incoming = Mutex::new((incoming, Bytes::new()));
            let (network, outgoing) = (self.clone(), RefCell::new(Some(outgoing)));
            Stream(Rc::new(End { network, here, there, outgoing, incoming }))
        };
        let window = if from == address.ip() { PARTS_IN_FLIGHT } else { SENDS_IN_FLIGHT };
        let (up, down) = (mpsc::channel(window), mpsc::channel(window));
        let listener = &listeners[below(listeners.len() as u64) as usize];
        listener
            .try_send(end(address.ip(), from, down.0, up.1))
            .map_err(|_| ErrorKind::ConnectionRefused)?;
        Ok(end(from, address.ip(), up.0, down.1))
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
    network: Rc<Network>,
    here: IpAddr,
    there: IpAddr,
    outgoing: RefCell<Option<mpsc::Sender<Packet>>>,
    /// The queue, and what is left of the part taken from it last.
    incoming: Mutex<(mpsc::Receiver<Packet>, Bytes)>,
}

impl Connection for End {
    fn recv(self: Rc<Self>, mut buf: Buf, range: Range<usize>) -> Received {
        Box::pin(async move {
            let (queue, rest) = &mut *self.incoming.lock().await;
            if rest.is_empty() {
                let (bytes, due) = queue.recv().await.unwrap_or((Bytes::new(), now()));
                self.network.links.deliver(self.there, self.here, due).await;
                *rest = bytes;
            }
            let mut count = rest.len().min(range.len());
            if count > 1 && one_in(if self.here == self.there { 2 } else { 8 }) {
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
            let links = &self.network.links;
            let parts = if self.here == self.there {
                parts
            } else {
                links.mangle(self.here, self.there, &parts)
            };
            for part in parts.into_iter().filter(|part| !part.is_empty()) {
                if outgoing.send((part, links.arrival(self.here, self.there))).await.is_err() {
                    links.cross(self.there, self.here).await;
                    return Err(ErrorKind::BrokenPipe.into());
                }
            }
            Ok(())
        })
    }

    fn shutdown_write(&self) {
        self.outgoing.take();
    }

    fn peer(&self) -> Option<IpAddr> {
        Some(self.there)
    }
}
