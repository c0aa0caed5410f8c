//! One client's socket: buffering, the end of each body, and the limits on slowness.

use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use scree_io::{Buf, now, timeout};

use super::{Chunked, Frame, Framing, Request, Socket};
use crate::error::{Code, Error, Result};
use crate::metrics::Recorder;

/// Holds a head and a 4 KiB body, so that both arrive in one receive.
const INPUT_BYTES: usize = 6 << 10;
const HEAD_BYTES_MAX: usize = 16 << 10;
const RECEIVE_BYTES_PER_SECOND_MIN: f64 = 1024.;
const SEND_BYTES_PER_SECOND_MIN: f64 = 65_536.;
const LINGER_STALL_MAX: Duration = Duration::from_secs(2);

/// What is left of the current request's body.
enum Unread {
    Bytes(u64),
    Chunks(Chunked),
}

/// The peer is gone or too slow, and nothing more can be sent.
pub struct Closed;

pub struct Connection {
    stream: Socket,
    metrics: Rc<Recorder>,
    /// Absent while lent to a receive, and for good once a receive was given up.
    input: Option<Buf>,
    pending: Range<usize>,
    unread: Unread,
    owes_continue: bool,
    stall_max: Duration,
    /// How much longer the body may keep us waiting. Bytes that arrive earn some back.
    patience: Duration,
}

impl Connection {
    pub fn new(stream: Socket, stall_max: Duration, metrics: Rc<Recorder>) -> Self {
        Self {
            stream,
            metrics,
            input: Some(Buf::unpooled(INPUT_BYTES)),
            pending: 0..0,
            unread: Unread::Bytes(0),
            owes_continue: false,
            stall_max,
            patience: stall_max,
        }
    }

    fn buffered(&self) -> &[u8] {
        self.input.as_ref().map_or(&[], |input| &input[self.pending.clone()])
    }

    async fn receive(
        &self,
        buf: Buf,
        range: Range<usize>,
        limit: Duration,
    ) -> Result<(Buf, usize)> {
        match timeout(limit, self.stream.recv(buf, range)).await {
            Ok((buf, Ok(count @ 1..))) => {
                self.metrics.received(count);
                Ok((buf, count))
            }
            Ok(_) => Err(Code::IncompleteBody.into()),
            Err(_) => Err(Code::RequestTimeout.into()),
        }
    }

    /// Makes sure that at least one byte is buffered.
    pub async fn wait_for_input(&mut self, limit: Duration) -> Result<()> {
        if self.buffered().is_empty() {
            let input = self.input.take().ok_or(Code::IncompleteBody)?;
            let (input, count) = self.receive(input, 0..INPUT_BYTES, limit).await?;
            (self.input, self.pending) = (Some(input), 0..count);
        }
        Ok(())
    }

    /// Reads up to and including the empty line. The time limit covers the whole head.
    pub async fn read_head(&mut self) -> Result<Vec<u8>> {
        let mut head = Vec::new();
        let mut started = None;
        loop {
            let mut input = self.buffered();
            if head.is_empty() {
                input = &input[input.iter().take_while(|byte| b"\r\n".contains(byte)).count()..];
            }
            let end = memchr::memchr_iter(b'\n', input).find(|end| {
                let mut before = head.iter().chain(&input[..*end]).rev();
                before.find(|byte| **byte != b'\r') == Some(&b'\n')
            });
            let (taken, rest) = input.split_at(end.map_or(input.len(), |end| end + 1));
            if head.len() + taken.len() > HEAD_BYTES_MAX {
                return Err(Code::RequestHeaderSectionTooLarge.into());
            }
            head.extend_from_slice(taken);
            self.pending.start = self.pending.end - rest.len();
            if end.is_some() {
                return Ok(head);
            }
            let waited = now() - *started.get_or_insert_with(now);
            let left = self.stall_max.checked_sub(waited).ok_or(Code::RequestTimeout)?;
            self.wait_for_input(left).await?;
        }
    }

    pub fn begin_body(&mut self, request: &Request) {
        self.unread = match request.framing {
            Framing::Undeclared => Unread::Bytes(0),
            Framing::Length(length) => Unread::Bytes(length),
            Framing::Chunked => Unread::Chunks(Chunked::default()),
        };
        self.owes_continue = request.expects_continue;
        self.patience = self.stall_max;
    }

