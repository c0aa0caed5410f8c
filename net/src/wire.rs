//! One connection's bytes: a greeting, and then frames, in the clear or inside TLS.

use std::cell::{Cell, RefCell};
use std::io::{ErrorKind, Read, Write};
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use scree_io::{Buf, Stream};

use crate::frame::{Header, Sequence};
use crate::greeting::LEAD_BYTES;
use crate::{Message, Refusal, Trouble};

const READ_AHEAD_BYTES: usize = 32 << 10;
/// A smaller part is cheaper to copy than to give a buffer or a send of its own.
const BULK_BYTES_MIN: usize = 16 << 10;

impl From<rustls::Error> for Trouble {
    fn from(error: rustls::Error) -> Self {
        Self::Tls(error.to_string())
    }
}

pub(crate) struct Wire {
    stream: Stream,
    tls: RefCell<Option<rustls::Connection>>,
    /// Set whenever bytes arrive.
    pub heard: Cell<bool>,
}

impl Wire {
    pub fn of(stream: Stream) -> Rc<Self> {
        Rc::new(Self { stream, tls: RefCell::new(None), heard: Cell::new(false) })
    }

    async fn recv(&self, buf: Buf, range: Range<usize>) -> Result<(Buf, usize), Trouble> {
        let (buf, count) = self.stream.recv(buf, range).await;
        self.heard.set(true);
        Some(count?).filter(|count| *count > 0).map(|count| (buf, count)).ok_or(Trouble::Closed)
    }

    /// Never reads ahead: what follows a greeting may be for TLS.
    pub async fn up_to(&self, len: usize, known: &[u8]) -> Result<Buf, Trouble> {
        let (mut buf, mut filled) = (Buf::unpooled(len), known.len());
        buf[..filled].copy_from_slice(known);
        while filled < len {
            let count;
            (buf, count) = self.recv(buf, filled..len).await?;
            filled += count;
        }
        Ok(buf)
    }

    pub async fn exactly<const N: usize>(&self, known: &[u8]) -> Result<[u8; N], Trouble> {
        Ok(self.up_to(N, known).await?[..].try_into().expect("it has that length"))
    }

    pub async fn say(&self, bytes: Vec<u8>) -> Result<(), Trouble> {
        self.send(vec![bytes.into()]).await
    }

    /// Sends a hello, and gives the challenge unless its lead is wrong.
    pub async fn exchange<const N: usize>(
        &self,
        hello: &Bytes,
        check_lead: fn(&[u8]) -> Result<(), Refusal>,
    ) -> Result<[u8; N], Trouble> {
        self.send(vec![hello.clone()]).await?;
        let lead = self.exactly::<LEAD_BYTES>(&[]).await?;
        check_lead(&lead)?;
        self.exactly(&lead).await
    }

    pub async fn turn_away(&self, challenge: Vec<u8>, refusal: Refusal) -> Trouble {
        if let Err(trouble) = self.say(challenge).await {
            return trouble;
        }
        // Closing with bytes unread would reset the connection, and the reason might be lost.
        self.stream.shutdown_write();
        let rest = self.recv(Buf::unpooled(READ_AHEAD_BYTES), 0..READ_AHEAD_BYTES);
        let _ = scree_io::timeout(crate::server::TICK, rest).await;
        refusal.into()
    }

    /// Ends the greeting.
    pub async fn open(
        self: Rc<Self>,
        incoming: Sequence,
        outgoing: Sequence,
        mut tls: Option<rustls::Connection>,
    ) -> Result<(Reader, Writer), Trouble> {
        // The outbox is the bound.
        tls.iter_mut().for_each(|tls| tls.set_buffer_limit(None));
        let (plain, sealed) = Default::default();
        let mut reader = Reader { wire: self.clone(), sequence: incoming, plain, sealed };
        self.tls.replace(tls);
        while self.tls.borrow().is_some() {
            self.send(Vec::new()).await?;
            if self.tls.borrow().as_ref().is_none_or(|tls| !tls.is_handshaking()) {
                break;
            }
            reader.feed_tls().await?;
        }
        Ok((reader, Writer { wire: self, sequence: outgoing }))
    }

    async fn send(&self, mut parts: Vec<Bytes>) -> Result<(), Trouble> {
        if let Some(tls) = &mut *self.tls.borrow_mut() {
            let mut sealed =
                Vec::with_capacity(parts.iter().map(|part| part.len() * 33 / 32).sum());
            parts.drain(..).try_for_each(|part| tls.writer().write_all(&part))?;
            while tls.wants_write() {
                tls.write_tls(&mut sealed)?;
            }
            parts.push(sealed.into());
        }
        Ok(self.stream.send(parts).await?)
    }
}

