//! Access tokens: JSON Web Tokens signed with Ed25519 (RFC 8037) that name their holder's key
//! (RFC 7800).

use hmac::{Hmac, KeyInit, Mac};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;
use sha2::Sha256;
use uuid::Uuid;

use crate::key::{PublicKey, SecretKey, from_text, to_text};

const VERSION: u32 = 1;
pub const TOKEN_BYTES_MAX: usize = 2048;

/// Why a node has refused a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Denial {
    /// The token cannot be read, or its signature does not fit.
    #[error("the token is incomplete or has been altered")]
    Altered,
    /// No `master_key` of the node has signed the token.
    #[error(
        "the token was not issued by this cluster, or under a `master_key` that it has given up"
    )]
    Foreign,
    /// The token's format is newer than the node or the client.
    #[error("the token has a format that this release cannot read")]
    Version,
    /// The client's key is not the one that the token names.
    #[error("the token was issued for another key")]
    Key,
    /// The token has expired, by the node's clock.
    #[error("the token has expired")]
    Expired,
    /// An operator has revoked the token.
    #[error("the token has been revoked")]
    Revoked,
    /// The token lacks the right `read`.
    #[error("the token has no right to read")]
    Read,
    /// The token lacks the right `write`.
    #[error("the token has no right to write")]
    Write,
    /// The records are outside the token's namespace.
    #[error("the token is for another namespace")]
    Namespace,
    /// The data belongs in a pool that the token does not name.
    #[error("the token is for another pool")]
    Pool,
    /// The right to a chunk is missing, is another holder's, or has run out.
    #[error("no current right to that chunk has come with its record; do the nodes' clocks agree?")]
    Chunk,
    /// The request, or the port, is not for clients.
    #[error("that is not open to clients")]
    Route,
    /// A change to a signed file system lacks a good signature, or a higher counter.
    #[error("the change is not signed as this file system requires")]
    Unsigned,
    /// Its signer has no certificate from the owner for that subtree.
    #[error("the key has no certificate for that part of the file system")]
    Uncertified,
    /// That certificate has expired, by the node's clock.
    #[error("the key's certificate has expired")]
    CertificateExpired,
}

impl Denial {
    /// In the order of their codes on the wire, with their names in metrics.
    pub const ALL: [(Self, &str); 15] = [
        (Self::Altered, "altered"),
        (Self::Foreign, "foreign"),
        (Self::Version, "version"),
        (Self::Key, "key"),
        (Self::Expired, "expired"),
        (Self::Revoked, "revoked"),
        (Self::Read, "read"),
        (Self::Write, "write"),
        (Self::Namespace, "namespace"),
        (Self::Pool, "pool"),
        (Self::Chunk, "chunk"),
        (Self::Route, "route"),
        (Self::Unsigned, "unsigned"),
        (Self::Uncertified, "uncertified"),
        (Self::CertificateExpired, "certificate_expired"),
    ];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Right {
    Read,
    Write,
}

/// What a token says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claims {
    pub id: u64,
    /// All tokens of a generation can be revoked at once.
    pub generation: u32,
    pub holder: PublicKey,
    pub namespace: String,
    /// Where it may put chunks. `None` for anywhere.
    pub pool: Option<String>,
    pub rights: Vec<Right>,
    /// In seconds since 1970.
    pub expires: u64,
}

#[derive(Deserialize)]
struct Header {
    kid: String,
    ver: u32,
}

#[derive(Serialize, Deserialize)]
struct Payload {
    jti: String,
    exp: u64,
    cnf: serde_json::Value,
    generation: u32,
    namespace: String,
    pool: Option<String>,
    rights: Vec<Right>,
}

fn part<T: DeserializeOwned>(text: &str) -> Result<T, Denial> {
    let json: Vec<u8> = from_text(text).ok_or(Denial::Altered)?;
    serde_json::from_slice(&json).or(Err(Denial::Altered))
}

