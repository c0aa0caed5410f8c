//! How a client's connection begins. The steps are those of a node's [`crate::greeting`], but
//! the client shows a token, and each end signs: the node with the key that issued the token,
//! the client with the key that it names.

use std::cell::OnceCell;
use std::sync::Arc;

use bytes::{Buf, BufMut};
use scree_codec::checksum;
use tokio::sync::Semaphore;

use crate::Refusal;
use crate::frame::Sequence;
use crate::greeting::LEAD_BYTES;
use crate::key::{PublicKey, SIGNATURE_BYTES, SecretKey};
use crate::token::{self, Claims, Denial, Issuer, TOKEN_BYTES_MAX};

pub const VERSION: u32 = 1;
pub(crate) const MAGIC: &[u8; 8] = b"SCREECLI";

/// The token follows.
pub const HELLO_BYTES: usize = LEAD_BYTES + 32 + 4;
const SIGNED_BYTES: usize = LEAD_BYTES + 4 + 4 + 32;
pub const CHALLENGE_BYTES: usize = SIGNED_BYTES + SIGNATURE_BYTES;
pub const WELCOME_BYTES: usize = 4;
/// For a client's request: a fragment of a whole chunk fits.
pub const REQUEST_BYTES_MAX: usize = (4 << 20) + (64 << 10);

const CROWDED: u32 = 1;
const FIRST_DENIAL: u32 = 2;

/// A client's token, and the key that goes with it.
#[derive(Clone)]
pub struct Holder {
    token: String,
    pub(crate) key: SecretKey,
    pub(crate) issuer: PublicKey,
    pub claims: Claims,
}

impl Holder {
    pub fn new(token: &str, key: SecretKey) -> Result<Self, Denial> {
        let (claims, issuer) = token::read(token.trim())?;
        Ok(Self { token: token.trim().into(), key, issuer, claims })
    }

    pub fn hello(&self, nonce: [u8; 32]) -> Vec<u8> {
        hello(&self.token, nonce)
    }

    /// The proof, and whether TLS follows.
    pub fn answer(
        &self,
        hello: &[u8],
        challenge: &[u8; CHALLENGE_BYTES],
    ) -> Result<([u8; SIGNATURE_BYTES], bool), Refusal> {
        check_lead(challenge).and(verdict(&challenge[LEAD_BYTES..]))?;
        let (signed, signature) = challenge.split_at(SIGNED_BYTES);
        if !self.issuer.has_signed(&transcript("node", hello, signed), signature) {
            return Err(Refusal::Impostor);
        }
        let has_tls = (&challenge[LEAD_BYTES + 4..]).get_u32_le() != 0;
        Ok((self.key.sign(&transcript("client", hello, challenge)), has_tls))
    }
}

/// A client that has proved to be its token's holder.
pub struct Guest {
    pub claims: Claims,
    pub issuer: Issuer,
    /// For the server, to bound what this connection holds.
    pub room: OnceCell<Arc<Semaphore>>,
}

pub fn hello(token: &str, nonce: [u8; 32]) -> Vec<u8> {
    [&lead()[..], &nonce, &(token.len() as u32).to_le_bytes(), token.as_bytes()].concat()
}

fn lead() -> Vec<u8> {
    [&MAGIC[..], &VERSION.to_le_bytes()].concat()
}

pub fn check_lead(lead: &[u8]) -> Result<(), Refusal> {
    match lead.strip_prefix(MAGIC).and_then(|mut rest| rest.try_get_u32_le().ok()) {
        Some(VERSION) => Ok(()),
        Some(other) => Err(Refusal::ClientVersion(other)),
        None => Err(Refusal::Stranger),
    }
}

pub(crate) fn token_len(hello: &[u8; HELLO_BYTES]) -> Result<usize, Denial> {
    let len = (&hello[HELLO_BYTES - 4..]).get_u32_le() as usize;
    if len <= TOKEN_BYTES_MAX { Ok(len) } else { Err(Denial::Altered) }
}

/// Begins unlike anything else that these keys sign.
fn transcript(signer: &str, hello: &[u8], challenge: &[u8]) -> Vec<u8> {
    [b"scree ", signer.as_bytes(), b"\0", hello, challenge].concat()
}

/// For requests, and for answers.
pub(crate) fn sequences(hello: &[u8], challenge: &[u8]) -> [Sequence; 2] {
    ["requests", "answers"].map(|it| Sequence(checksum(&transcript(it, hello, challenge))))
}

/// A wrong version needs no code: the other end sees it in the lead.
pub(crate) fn code(verdict: Result<(), Refusal>) -> [u8; 4] {
    let code = match verdict {
        Ok(()) => 0,
        Err(Refusal::Crowded) => CROWDED,
        Err(Refusal::Denied(denial)) => FIRST_DENIAL + denial as u32,
        Err(_) => u32::MAX,
    };
    code.to_le_bytes()
}

pub fn verdict(mut bytes: &[u8]) -> Result<(), Refusal> {
    match bytes.get_u32_le() {
        0 => Ok(()),
        CROWDED => Err(Refusal::Crowded),
        code => Err(Denial::ALL
            .get((code - FIRST_DENIAL) as usize)
            .map_or(Refusal::Stranger, |(denial, _)| Refusal::Denied(*denial))),
    }
}

pub(crate) fn refusal(refusal: Refusal) -> Vec<u8> {
    let mut challenge = [&lead()[..], &code(Err(refusal))].concat();
    challenge.resize(CHALLENGE_BYTES, 0);
    challenge
}

impl Guest {
    /// It has yet to prove that it is the holder.
    pub(crate) fn claiming(token: &[u8], issuers: &[Issuer]) -> Result<Self, Denial> {
        let (claims, signer) = token::read(str::from_utf8(token).or(Err(Denial::Altered))?)?;
        let issuer = issuers.iter().find(|issuer| issuer.key.public() == signer);
        Ok(Self { claims, issuer: issuer.ok_or(Denial::Foreign)?.clone(), room: OnceCell::new() })
    }

    pub(crate) fn challenge(&self, hello: &[u8], has_tls: bool, nonce: [u8; 32]) -> Vec<u8> {
        let mut challenge = lead();
        challenge.put_slice(&code(Ok(())));
        challenge.put_u32_le(has_tls.into());
        challenge.put_slice(&nonce);
        let signature = self.issuer.key.sign(&transcript("node", hello, &challenge));
        [&challenge[..], &signature].concat()
    }

    pub(crate) fn check_proof(
        &self,
        hello: &[u8],
        challenge: &[u8],
        proof: &[u8],
    ) -> Result<(), Denial> {
        let holds = self.claims.holder.has_signed(&transcript("client", hello, challenge), proof);
        holds.then_some(()).ok_or(Denial::Key)
    }
}