    fn spend_patience(&mut self, waited: Duration, count: usize) {
        let earned = Duration::from_secs_f64(count as f64 / RECEIVE_BYTES_PER_SECOND_MIN);
        self.patience = self.stall_max.min(self.patience.saturating_sub(waited) + earned);
    }

    async fn wait_for_body(&mut self) -> Result<()> {
        if self.buffered().is_empty() {
            let started = now();
            self.wait_for_input(self.patience).await?;
            self.spend_patience(now() - started, self.pending.len());
        }
        Ok(())
    }

    /// How many body bytes follow before any framing does. Zero is the end of the body.
    pub async fn body_run(&mut self) -> Result<u64> {
        if std::mem::take(&mut self.owes_continue) {
            let line = Bytes::from_static(b"HTTP/1.1 100 Continue\r\n\r\n");
            self.send(vec![line]).await.map_err(|Closed| Code::IncompleteBody)?;
        }
        loop {
            match &self.unread {
                Unread::Bytes(count) => return Ok(*count),
                Unread::Chunks(chunks) if chunks.payload() > 0 => return Ok(chunks.payload()),
                Unread::Chunks(_) => self.wait_for_body().await?,
            }
            if let (Unread::Chunks(chunks), Some(input)) = (&mut self.unread, &self.input) {
                let (used, frame) = chunks.feed(&input[self.pending.clone()])?;
                self.pending.start += used;
                match frame {
                    Some(Frame::Blank) => self.unread = Unread::Bytes(0),
                    Some(Frame::Trailer { .. }) => {
                        return Err(Error::not_implemented("trailers outside aws-chunked"));
                    }
                    _ => {}
                }
            }
        }
    }

    /// Shows at least one and at most `run` bytes of the current run, without using them up.
    pub async fn peek_body(&mut self, run: u64) -> Result<&[u8]> {
        self.wait_for_body().await?;
        let input = self.buffered();
        Ok(&input[..run.min(input.len() as u64) as usize])
    }

    pub fn consume_body(&mut self, count: usize) {
        self.pending.start += count;
        self.advance(count);
    }

    fn advance(&mut self, count: usize) {
        match &mut self.unread {
            Unread::Bytes(left) => *left -= count as u64,
            Unread::Chunks(chunks) => chunks.advance(count),
        }
    }

    /// Fills the start of `buf[range]`, which must be no longer than the current run.
    pub async fn read_body(&mut self, mut buf: Buf, range: Range<usize>) -> Result<(Buf, usize)> {
        if self.buffered().is_empty() && range.len() >= INPUT_BYTES {
            let started = now();
            // A receive that is given up may lose bytes, so the input is withheld meanwhile.
            let input = self.input.take();
            let (buf, count) = self.receive(buf, range, self.patience).await?;
            self.input = input;
            self.spend_patience(now() - started, count);
            self.advance(count);
            return Ok((buf, count));
        }
        let input = self.peek_body(range.len() as u64).await?;
        let count = input.len();
        buf[range][..count].copy_from_slice(input);
        self.consume_body(count);
        Ok((buf, count))
    }

    /// Skips an unread body that has already arrived, and says whether a request can follow.
    pub fn end_body(&mut self) -> bool {
        match self.unread {
            // A client that was never told to continue may or may not send its body.
            Unread::Bytes(left) if !self.owes_continue && left <= self.buffered().len() as u64 => {
                self.consume_body(left as usize);
                self.input.is_some()
            }
            _ => false,
        }
    }

    pub async fn send(&self, parts: Vec<Bytes>) -> Result<(), Closed> {
        let count: usize = parts.iter().map(Bytes::len).sum();
        let allowed = Duration::from_secs_f64(count as f64 / SEND_BYTES_PER_SECOND_MIN);
        match timeout(self.stall_max + allowed, self.stream.send(parts)).await {
            Ok(Ok(())) => {
                self.metrics.sent(count);
                Ok(())
            }
            _ => Err(Closed),
        }
    }

    /// Closing with input unread sends a reset, which can destroy a response that the client has
    /// yet to read. So input is discarded for a while first.
    pub async fn linger(&mut self) {
        _ = timeout(LINGER_STALL_MAX, self.stream.shutdown_write()).await;
        let mut buf = self.input.take().unwrap_or_else(|| Buf::unpooled(INPUT_BYTES));
        let started = now();
        while now() - started < self.stall_max {
            match self.receive(buf, 0..INPUT_BYTES, LINGER_STALL_MAX.min(self.stall_max)).await {
                Ok((returned, _)) => buf = returned,
                Err(_) => return,
            }
        }
    }
}
