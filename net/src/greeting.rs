//! How a node's connection begins: each end proves that it knows the cluster's secret.
//!
//! The caller sends a *hello* and gets a *challenge*; it sends its *proof* and gets a *welcome*
//! with the server's. The caller proves first, so a stranger gets nothing to guess the secret from.

use bytes::{Buf, BufMut};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use uuid::Uuid;

use crate::SecretKey;
use crate::entrance::VERSION as CLIENT_VERSION;
use crate::frame::Sequence;
use crate::token::Denial;

pub const VERSION: u32 = 1;
const MAGIC: &[u8; 8] = b"SCREENET";

/// The magic and the version open a hello and a challenge in every version.
pub const LEAD_BYTES: usize = 12;
pub const HELLO_BYTES: usize = LEAD_BYTES + 4 + 16 + 32;
pub const CHALLENGE_BYTES: usize = LEAD_BYTES + 4 + 32;
pub const PROOF_BYTES: usize = 32;
pub const WELCOME_BYTES: usize = 4 + PROOF_BYTES;

/// What all nodes of a cluster have in common.
#[derive(Clone)]
pub struct Credentials {
    pub cluster: Uuid,
    pub secret: String,
    pub tls: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the other end is not a Scree peer")]
    Stranger,
    #[error("the other end has wire version {0}, and this build {VERSION}: upgrade the older")]
    Version(u32),
    #[error("the two ends belong to different clusters")]
    Cluster,
    #[error("only one end has `peer_tls` on")]
    Tls,
    #[error("the two ends have different values of `cluster_secret`")]
    Secret,
    #[error(
        "the other end has client protocol {0}, and this build {CLIENT_VERSION}: upgrade the older"
    )]
    ClientVersion(u32),
    #[error("the other end is not a node of the cluster that issued the token")]
    Impostor,
    #[error("the node has as many clients as it takes")]
    Crowded,
    #[error(transparent)]
    Denied(#[from] Denial),
}

const VERDICTS: [Result<(), Refusal>; 4] =
    [Ok(()), Err(Refusal::Cluster), Err(Refusal::Tls), Err(Refusal::Secret)];

/// A wrong version needs no code: the other end sees it in the lead.
fn code(verdict: Result<(), Refusal>) -> u32 {
    VERDICTS.iter().position(|known| *known == verdict).map_or(u32::MAX, |code| code as u32)
}

fn verdict(mut bytes: &[u8]) -> Result<(), Refusal> {
    VERDICTS.get(bytes.get_u32_le() as usize).copied().unwrap_or(Err(Refusal::Stranger))
}

fn lead() -> Vec<u8> {
    [&MAGIC[..], &VERSION.to_le_bytes()].concat()
}

pub fn check_lead(lead: &[u8]) -> Result<(), Refusal> {
    match lead.strip_prefix(MAGIC).and_then(|mut rest| rest.try_get_u32_le().ok()) {
        Some(VERSION) => Ok(()),
        Some(other) => Err(Refusal::Version(other)),
        None => Err(Refusal::Stranger),
    }
}

pub fn challenge(verdict: Result<(), Refusal>, nonce: [u8; 32]) -> Vec<u8> {
    [&lead()[..], &code(verdict).to_le_bytes(), &nonce].concat()
}

pub fn check_challenge(challenge: &[u8; CHALLENGE_BYTES]) -> Result<(), Refusal> {
    check_lead(challenge).and(verdict(&challenge[LEAD_BYTES..]))
}

impl Credentials {
    pub fn hello(&self, nonce: [u8; 32]) -> Vec<u8> {
        let mut hello = lead();
        hello.put_u32_le(self.tls.into());
        hello.put_slice(self.cluster.as_bytes());
        hello.put_slice(&nonce);
        hello
    }

    pub fn check_hello(&self, hello: &[u8; HELLO_BYTES]) -> Result<(), Refusal> {
        check_lead(hello)?;
        let mut rest = &hello[LEAD_BYTES..];
        let (flags, cluster) = (rest.get_u32_le(), Uuid::from_u128(rest.get_u128()));
        match (cluster == self.cluster, flags == u32::from(self.tls)) {
            (false, _) => Err(Refusal::Cluster),
            (_, false) => Err(Refusal::Tls),
            _ => Ok(()),
        }
    }

    fn keyed(&self) -> Hmac<Sha256> {
        Hmac::new_from_slice(self.secret.as_bytes()).expect("a key may have any length")
    }

    pub(crate) fn tls_key(&self) -> SecretKey {
        let keyed = self.keyed().chain_update(self.cluster).chain_update("tls");
        SecretKey::from_seed(keyed.finalize().into_bytes().into())
    }

    pub fn transcript(&self, hello: &[u8], challenge: &[u8]) -> Transcript {
        Transcript(self.keyed().chain_update(hello).chain_update(challenge))
    }
}

/// A hello and its challenge, under the secret.
pub struct Transcript(Hmac<Sha256>);

impl Transcript {
    fn sign(&self, purpose: &str) -> [u8; PROOF_BYTES] {
        self.0.clone().chain_update(purpose).finalize().into_bytes().into()
    }

    fn verify(&self, purpose: &str, proof: &[u8]) -> Result<(), Refusal> {
        self.0.clone().chain_update(purpose).verify_slice(proof).map_err(|_| Refusal::Secret)
    }

    pub fn proof(&self) -> Vec<u8> {
        self.sign("caller").into()
    }

    /// The server's answer to a proof, and what it says.
    pub fn welcome(&self, proof: &[u8]) -> (Vec<u8>, Result<(), Refusal>) {
        let verdict = self.verify("caller", proof);
        let own = verdict.map(|()| self.sign("server")).unwrap_or_default();
        ([&code(verdict).to_le_bytes()[..], &own].concat(), verdict)
    }

    pub fn check_welcome(&self, welcome: &[u8; WELCOME_BYTES]) -> Result<(), Refusal> {
        verdict(welcome).and(self.verify("server", &welcome[4..]))
    }

    /// For requests, and for answers.
    pub fn sequences(&self) -> [Sequence; 2] {
        ["requests", "answers"].map(|purpose| Sequence((&self.sign(purpose)[..]).get_u64_le()))
    }
}
