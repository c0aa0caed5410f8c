//! Taking exact amounts from a connection.

use std::io::{ErrorKind, Result};
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use scree_io::{Buf, now, timeout};
use scree_net::Socket;

/// A client may be idle for good, but not in the middle of a message.
pub(super) const STALL_MAX: Duration = Duration::from_secs(60);

pub(super) struct Input {
    buf: Option<Buf>,
    unread: Range<usize>,
    ahead_bytes: usize,
}

async fn receive(socket: &Socket, buf: Buf, range: Range<usize>) -> Result<(Buf, usize)> {
    let (buf, count) = socket.recv(buf, range).await;
    Some(count?)
        .filter(|count| *count > 0)
        .map(|count| (buf, count))
        .ok_or(ErrorKind::UnexpectedEof.into())
}

pub(super) async fn within<T>(limit: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    let late = || Err(ErrorKind::TimedOut.into());
    if limit.is_zero() { late() } else { timeout(limit, work).await.unwrap_or_else(|_| late()) }
}

impl Input {
    /// With 0 it never reads ahead, so that what follows can be for TLS.
    pub fn new(ahead_bytes: usize) -> Self {
        Self { buf: None, unread: 0..0, ahead_bytes }
    }

    fn copy_to(&mut self, out: &mut [u8]) -> usize {
        let (count, from) = (out.len().min(self.unread.len()), self.unread.start);
        self.buf.iter().for_each(|buf| out[..count].copy_from_slice(&buf[from..from + count]));
        self.unread.start += count;
        count
    }

    /// After an error, or a dropped call, it is of no further use.
    async fn fill(&mut self, socket: &Socket, out: &mut [u8]) -> Result<()> {
        let mut filled = self.copy_to(out);
        while filled < out.len() {
            let len = self.ahead_bytes.max(out.len() - filled);
            let buf = self
                .buf
                .take()
                .filter(|buf| buf.len() >= len)
                .unwrap_or_else(|| Buf::unpooled(len));
            let (buf, count) = receive(socket, buf, 0..len).await?;
            (self.buf, self.unread) = (Some(buf), 0..count);
            filled += self.copy_to(&mut out[filled..]);
        }
        Ok(())
    }

    pub async fn array<const N: usize>(&mut self, socket: &Socket) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(socket, &mut bytes).await.map(|()| bytes)
    }

    pub async fn bytes(&mut self, socket: &Socket, len: usize) -> Result<Bytes> {
        if len <= self.ahead_bytes {
            let mut bytes = vec![0; len];
            return within(STALL_MAX, self.fill(socket, &mut bytes)).await.map(|()| bytes.into());
        }
        let mut buf = Buf::new(len);
        let (mut filled, began) = (self.copy_to(&mut buf), now());
        while filled < len {
            // It is given as long again for each MiB that it has sent.
            let count;
            let patience = (STALL_MAX * (1 + (filled >> 20) as u32)).saturating_sub(now() - began);
            (buf, count) =
                within(patience.min(STALL_MAX), receive(socket, buf, filled..len)).await?;
            filled += count;
        }
        Ok(buf.freeze())
    }

    pub async fn skip(&mut self, socket: &Socket, len: usize) -> Result<()> {
        const STEP: usize = 64 << 10;
        for at in (0..len).step_by(STEP) {
            self.bytes(socket, STEP.min(len - at)).await?;
        }
        Ok(())
    }
}
