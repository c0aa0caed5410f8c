//! `aws-chunked` bodies: chunks that may be signed, then trailers that may be signed.

use sha2::{Digest, Sha256};

use super::v4::Chain;
use crate::error::{Code, Result};
use crate::http::{Chunked, Frame};

pub struct AwsChunked {
    framing: Chunked,
    chain: Option<Chain>,
    takes_trailer: bool,
    chunk_digest: Sha256,
    chunk_signature: String,
    trailer: Option<(String, String)>,
    trailer_signature: Option<String>,
    /// Whether the last line was the empty one that may end the body.
    at_blank: bool,
}

impl AwsChunked {
    pub(super) fn new(chain: Option<Chain>, takes_trailer: bool) -> Self {
        Self {
            framing: Chunked::default(),
            chain,
            takes_trailer,
            chunk_digest: Sha256::new(),
            chunk_signature: String::new(),
            trailer: None,
            trailer_signature: None,
            at_blank: false,
        }
    }

    /// How many of the next bytes are payload. At zero, framing comes next.
    pub fn payload(&self) -> u64 {
        self.framing.payload()
    }

    pub fn advance(&mut self, payload: &[u8]) {
        self.framing.advance(payload.len());
        if self.chain.is_some() {
            self.chunk_digest.update(payload);
        }
    }

    /// Takes framing bytes, and returns how many it used.
    pub fn feed(&mut self, input: &[u8]) -> Result<usize> {
        let (used, frame) = self.framing.feed(input)?;
        self.at_blank = frame == Some(Frame::Blank);
        match frame {
            Some(Frame::Start { size, extension }) => {
                let signature = extension.strip_prefix("chunk-signature=").unwrap_or_default();
                signature.clone_into(&mut self.chunk_signature);
                if size == 0 {
                    self.verify_chunk()?;
                }
            }
            Some(Frame::End) => self.verify_chunk()?,
            Some(Frame::Trailer { name, value }) => {
                let name = name.to_ascii_lowercase();
                let repeated = match &*name {
                    "x-amz-trailer-signature" => {
                        self.trailer_signature.replace(value.into()).is_some()
                    }
                    _ => self.trailer.replace((name, value.into())).is_some(),
                };
                if repeated || !self.takes_trailer {
                    return Err(Code::MalformedTrailerError.into());
                }
            }
            // Some clients also put an empty line before the trailer's signature.
            Some(Frame::Blank) | None => {}
        }
        Ok(used)
    }

    fn verify_chunk(&mut self) -> Result<()> {
        let Some(chain) = &mut self.chain else {
            return Ok(());
        };
        let digests = [&Sha256::digest([])[..], &self.chunk_digest.finalize_reset()[..]];
        chain.verify("PAYLOAD", &digests, &self.chunk_signature)
    }

    /// Checks that the body may end here, and returns its trailer.
    pub fn finish(self) -> Result<Option<(String, String)>> {
        if !self.at_blank {
            return Err(Code::IncompleteBody.into());
        }
        if let Some(mut chain) = self.chain.filter(|_| self.takes_trailer) {
            let text = self.trailer.as_ref().map(|(name, value)| format!("{name}:{value}\n"));
            let digest = Sha256::digest(text.unwrap_or_default());
            chain.verify("TRAILER", &[&digest], &self.trailer_signature.unwrap_or_default())?;
        }
        Ok(self.trailer)
    }
}
