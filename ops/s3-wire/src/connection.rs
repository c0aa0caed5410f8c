//! One kept-alive connection.

use std::fmt::Write;
use std::io::{self, ErrorKind, IoSlice};
use std::time::{Duration, Instant};

use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use crate::input::Input;
use crate::{Endpoint, Signer, Stream};

/// A request gets this long, and what its bytes would take at the rate below.
const PATIENCE: Duration = Duration::from_secs(60);
const BYTES_PER_SECOND_MIN: u64 = 100_000;
/// Servers close connections that have rested, and a request sent just then would fail.
const REST_MAX: Duration = Duration::from_secs(4);
const PARTS_PER_WRITE: usize = 32;
const COMPLAINT_BYTES_MAX: usize = 4096;

/// Its body is sent as `UNSIGNED-PAYLOAD`.
#[derive(Default)]
pub struct Request<'a> {
    pub method: &'a str,
    /// In canonical form, as is the query.
    pub path: &'a str,
    pub query: &'a str,
    /// Unsigned ones, each with its line end.
    pub headers: &'a str,
    pub body_len: u64,
    /// About how much the answer should bring.
    pub answer_len: u64,
}

pub struct Answer {
    pub status: u16,
    /// The start of the body, unless the status is a success.
    pub complaint: String,
}

impl Answer {
    pub fn is_success(&self) -> bool {
        matches!(self.status, 200..300)
    }
}

pub struct Connection {
    endpoint: Endpoint,
    signer: Signer,
    /// With the time of its last use.
    stream: Option<(Box<dyn Stream>, Instant)>,
    head: String,
    input: Input,
}

async fn within<T>(limit: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(limit, work).await.map_err(|_| io::Error::new(ErrorKind::TimedOut, "timed out"))?
}

impl Connection {
    pub fn new(endpoint: Endpoint) -> Self {
        let signer = endpoint.signer();
        Self { endpoint, signer, stream: None, head: String::new(), input: Input::default() }
    }

    /// Connects now, so that the next request need not.
    pub async fn open(&mut self) -> io::Result<()> {
        self.stream = Some((within(PATIENCE, self.take_stream()).await?, Instant::now()));
        Ok(())
    }

    async fn take_stream(&mut self) -> io::Result<Box<dyn Stream>> {
        match self.stream.take() {
            Some((stream, used)) if used.elapsed() < REST_MAX => Ok(stream),
            _ => {
                self.input = Input::default();
                Box::pin(self.endpoint.connect()).await
            }
        }
    }

    /// Sends the parts of `body`, and shows a successful answer's to `show`. An error from
    /// that abandons the request, as does dropping this.
    pub async fn exchange<'b>(
        &mut self,
        request: &Request<'_>,
        body: impl Iterator<Item = &'b [u8]>,
        mut show: impl FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<Answer> {
        self.write_head(request);
        let allowed = (request.body_len + request.answer_len) / BYTES_PER_SECOND_MIN;
        within(PATIENCE + Duration::from_secs(allowed), async {
            let mut stream = self.take_stream().await?;
            // A refusal may come, and the connection close, before the whole body has gone.
            let sent = send(&mut stream, self.head.as_bytes(), body).await;
            let head = self.input.head(&mut stream).await?;
            let mut answer = Answer { status: head.status, complaint: String::new() };
            let sort = |bytes: &[u8]| {
                if answer.is_success() {
                    return show(bytes);
                }
                let room = COMPLAINT_BYTES_MAX.saturating_sub(answer.complaint.len());
                answer.complaint += &String::from_utf8_lossy(&bytes[..room.min(bytes.len())]);
                Ok(())
            };
            self.input.body(&mut stream, &head, sort).await?;
            match sent {
                Err(error) if answer.is_success() => return Err(error),
                Ok(()) if !head.closes && self.input.is_empty() => {
                    self.stream = Some((stream, Instant::now()));
                }
                _ => {}
            }
            Ok(answer)
        })
        .await
    }

    fn write_head(&mut self, request: &Request<'_>) {
        if self.signer.is_stale() {
            self.signer = self.endpoint.signer();
        }
        let Request { method, path, query, headers, body_len, .. } = *request;
        let (head, mark) = (&mut self.head, if query.is_empty() { "" } else { "?" });
        head.clear();
        head.extend([method, " ", path, mark, query, " HTTP/1.1\r\n", headers]);
        self.signer.sign([method, path, query, "UNSIGNED-PAYLOAD"], |name, value| {
            head.extend([name, ": ", value, "\r\n"]);
        });
        _ = write!(head, "content-length: {body_len}\r\n\r\n");
    }
}

async fn send<'b>(
    stream: &mut Box<dyn Stream>,
    head: &[u8],
    mut body: impl Iterator<Item = &'b [u8]>,
) -> io::Result<()> {
    let mut batch = vec![IoSlice::new(head)];
    loop {
        for part in body.by_ref().take(PARTS_PER_WRITE) {
            batch.push(IoSlice::new(part));
        }
        if batch.is_empty() {
            return stream.flush().await;
        }
        let mut rest = &mut batch[..];
        IoSlice::advance_slices(&mut rest, 0);
        while !rest.is_empty() {
            let count = stream.write_vectored(rest).await?;
            if count == 0 {
                return Err(ErrorKind::WriteZero.into());
            }
            IoSlice::advance_slices(&mut rest, count);
        }
        batch.clear();
    }
}