/// The claims, and the key that has signed them. Whether that key counts is for the caller to say.
pub fn read(token: &str) -> Result<(Claims, PublicKey), Denial> {
    let parts = Some(token).filter(|token| token.len() <= TOKEN_BYTES_MAX);
    let (signed, signature) = parts.and_then(|it| it.rsplit_once('.')).ok_or(Denial::Altered)?;
    let (header, payload) = signed.split_once('.').ok_or(Denial::Altered)?;
    let header: Header = part(header)?;
    let issuer = PublicKey(from_text(&header.kid).ok_or(Denial::Altered)?);
    let signature: Vec<u8> = from_text(signature).ok_or(Denial::Altered)?;
    if !issuer.has_signed(signed.as_bytes(), &signature) {
        return Err(Denial::Altered);
    } else if header.ver != VERSION {
        return Err(Denial::Version);
    }
    let Payload { jti, exp, cnf, generation, namespace, pool, rights } = part(payload)?;
    let holder = PublicKey(cnf["jwk"]["x"].as_str().and_then(from_text).ok_or(Denial::Altered)?);
    let id = u64::from_str_radix(&jti, 16).or(Err(Denial::Altered))?;
    Ok((Claims { id, generation, holder, namespace, pool, rights, expires: exp }, issuer))
}

/// What every node derives from one of the cluster's master keys.
#[derive(Clone)]
pub struct Issuer {
    pub(crate) key: SecretKey,
    sealer: Hmac<Sha256>,
}

fn keyed(key: &[u8]) -> Hmac<Sha256> {
    Hmac::new_from_slice(key).expect("a key may have any length")
}

impl Issuer {
    pub fn derive(master_key: &str, cluster: Uuid) -> Self {
        let derive = |purpose: &str| -> [u8; 32] {
            let keyed = keyed(master_key.as_bytes()).chain_update(cluster).chain_update(purpose);
            keyed.finalize().into_bytes().into()
        };
        Self { key: SecretKey::from_seed(derive("tokens")), sealer: keyed(&derive("grants")) }
    }

    pub fn issue(&self, claims: Claims) -> String {
        self.issue_as(VERSION, claims)
    }

    fn issue_as(&self, version: u32, claims: Claims) -> String {
        let Claims { id, generation, holder, namespace, pool, rights, expires: exp } = claims;
        let kid = to_text(self.key.public().0);
        let header = json!({"alg": "EdDSA", "typ": "scree+jwt", "kid": kid, "ver": version});
        let cnf = json!({"jwk": {"kty": "OKP", "crv": "Ed25519", "x": to_text(holder.0)}});
        let jti = format!("{id:016x}");
        let payload = json!(Payload { jti, exp, cnf, generation, namespace, pool, rights });
        let signed = [header, payload].map(|part| to_text(part.to_string())).join(".");
        format!("{signed}.{}", to_text(self.key.sign(signed.as_bytes())))
    }

    /// A tag that only nodes can make or check.
    pub fn seal(&self, message: &[u8]) -> [u8; 16] {
        let tag = self.sealer.clone().chain_update(message).finalize().into_bytes();
        *tag.first_chunk().expect("it has 32 bytes")
    }

    pub fn has_sealed(&self, message: &[u8], tag: &[u8; 16]) -> bool {
        self.sealer.clone().chain_update(message).verify_truncated_left(tag).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> (Issuer, Claims) {
        let claims = Claims {
            id: 0xabc,
            generation: 2,
            holder: SecretKey::from_seed([1; 32]).public(),
            namespace: "shop".into(),
            pool: Some("cold".into()),
            rights: vec![Right::Read],
            expires: 1_800_000_000,
        };
        (Issuer::derive("a master key", Uuid::from_u128(1)), claims)
    }

    #[test]
    fn no_character_of_a_token_can_be_changed_or_cut_off() {
        let (issuer, claims) = sample();
        let token = issuer.issue(claims.clone());
        assert_eq!(read(&token), Ok((claims, issuer.key.public())));
        for at in 0..token.len() {
            let other = if &token[at..=at] == "A" { "B" } else { "A" };
            let changed = [&token[..at], other, &token[at + 1..]].concat();
            assert_eq!(read(&changed), Err(Denial::Altered), "{at}");
            assert_eq!(read(&token[..at]), Err(Denial::Altered), "{at}");
        }
    }

    #[test]
    fn an_unknown_version_is_refused_as_such() {
        let (issuer, claims) = sample();
        assert_eq!(read(&issuer.issue_as(VERSION + 1, claims)), Err(Denial::Version));
    }

    #[test]
    fn each_denial_is_listed_at_its_code() {
        assert!(Denial::ALL.iter().zip(0..).all(|((denial, _), code)| *denial as usize == code));
        assert_eq!(Denial::ALL.len(), Denial::CertificateExpired as usize + 1);
    }
}
