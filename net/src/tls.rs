//! TLS 1.3 with raw public keys (RFC 7250). Each end accepts the one key that it knows from the
//! greeting, so there are no certificates to issue, renew or revoke.

use std::net::Ipv4Addr;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{CryptoProvider, ring, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::{
    CertificateError, ClientConfig, ClientConnection, Connection, DigitallySignedStruct,
    DistinguishedName, Error, PeerIncompatible, ServerConfig, ServerConnection, SignatureScheme,
};

use crate::{PublicKey, SecretKey};

/// What precedes an Ed25519 seed in PKCS #8 (RFC 8410).
const PKCS8_LEAD: [u8; 16] = [0x30, 46, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 34, 4, 32];
/// What precedes an Ed25519 public key in a SubjectPublicKeyInfo.
const SPKI_LEAD: [u8; 12] = [0x30, 42, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 3, 33, 0];

#[derive(Debug)]
struct Keys {
    provider: Arc<CryptoProvider>,
    key: Arc<CertifiedKey>,
    theirs: PublicKey,
}

impl Keys {
    fn new(own: &SecretKey, theirs: PublicKey) -> Result<Arc<Self>, Error> {
        let private = PrivatePkcs8KeyDer::from([&PKCS8_LEAD[..], &own.seed].concat());
        let signer = ring::sign::any_eddsa_type(&private)?;
        let public = signer.public_key().expect("an Ed25519 key has one").to_vec();
        let key = Arc::new(CertifiedKey::new(vec![public.into()], signer));
        #[allow(
            deprecated,
            reason = "ring lacks post-quantum key exchange, but builds without CMake"
        )]
        let provider = Arc::new(ring::default_provider());
        Ok(Arc::new(Self { provider, key, theirs }))
    }

    fn check(&self, presented: &CertificateDer<'_>) -> Result<(), Error> {
        let is_theirs = presented.strip_prefix(&SPKI_LEAD) == Some(&self.theirs.0);
        is_theirs.then_some(()).ok_or(CertificateError::UnknownIssuer.into())
    }
}

pub(crate) fn client(own: &SecretKey, theirs: PublicKey) -> Result<Connection, Error> {
    let own = Keys::new(own, theirs)?;
    let resolver = Arc::new(AlwaysResolvesClientRawPublicKeys::new(own.key.clone()));
    let mut config = ClientConfig::builder_with_provider(own.provider.clone())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(own)
        .with_client_cert_resolver(resolver);
    config.resumption = Resumption::disabled();
    // An address, so that no name is sent; the key is what identifies the server.
    Ok(ClientConnection::new(Arc::new(config), Ipv4Addr::UNSPECIFIED.into())?.into())
}

pub(crate) fn server(own: &SecretKey, theirs: PublicKey) -> Result<Connection, Error> {
    let own = Keys::new(own, theirs)?;
    let resolver = Arc::new(AlwaysResolvesServerRawPublicKeys::new(own.key.clone()));
    let mut config = ServerConfig::builder_with_provider(own.provider.clone())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_client_cert_verifier(own)
        .with_cert_resolver(resolver);
    config.send_tls13_tickets = 0;
    Ok(ServerConnection::new(Arc::new(config))?.into())
}

/// The methods that rustls's two kinds of verifier have in common.
macro_rules! raw_ed25519_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let algorithms = &self.provider.signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(message, &key[..].into(), signed, algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Keys {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(key).map(|()| ServerCertVerified::assertion())
    }

    raw_ed25519_signatures!();
}

impl ClientCertVerifier for Keys {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(key).map(|()| ClientCertVerified::assertion())
    }

    raw_ed25519_signatures!();
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The server expects key 1, and the client key 2.
    fn shake_hands(clients: u8, servers: u8) -> Result<(), Error> {
        let key = |number| SecretKey::from_seed([number; 32]);
        let mut ends =
            [client(&key(clients), key(2).public())?, server(&key(servers), key(1).public())?];
        while ends.iter().any(|end| end.is_handshaking()) {
            let mut bytes = Vec::new();
            ends[0].write_tls(&mut bytes).unwrap();
            ends[1].read_tls(&mut &bytes[..]).unwrap();
            ends[1].process_new_packets()?;
            ends.reverse();
        }
        Ok(())
    }

    #[test]
    fn each_end_accepts_only_the_key_that_it_expects() {
        assert_eq!(shake_hands(1, 2), Ok(()));
        assert_eq!(shake_hands(1, 3), Err(CertificateError::UnknownIssuer.into()));
        assert_eq!(shake_hands(3, 2), Err(CertificateError::UnknownIssuer.into()));
    }
}
