//! A `multipart/form-data` body: its fields, and then its file as a stream.

use std::ops::RangeInclusive;

use bytes::{Buf as _, BytesMut};
use memchr::memmem;
use scree_io::Buf;

use crate::body::Body;
use crate::checksum::{Checksum, Kind};
use crate::error::{Code, Result};
use crate::http::Request;
use crate::ingest::{Digested, Source, Wanted};
use crate::text::strip_prefix_ignoring_case;

const FIELDS_BYTES_MAX: usize = 20 << 10;
const PIECE_BYTES: usize = 32 << 10;
const BOUNDARY_BYTES_MAX: usize = 70;

/// Names are in lower case.
#[derive(Default)]
pub struct Fields(Vec<(String, String)>);

impl Fields {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(other, _)| *other == name).map(|(_, value)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }
}

pub struct Form<'a, 'b> {
    body: &'a mut Body<'b>,
    /// It begins with the line end before the boundary.
    delimiter: Vec<u8>,
    buffered: BytesMut,
    /// How much of that is known to belong to the file, and whether the file ends there.
    file: (usize, bool),
    delivered: u64,
    pub sizes: RangeInclusive<u64>,
    pub kind: Option<Kind>,
    pub checksum: Option<Checksum>,
}

/// The value of `name` in a header such as `form-data; name="file"; filename="a;b"`.
fn attribute<'t>(header: &'t str, name: &str) -> Option<&'t str> {
    let mut rest = header.split_once(';')?.1;
    loop {
        let (found, after) = rest.split_once('=')?;
        let value;
        (value, rest) = match after.trim_start().strip_prefix('"') {
            Some(quoted) => quoted.split_once('"')?,
            None => after.split_once(';').unwrap_or((after, "")),
        };
        if found.trim_matches([' ', '\t', ';']).eq_ignore_ascii_case(name) {
            return Some(value);
        }
    }
}

impl<'a, 'b> Form<'a, 'b> {
    /// Reads as far as the start of the file.
    pub async fn open(request: &Request<'_>, body: &'a mut Body<'b>) -> Result<(Self, Fields)> {
        let media_type = request.header("content-type").unwrap_or_default();
        if strip_prefix_ignoring_case(media_type, "multipart/form-data").is_none() {
            return Err(
                Code::PreconditionFailed.because("A POST to a bucket is multipart/form-data.")
            );
        }
        let boundary = attribute(media_type, "boundary").map(str::trim);
        let boundary = boundary.filter(|it| (1..=BOUNDARY_BYTES_MAX).contains(&it.len()));
        let delimiter =
            format!("\r\n--{}", boundary.ok_or(Code::MalformedPOSTRequest)?).into_bytes();
        let mut form = Self {
            body,
            delimiter: delimiter.clone(),
            buffered: BytesMut::from("\r\n"),
            file: (0, false),
            delivered: 0,
            sizes: 0..=u64::MAX,
            kind: None,
            checksum: None,
        };
        let (mut fields, mut room) = (Fields::default(), FIELDS_BYTES_MAX);
        form.text_before(&delimiter, &mut room).await?;
        loop {
            form.want(2).await?;
            if form.buffered.starts_with(b"--") {
                return Err(Code::InvalidArgument.because("A form needs a field named file."));
            }
            let head = form.text_before(b"\r\n\r\n", &mut room).await?;
            let disposition = head
                .lines()
                .find_map(|line| strip_prefix_ignoring_case(line, "content-disposition:"));
            let disposition = disposition.unwrap_or_default();
            let name = attribute(disposition, "name")
                .ok_or(Code::MalformedPOSTRequest)?
                .to_ascii_lowercase();
            if name == "file" {
                let path = attribute(disposition, "filename").unwrap_or_default();
                let file_name = path.rsplit(['/', '\\']).next().unwrap_or_default();
                for (_, key) in fields.0.iter_mut().filter(|(name, _)| name == "key") {
                    *key = key
                        .replace("${filename}", &file_name[..file_name.floor_char_boundary(1025)]);
                }
                return Ok((form, fields));
            } else if fields.get(&name).is_some() {
                return Err(Code::InvalidArgument.because("A field of the form is given twice."));
            }
            fields.0.push((name, form.text_before(&delimiter, &mut room).await?));
        }
    }

    async fn want(&mut self, len: usize) -> Result<()> {
        while self.buffered.len() < len {
            if !self.body.has_more().await? {
                return Err(Code::MalformedPOSTRequest.into());
            }
            self.buffered.extend_from_slice(&self.body.piece(PIECE_BYTES).await?);
        }
        Ok(())
    }

    /// Takes the end too, and both out of `room`.
    async fn text_before(&mut self, end: &[u8], room: &mut usize) -> Result<String> {
        loop {
            let within = &self.buffered[..self.buffered.len().min(*room)];
            if let Some(len) = memmem::find(within, end) {
                let text = String::from_utf8(within[..len].to_vec());
                self.buffered.advance(len + end.len());
                *room -= len + end.len();
                return Ok(text.or(Err(Code::MalformedPOSTRequest))?);
            } else if within.len() == *room {
                return Err(Code::MaxPostPreDataLengthExceededError.into());
            }
            self.want(self.buffered.len() + 1).await?;
        }
    }
}

impl Source for Form<'_, '_> {
    fn length(&self) -> Option<u64> {
        None
    }

    fn wanted(&self) -> Wanted {
        Wanted { sha256: false, checksum: self.kind }
    }

    async fn has_more(&mut self) -> Result<bool> {
        if self.file == (0, false) {
            self.want(self.delimiter.len()).await?;
            self.file = match memmem::find(&self.buffered, &self.delimiter) {
                Some(len) => (len, true),
                // The rest may be the start of the delimiter.
                None => (self.buffered.len() + 1 - self.delimiter.len(), false),
            };
        }
        Ok(self.file.0 > 0)
    }

    async fn fill_front(&mut self, mut buf: Buf, len: usize) -> Result<(Buf, usize)> {
        let mut filled = 0;
        while filled < len && self.has_more().await? {
            let count = self.file.0.min(len - filled);
            self.buffered.copy_to_slice(&mut buf[filled..filled + count]);
            (filled, self.file.0) = (filled + count, self.file.0 - count);
            self.delivered += count as u64;
            if self.delivered > *self.sizes.end() {
                return Err(
                    Code::EntityTooLarge.because("The file is larger than the policy allows.")
                );
            }
        }
        Ok((buf, filled))
    }

    fn verify(&mut self, digested: &Digested) -> Result<()> {
        match &self.checksum {
            _ if digested.size < *self.sizes.start() => {
                Err(Code::EntityTooSmall.because("The file is smaller than the policy allows."))
            }
            Some(claimed) if self.checksum != digested.checksum => Err(claimed.kind.mismatch()),
            _ => Ok(()),
        }
    }
}
