//! A request's body with its framing removed, and what the request claims about it.

use scree_io::Buf;

use crate::auth::{AwsChunked, Payload};
use crate::checksum::{Checksum, Kind};
use crate::error::{Code, Error, Result};
use crate::http::{Connection, Framing, Request};
use crate::ingest::{Digested, Source, Wanted};
use crate::metadata::is_aws_chunked;
use crate::text::{decimal, from_base64};

pub struct Body<'a> {
    connection: &'a mut Connection,
    aws_chunked: Option<Box<AwsChunked>>,
    length: Option<u64>,
    delivered: u64,
    md5: Option<[u8; 16]>,
    sha256: Option<[u8; 32]>,
    /// The checksum's algorithm, whether its value comes in a header, in a trailer or not at all.
    kind: Option<Kind>,
    checksum: Option<Checksum>,
    expects_trailer: bool,
}

impl<'a> Body<'a> {
    pub fn new(
        request: &Request,
        connection: &'a mut Connection,
        payload: Payload,
    ) -> Result<Self> {
        let (sha256, aws_chunked) = match payload {
            Payload::Unsigned => (None, None),
            Payload::Sha256(digest) => (Some(digest), None),
            Payload::Chunked(decoder) => (None, Some(decoder)),
        };
        let decoded_length = request.header("x-amz-decoded-content-length");
        let trailer = request.header("x-amz-trailer");
        let mut codings = request.header("content-encoding").unwrap_or_default().split(',');
        let length = match request.framing {
            _ if aws_chunked.is_some() => {
                let bad = || Code::InvalidArgument.because("The decoded length is not a number.");
                decoded_length.map(|text| decimal(text).ok_or_else(bad)).transpose()?
            }
            // Taking such a body at face value would store its framing.
            _ if decoded_length.or(trailer).is_some() || codings.any(is_aws_chunked) => {
                return Err(Code::InvalidRequest
                    .because("An aws-chunked body needs a STREAMING x-amz-content-sha256."));
            }
            Framing::Undeclared => Some(0),
            Framing::Length(length) => Some(length),
            Framing::Chunked => None,
        };
        let md5 = request.header("content-md5").map(|text| {
            from_base64(text).and_then(|bytes| bytes.try_into().ok()).ok_or(Code::InvalidDigest)
        });
        let kind = trailer.map(|name| {
            Kind::find(|names| names.header.eq_ignore_ascii_case(name))
                .ok_or_else(|| Error::not_implemented(format_args!("the trailer {name}")))
        });
        Ok(Self {
            connection,
            aws_chunked,
            length,
            delivered: 0,
            md5: md5.transpose()?,
            sha256,
            kind: kind.transpose()?,
            checksum: None,
            expects_trailer: trailer.is_some(),
        })
    }

    /// Takes the checksum headers to be about this body; on some operations they are not.
    pub fn claim_checksum(&mut self, request: &Request) -> Result<()> {
        self.checksum = Checksum::in_headers(request)?;
        if let Some(checksum) = &self.checksum
            && self.kind.replace(checksum.kind).is_some()
        {
            return Err(Code::InvalidRequest.because("A request carries at most one checksum."));
        }
        for name in ["x-amz-sdk-checksum-algorithm", "x-amz-checksum-algorithm"] {
            if let Some(kind) = Kind::requested(request, name)? {
                self.require_checksum(kind)?;
            }
        }
        Ok(())
    }

    /// Up to `len` more bytes; none at the end.
    pub async fn piece(&mut self, len: usize) -> Result<Buf> {
        let left = self.length.map_or(u64::MAX, |length| length - self.delivered);
        self.fill(Buf::unpooled(left.min(len as u64) as usize)).await
    }

    /// Whether its signature vouches for it, which only reading all of it can check.
    pub fn is_signed(&self) -> bool {
        self.sha256.is_some() || self.aws_chunked.is_some()
    }

    /// Whether the request brings Content-MD5 or a checksum.
    pub fn has_digest(&self) -> bool {
        self.md5.is_some() || self.checksum.is_some() || self.expects_trailer
    }

    /// Has this checksum computed, and refuses a request that carries another.
    pub fn require_checksum(&mut self, kind: Kind) -> Result<()> {
        if *self.kind.get_or_insert(kind) != kind {
            let message = format!("The checksum's algorithm must be {}.", kind.names().name);
            return Err(Code::InvalidRequest.because(message));
        }
        Ok(())
    }

    /// How many payload bytes follow before any framing does. Zero is the end of the body.
    async fn run(&mut self) -> Result<u64> {
        loop {
            let outer = self.connection.body_run().await?;
            let Some(decoder) = &mut self.aws_chunked else {
                return Ok(outer);
            };
            if outer == 0 || decoder.payload() > 0 {
                return Ok(outer.min(decoder.payload()));
            }
            let used = decoder.feed(self.connection.peek_body(outer).await?)?;
            self.connection.consume_body(used);
        }
    }
}

impl Source for Body<'_> {
    fn length(&self) -> Option<u64> {
        self.length
    }

    fn wanted(&self) -> Wanted {
        Wanted { sha256: self.sha256.is_some(), checksum: self.kind }
    }

    async fn has_more(&mut self) -> Result<bool> {
        let more = self.run().await? > 0;
        match self.length {
            Some(length) if more != (self.delivered < length) => Err(Code::IncompleteBody.into()),
            _ => Ok(more),
        }
    }

    async fn fill_front(&mut self, mut buf: Buf, len: usize) -> Result<(Buf, usize)> {
        let mut filled = 0;
        while filled < len {
            let wanted = self.run().await?.min((len - filled) as u64) as usize;
            if wanted == 0 {
                break;
            }
            let count;
            (buf, count) = self.connection.read_body(buf, filled..filled + wanted).await?;
            if let Some(decoder) = &mut self.aws_chunked {
                decoder.advance(&buf[filled..filled + count]);
            }
            filled += count;
        }
        self.delivered += filled as u64;
        if self.length.is_some() && filled < len {
            return Err(Code::IncompleteBody.into());
        }
        Ok((buf, filled))
    }

    fn verify(&mut self, digested: &Digested) -> Result<()> {
        let trailer =
            self.aws_chunked.take().map(|decoder| decoder.finish()).transpose()?.flatten();
        match (trailer, self.kind.filter(|_| self.expects_trailer)) {
            (None, None) => {}
            (Some((name, value)), Some(kind)) if name == kind.names().header => {
                self.checksum = Some(Checksum::parse(kind, &value)?);
            }
            _ => return Err(Code::MalformedTrailerError.into()),
        }
        if self.sha256.is_some_and(|claimed| digested.sha256.as_deref() != Some(&claimed)) {
            return Err(Code::XAmzContentSHA256Mismatch.into());
        }
        if self.md5.is_some_and(|claimed| claimed != digested.md5) {
            return Err(Code::BadDigest.because("The content does not match Content-MD5."));
        }
        match &self.checksum {
            Some(claimed) if self.checksum != digested.checksum => Err(claimed.kind.mismatch()),
            _ => Ok(()),
        }
    }
}
