//! Ed25519 keys, and how they are written.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use serde::{Deserialize, Serialize};

pub const SIGNATURE_BYTES: usize = 64;
const SECRET_LEAD: &str = "secret-";
const PUBLIC_LEAD: &str = "public-";

#[derive(Clone)]
pub struct SecretKey {
    pub(crate) seed: [u8; 32],
    pair: Arc<Ed25519KeyPair>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicKey(pub(crate) [u8; 32]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it is not a key of the right kind, which is `{0}` and 43 more characters")]
pub struct NotAKey(&'static str);

pub(crate) fn to_text(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub(crate) fn from_text<T: TryFrom<Vec<u8>>>(text: &str) -> Option<T> {
    URL_SAFE_NO_PAD.decode(text).ok()?.try_into().ok()
}

fn parse(text: &str, lead: &'static str) -> Result<[u8; 32], NotAKey> {
    text.trim().strip_prefix(lead).and_then(from_text).ok_or(NotAKey(lead))
}

impl SecretKey {
    /// `seed` must be random, or derived from a secret.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        let pair = Ed25519KeyPair::from_seed_unchecked(&seed).expect("any 32 bytes are a seed");
        Self { seed, pair: Arc::new(pair) }
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.pair.public_key().as_ref().try_into().expect("it has 32 bytes"))
    }

    pub fn sign(&self, message: &[u8]) -> [u8; SIGNATURE_BYTES] {
        self.pair.sign(message).as_ref().try_into().expect("it has 64 bytes")
    }

    /// For X25519, in which the public key has this scalar too (RFC 8032, 5.1.5).
    pub fn scalar(&self) -> [u8; 32] {
        let digest = ring::digest::digest(&ring::digest::SHA512, &self.seed);
        *digest.as_ref().first_chunk().expect("it has 64 bytes")
    }

    /// Not `Display`, so that it reaches no log by accident.
    pub fn reveal(&self) -> String {
        format!("{SECRET_LEAD}{}", to_text(self.seed))
    }
}

impl PublicKey {
    pub fn to_bytes(self) -> [u8; 32] {
        self.0
    }

    /// One that is no key has signed nothing.
    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    pub fn has_signed(&self, message: &[u8], signature: &[u8]) -> bool {
        UnparsedPublicKey::new(&ED25519, self.0).verify(message, signature).is_ok()
    }
}

impl FromStr for SecretKey {
    type Err = NotAKey;

    fn from_str(text: &str) -> Result<Self, NotAKey> {
        parse(text, SECRET_LEAD).map(Self::from_seed)
    }
}

impl FromStr for PublicKey {
    type Err = NotAKey;

    fn from_str(text: &str) -> Result<Self, NotAKey> {
        parse(text, PUBLIC_LEAD).map(Self)
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{PUBLIC_LEAD}{}", to_text(self.0))
    }
}