/// Bytes that have been received and not yet taken.
#[derive(Default)]
struct Ahead {
    buf: Option<Buf>,
    unread: Range<usize>,
}

impl Ahead {
    fn unread(&self) -> &[u8] {
        self.buf.as_ref().map_or(&[], |buf| &buf[self.unread.clone()])
    }

    fn take_buf(&mut self) -> Buf {
        self.buf.take().unwrap_or_else(|| Buf::unpooled(READ_AHEAD_BYTES))
    }

    fn refilled((buf, count): (Buf, usize)) -> Self {
        Self { buf: Some(buf), unread: 0..count }
    }

    fn copy_to(&mut self, out: &mut [u8]) -> usize {
        let count = out.len().min(self.unread.len());
        out[..count].copy_from_slice(&self.unread()[..count]);
        self.unread.start += count;
        count
    }
}

/// After an error, or a dropped call, it is of no further use.
pub(crate) struct Reader {
    pub wire: Rc<Wire>,
    sequence: Sequence,
    plain: Ahead,
    sealed: Ahead,
}

impl Reader {
    pub async fn header(&mut self) -> Result<Header, Trouble> {
        let mut bytes = [0; _];
        self.copy_to(&mut bytes).await?;
        Ok(self.sequence.decode(&bytes)?)
    }

    pub async fn body(&mut self, header: &Header) -> Result<Message, Trouble> {
        let head = self.part(header.head_len as usize, Buf::unpooled).await?;
        let payload = self.part(header.payload_len as usize, Buf::new).await?;
        let message = Message { head, payload };
        header.check(&message)?;
        Ok(message)
    }

    async fn part(&mut self, len: usize, allocate: fn(usize) -> Buf) -> Result<Bytes, Trouble> {
        if len < BULK_BYTES_MIN {
            let mut bytes = vec![0; len];
            return self.copy_to(&mut bytes).await.map(|()| bytes.into());
        }
        let mut buf = allocate(len);
        let mut filled = self.plain.copy_to(&mut buf);
        while filled < len {
            let count;
            (buf, count) = self.recv(buf, filled..len).await?;
            filled += count;
        }
        Ok(buf.freeze())
    }

    async fn copy_to(&mut self, out: &mut [u8]) -> Result<(), Trouble> {
        let mut filled = self.plain.copy_to(out);
        while filled < out.len() {
            let buf = self.plain.take_buf();
            self.plain = Ahead::refilled(self.recv(buf, 0..READ_AHEAD_BYTES).await?);
            filled += self.plain.copy_to(&mut out[filled..]);
        }
        Ok(())
    }

    async fn recv(&mut self, mut buf: Buf, range: Range<usize>) -> Result<(Buf, usize), Trouble> {
        loop {
            let read = |tls: &mut rustls::Connection| tls.reader().read(&mut buf[range.clone()]);
            let opened = self.wire.tls.borrow_mut().as_mut().map(read);
            match opened {
                None => return self.wire.recv(buf, range).await,
                Some(Ok(0)) => return Err(Trouble::Closed),
                Some(Ok(count)) => return Ok((buf, count)),
                Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => {
                    self.feed_tls().await?
                }
                Some(Err(error)) => return Err(error.into()),
            }
        }
    }

    async fn feed_tls(&mut self) -> Result<(), Trouble> {
        if self.sealed.unread.is_empty() {
            let buf = self.sealed.take_buf();
            self.sealed = Ahead::refilled(self.wire.recv(buf, 0..READ_AHEAD_BYTES).await?);
        }
        if let Some(tls) = &mut *self.wire.tls.borrow_mut() {
            match tls.read_tls(&mut self.sealed.unread())? {
                0 => return Err(Trouble::Closed),
                count => self.sealed.unread.start += count,
            }
            tls.process_new_packets()?;
        }
        Ok(())
    }
}

pub(crate) struct Writer {
    wire: Rc<Wire>,
    sequence: Sequence,
}

impl Writer {
    /// Small frames share one buffer, and all share one system call.
    pub async fn send(
        &mut self,
        frames: impl Iterator<Item = (&Header, &Message)>,
    ) -> Result<(), Trouble> {
        let (mut parts, mut small) = (Vec::<Bytes>::new(), Vec::new());
        for (header, message) in frames {
            small.extend_from_slice(&self.sequence.encode(header));
            for part in [&message.head, &message.payload] {
                if part.len() < BULK_BYTES_MIN {
                    small.extend_from_slice(part);
                } else {
                    parts.extend([std::mem::take(&mut small).into(), part.clone()]);
                }
            }
        }
        parts.push(small.into());
        self.wire.send(parts).await
    }
}
