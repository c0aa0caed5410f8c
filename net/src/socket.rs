//! A stream from a client of a standard protocol, in the clear or inside TLS with certificates.

use std::cell::RefCell;
use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use rustls::{ServerConfig, ServerConnection};
use scree_io::{Buf, Stream};
use tokio::sync::Mutex;

const SHORT_READ_BYTES: usize = 8 << 10;
const LONG_READ_BYTES: usize = 128 << 10;
/// How much is encrypted before it is sent, which bounds the copy that TLS needs.
const SEND_BYTES_MAX: usize = 256 << 10;

struct Tls {
    session: ServerConnection,
    /// Received, and not yet given to the session.
    sealed: Bytes,
}

pub struct Socket {
    stream: Stream,
    tls: Option<Box<RefCell<Tls>>>,
    /// A receive may have records to send too, and records must leave in their order.
    flushing: Mutex<()>,
}

impl Socket {
    /// The handshake happens during the first receive.
    pub fn new(stream: Stream, config: Option<&Arc<ServerConfig>>) -> io::Result<Self> {
        let session = config.map(|config| ServerConnection::new(config.clone()));
        let tls = session.transpose().map_err(io::Error::other)?.map(|mut session| {
            session.set_buffer_limit(None);
            Box::new(RefCell::new(Tls { session, sealed: Bytes::new() }))
        });
        Ok(Self { stream, tls, flushing: Mutex::new(()) })
    }

    /// For a protocol that begins in the clear.
    pub fn start_tls(self, config: &Arc<ServerConfig>) -> io::Result<Self> {
        Self::new(self.stream, Some(config))
    }

    pub fn is_encrypted(&self) -> bool {
        self.tls.is_some()
    }

    /// Whether the client has shown a certificate, which the handshake has then verified.
    pub fn is_certified(&self) -> bool {
        let has_shown = |Tls { session, .. }: &Tls| {
            !session.is_handshaking() && session.peer_certificates().is_some()
        };
        self.tls.as_ref().is_some_and(|tls| has_shown(&tls.borrow()))
    }

    pub async fn recv(&self, mut buf: Buf, range: Range<usize>) -> (Buf, io::Result<usize>) {
        let Some(tls) = &self.tls else { return self.stream.recv(buf, range).await };
        let count = Box::pin(self.decrypt(tls, &mut buf[range])).await;
        (buf, count)
    }

    async fn decrypt(&self, tls: &RefCell<Tls>, out: &mut [u8]) -> io::Result<usize> {
        loop {
            let opened = tls.borrow_mut().open(out);
            // Its answers in the handshake, or the alert that says what is wrong.
            self.flush(tls).await?;
            if let Some(count) = opened? {
                return Ok(count);
            }
            let len = if out.len() > SHORT_READ_BYTES { LONG_READ_BYTES } else { SHORT_READ_BYTES };
            let (sealed, count) = self.stream.recv(Buf::unpooled(len), 0..len).await;
            match count? {
                0 => return Ok(0),
                count => tls.borrow_mut().sealed = sealed.freeze().slice(..count),
            }
        }
    }

    async fn flush(&self, tls: &RefCell<Tls>) -> io::Result<()> {
        if !tls.borrow().session.wants_write() {
            return Ok(());
        }
        let (_flushing, mut sealed) = (self.flushing.lock().await, Vec::new());
        while tls.borrow().session.wants_write() {
            tls.borrow_mut().session.write_tls(&mut sealed)?;
        }
        if sealed.is_empty() { Ok(()) } else { self.stream.send(vec![sealed.into()]).await }
    }

    pub async fn send(&self, parts: Vec<Bytes>) -> io::Result<()> {
        let Some(tls) = &self.tls else { return self.stream.send(parts).await };
        let mut waiting = 0;
        for piece in parts.iter().flat_map(|part| part.chunks(SEND_BYTES_MAX)) {
            tls.borrow_mut().session.writer().write_all(piece)?;
            waiting += piece.len();
            if waiting >= SEND_BYTES_MAX {
                waiting = 0;
                self.flush(tls).await?;
            }
        }
        self.flush(tls).await
    }

    pub async fn shutdown_write(&self) {
        if let Some(tls) = &self.tls {
            tls.borrow_mut().session.send_close_notify();
            // It fails only on a connection that is already gone.
            _ = self.flush(tls).await;
        }
        self.stream.shutdown_write();
    }
}

impl Tls {
    /// Decrypts what has arrived into `out`. `None` if more must arrive first.
    fn open(&mut self, out: &mut [u8]) -> io::Result<Option<usize>> {
        let mut filled = 0;
        while filled < out.len() {
            match self.session.reader().read(&mut out[filled..]) {
                Ok(0) => return Ok(Some(filled)),
                Ok(count) => filled += count,
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                Err(_) if self.sealed.is_empty() => break,
                Err(_) => {
                    let taken = self.session.read_tls(&mut &self.sealed[..])?;
                    self.sealed = self.sealed.slice(taken..);
                    self.session.process_new_packets().map_err(io::Error::other)?;
                }
            }
        }
        Ok((filled > 0).then_some(filled))
    }
}
