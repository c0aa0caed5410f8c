//! Keys, and small values sealed under them with AES-256-GCM.

use hmac::{Hmac, KeyInit, Mac};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};
use sha2::Sha256;

pub const TAG_BYTES: usize = 16;
const SALT_BYTES: usize = 16;

pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    for piece in bytes.chunks_mut(8) {
        piece.copy_from_slice(&scree_io::random().to_le_bytes()[..piece.len()]);
    }
    bytes
}

/// Not `Debug`, which keeps it out of logs.
#[derive(Clone)]
pub struct Secret(pub [u8; 32]);

/// A random salt, the ciphertext and its tag.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sealed(Vec<u8>);

impl Secret {
    pub fn random() -> Self {
        Self(random_bytes())
    }

    pub fn from_text(text: &str) -> Self {
        Self([0; 32]).derive("master", text.as_bytes())
    }

    pub fn derive(&self, purpose: &str, salt: &[u8]) -> Self {
        let mac = Hmac::<Sha256>::new_from_slice(&self.0).expect("HMAC takes any key length");
        let mac = mac.chain_update(purpose).chain_update([0]).chain_update(salt);
        Self(mac.finalize().into_bytes().into())
    }

    /// Each salt gives another key, so nonces can simply count.
    pub fn cipher(&self, purpose: &str, salt: &[u8]) -> Cipher {
        let key = UnboundKey::new(&AES_256_GCM, &self.derive(purpose, salt).0);
        Cipher(Box::new(LessSafeKey::new(key.expect("it has 32 bytes"))))
    }

    pub fn seal(&self, plain: &[u8]) -> Sealed {
        let salt: [u8; SALT_BYTES] = random_bytes();
        let mut bytes = [&salt[..], plain].concat();
        self.cipher("seal", &salt).encrypt(0, &[], &mut bytes, SALT_BYTES);
        Sealed(bytes)
    }

    /// `None` if it was sealed under another key.
    pub fn open(&self, sealed: &Sealed) -> Option<Vec<u8>> {
        let (salt, rest) = sealed.0.split_at_checked(SALT_BYTES)?;
        self.cipher("seal", salt).decrypt(0, &[], rest.to_vec())
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }
}

pub struct Cipher(Box<LessSafeKey>);

fn nonce(number: u64) -> Nonce {
    let mut bytes = [0; 12];
    bytes[4..].copy_from_slice(&number.to_be_bytes());
    Nonce::assume_unique_for_key(bytes)
}

impl Cipher {
    /// Encrypts `bytes[from..]` and appends the tag. No `number` may be used twice.
    pub fn encrypt(&self, number: u64, context: &[u8], bytes: &mut Vec<u8>, from: usize) {
        let tag = self.0.seal_in_place_separate_tag(
            nonce(number),
            Aad::from(context),
            &mut bytes[from..],
        );
        bytes.extend_from_slice(tag.expect("far below GCM's limit").as_ref());
    }

    pub fn decrypt(&self, number: u64, context: &[u8], mut bytes: Vec<u8>) -> Option<Vec<u8>> {
        let len = self.0.open_in_place(nonce(number), Aad::from(context), &mut bytes).ok()?.len();
        bytes.truncate(len);
        Some(bytes)
    }
}
