//! Reading one HTTP response after another.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use httparse::Status;
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};

/// Also the limit on a head.
const BUFFER_BYTES: usize = 8 << 10;

thread_local! {
    /// For the bodies of all connections, so that it stays in the cache.
    static SHARED: RefCell<Vec<u8>> = RefCell::new(vec![0; 128 << 10]);
}

pub struct Head {
    pub status: u16,
    pub closes: bool,
    framing: Framing,
}

enum Framing {
    Length(u64),
    Chunks,
    UntilClose,
}

#[derive(Default)]
pub struct Input {
    buffer: Vec<u8>,
    pending: Range<usize>,
}

fn malformed<E>(_: E) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "the answer is not HTTP")
}

fn cut_short() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the server closed the connection")
}

fn parse_head(bytes: &[u8]) -> io::Result<Status<(usize, Head)>> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut head = httparse::Response::new(&mut headers);
    let Status::Complete(len) = head.parse(bytes).map_err(malformed)? else {
        return Ok(Status::Partial);
    };
    let header = |name| {
        let found = head.headers.iter().find(|it| it.name.eq_ignore_ascii_case(name))?;
        str::from_utf8(found.value).ok()
    };
    let says = |name, word| header(name).is_some_and(|it| it.eq_ignore_ascii_case(word));
    let status = head.code.unwrap_or_default();
    let framing = match header("content-length") {
        _ if matches!(status, ..200 | 204 | 304) => Framing::Length(0),
        _ if says("transfer-encoding", "chunked") => Framing::Chunks,
        Some(length) => Framing::Length(length.parse().map_err(malformed)?),
        None => Framing::UntilClose,
    };
    let closes = says("connection", "close")
        || head.version == Some(0)
        || matches!(framing, Framing::UntilClose);
    Ok(Status::Complete((len, Head { status, closes, framing })))
}

/// The length of a line with its end, and whether it has anything else.
fn parse_line(bytes: &[u8]) -> io::Result<Status<(usize, bool)>> {
    let end = bytes.iter().position(|byte| *byte == b'\n');
    Ok(end.map_or(Status::Partial, |end| Status::Complete((end + 1, end > 1))))
}

impl Input {
    pub fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    /// False at the stream's end.
    async fn read(&mut self, from: &mut (impl AsyncRead + Unpin)) -> io::Result<bool> {
        self.buffer.copy_within(self.pending.clone(), 0);
        self.pending = 0..self.pending.len();
        self.buffer.resize(BUFFER_BYTES, 0);
        let count = from.read(&mut self.buffer[self.pending.end..]).await?;
        self.pending.end += count;
        Ok(count > 0)
    }

    async fn take<T>(
        &mut self,
        from: &mut (impl AsyncRead + Unpin),
        parse: impl Fn(&[u8]) -> io::Result<Status<(usize, T)>>,
    ) -> io::Result<T> {
        loop {
            if !self.is_empty()
                && let Status::Complete((len, value)) = parse(&self.buffer[self.pending.clone()])?
            {
                self.pending.start += len;
                return Ok(value);
            } else if self.pending.len() >= BUFFER_BYTES {
                return Err(malformed(()));
            } else if !self.read(from).await? {
                return Err(cut_short());
            }
        }
    }

    pub async fn head(&mut self, from: &mut (impl AsyncRead + Unpin)) -> io::Result<Head> {
        loop {
            let head = self.take(from, parse_head).await?;
            if head.status >= 200 {
                return Ok(head);
            }
        }
    }

    /// False if the stream ends first.
    async fn pass(
        &mut self,
        from: &mut (impl AsyncRead + Unpin),
        mut left: u64,
        show: &mut impl FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<bool> {
        let count = left.min(self.pending.len() as u64) as usize;
        show(&self.buffer[self.pending.start..][..count])?;
        (self.pending.start, left) = (self.pending.start + count, left - count as u64);
        while left > 0 {
            let mut read = |cx: &mut Context<'_>, shared: &mut Vec<u8>| {
                let len = left.min(shared.len() as u64) as usize;
                let mut into = ReadBuf::new(&mut shared[..len]);
                ready!(Pin::new(&mut *from).poll_read(cx, &mut into))?;
                Poll::Ready(show(into.filled()).map(|()| into.filled().len() as u64))
            };
            match poll_fn(|cx| SHARED.with_borrow_mut(|shared| read(cx, shared))).await? {
                0 => return Ok(false),
                count => left -= count,
            }
        }
        Ok(true)
    }

    pub async fn body(
        &mut self,
        from: &mut (impl AsyncRead + Unpin),
        head: &Head,
        mut show: impl FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let whole = |is_whole: bool| is_whole.then_some(()).ok_or_else(cut_short);
        match head.framing {
            Framing::Length(length) => whole(self.pass(from, length, &mut show).await?),
            Framing::UntilClose => self.pass(from, u64::MAX, &mut show).await.map(drop),
            Framing::Chunks => {
                let parse_size =
                    |bytes: &[u8]| httparse::parse_chunk_size(bytes).map_err(malformed);
                while let length @ 1.. = self.take(from, parse_size).await? {
                    whole(self.pass(from, length, &mut show).await?)?;
                    self.take(from, parse_line).await?;
                }
                while self.take(from, parse_line).await? {}
                Ok(())
            }
        }
    }
}
