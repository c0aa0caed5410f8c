//! One kept-alive HTTP connection.

use std::io::{self, ErrorKind, IoSlice};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::net::{RecvFlags, recv};
use tokio::io::Interest;
use tokio::net::TcpStream;

use super::request::{Expected, Response};
use super::sign::Signer;
use super::{Client, Request};
use crate::figures::{KIB, MIB};

const TIMEOUT: Duration = Duration::from_secs(60);
const FIRST_READ_BYTES: usize = 16 * KIB;

pub struct Connection<'a> {
    client: &'a Client,
    stream: Option<TcpStream>,
    signer: Signer,
    head: String,
    /// Only the start is ever touched, unless a document arrives.
    buffer: Vec<u8>,
}

impl<'a> Connection<'a> {
    pub fn new(client: &'a Client) -> Self {
        Self {
            client,
            stream: None,
            signer: client.signer(),
            head: String::new(),
            buffer: vec![0; MIB],
        }
    }

    /// Fails on any answer but the expected one.
    pub async fn exchange(&mut self, request: &Request<'_>) -> Result<Response> {
        let answer = tokio::time::timeout(TIMEOUT, self.send_and_receive(request)).await;
        let response = answer.context("no answer within a minute")??;
        request.check(&response)?;
        Ok(response)
    }

    async fn send_and_receive(&mut self, request: &Request<'_>) -> Result<Response> {
        if self.signer.is_stale() {
            self.signer = self.client.signer();
        }
        self.signer.write_head(request, &mut self.head)?;
        let stream = match self.stream.take() {
            Some(stream) => stream,
            None => {
                let stream = TcpStream::connect(self.client.address).await?;
                stream.set_nodelay(true)?;
                stream
            }
        };
        // A refusal may come, and the connection close, before the whole body has gone.
        let sent = send(&stream, self.head.as_bytes(), &request.body).await;
        let (response, closes) = receive(&stream, &mut self.buffer, request.expected).await?;
        self.stream = (sent.is_ok() && !closes).then_some(stream);
        Ok(response)
    }
}

async fn send(stream: &TcpStream, head: &[u8], body: &[u8]) -> io::Result<()> {
    let mut parts = &mut [IoSlice::new(head), IoSlice::new(body)][..];
    while !parts.is_empty() {
        match stream.try_write_vectored(parts) {
            Ok(count) => IoSlice::advance_slices(&mut parts, count),
            Err(error) if error.kind() == ErrorKind::WouldBlock => stream.writable().await?,
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Also says whether the server closes the connection.
async fn receive(
    stream: &TcpStream,
    buffer: &mut [u8],
    expected: Expected,
) -> Result<(Response, bool)> {
    let mut filled = 0;
    let (start, status, length, closes) = loop {
        filled += read(stream, &mut buffer[filled..FIRST_READ_BYTES], RecvFlags::empty()).await?;
        let mut headers = [httparse::EMPTY_HEADER; 32];
        let mut head = httparse::Response::new(&mut headers);
        if let httparse::Status::Complete(start) = head.parse(&buffer[..filled])? {
            let header = |name| head.headers.iter().find(|it| it.name.eq_ignore_ascii_case(name));
            let Some(length) = header("content-length") else { bail!("an answer has no length") };
            let length: usize = str::from_utf8(length.value)?.parse()?;
            let closes = header("connection").is_some_and(|it| it.value == b"close");
            break (start, head.code.unwrap_or_default(), length, closes);
        }
    };
    let (end, mut text) = (start + length, String::new());
    if status == 200 && matches!(expected, Expected::Object(_)) {
        while filled < end {
            // With this flag, TCP drops the bytes instead of copying them.
            let count = buffer.len().min(end - filled);
            filled += read(stream, &mut buffer[..count], RecvFlags::TRUNC).await?;
        }
    } else {
        ensure!(end <= buffer.len(), "a document of {length} bytes is too long");
        while filled < end {
            filled += read(stream, &mut buffer[filled..end], RecvFlags::empty()).await?;
        }
        text += str::from_utf8(&buffer[start..end])?;
    }
    Ok((Response { status, length, text }, closes))
}

async fn read(stream: &TcpStream, into: &mut [u8], flags: RecvFlags) -> Result<usize> {
    let mut count = 0;
    while count == 0 {
        stream.readable().await?;
        let outcome = stream.try_io(Interest::READABLE, || {
            count = recv(stream, &mut *into, flags)?.1;
            // A short read has emptied the socket: saying so saves a call that would find nothing.
            if (1..into.len()).contains(&count) {
                Err(ErrorKind::WouldBlock.into())
            } else {
                Ok(())
            }
        });
        match outcome {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error.into()),
            Ok(()) => ensure!(count > 0, "the node closed a connection"),
        }
    }
    Ok(count)
}
