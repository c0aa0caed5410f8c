//! The certificates of the S3 and NBD ports, which follow their files.

use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::sync::{Arc, RwLock};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{
    ClientHello, NoServerSessionStorage, ResolvesServerCert, WebPkiClientVerifier,
};
use rustls::sign::CertifiedKey;
use rustls::{RootCertStore, ServerConfig};
use tracing::{info, warn};

use crate::config::Config;

const LOOK_INTERVAL: Duration = Duration::from_millis(500);

/// What a node's configuration asks for.
pub struct Tls {
    pub s3: Option<Arc<ServerConfig>>,
    pub nbd: Option<Arc<ServerConfig>>,
    pub certificates: Vec<Arc<Certificate>>,
}

impl Tls {
    pub fn load(config: &Config) -> Result<Self> {
        let load = || {
            let (s3, nbd) = (
                Certificate::load("s3", config.tls.as_ref())?,
                Certificate::load("nbd", config.nbd_tls.as_ref())?,
            );
            Ok::<_, anyhow::Error>(Self {
                s3: s3.as_ref().map(Certificate::for_s3).transpose()?,
                nbd: nbd
                    .as_ref()
                    .map(|it| it.for_nbd(config.nbd_authorities.as_deref()))
                    .transpose()?,
                certificates: s3.into_iter().chain(nbd).collect(),
            })
        };
        load().with_context(|| config.path.display().to_string())
    }
}

#[derive(Debug)]
pub struct Certificate {
    /// What its keys in the configuration start with.
    port: &'static str,
    /// The chain's, and the key's.
    paths: (PathBuf, PathBuf),
    provider: Arc<CryptoProvider>,
    current: RwLock<Arc<CertifiedKey>>,
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds without CMake")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn load(
    port: &str,
    (chain, key): &(PathBuf, PathBuf),
    provider: &CryptoProvider,
) -> Result<CertifiedKey> {
    let cure = |key: &str, path: &Path, what: &str| {
        format!("`{port}_{key}`: {} must hold {what}, in PEM", path.display())
    };
    let chain_cure = || cure("tls_cert", chain, "the certificate and then its chain");
    let certificates: Vec<_> = CertificateDer::pem_file_iter(chain)
        .and_then(Iterator::collect)
        .map_err(withhold)
        .with_context(chain_cure)?;
    ensure!(!certificates.is_empty(), chain_cure());
    let key_cure = || cure("tls_key", key, "the certificate's private key, without a passphrase");
    let private = PrivateKeyDer::from_pem_file(key).map_err(withhold).with_context(key_cure)?;
    CertifiedKey::from_der(certificates, private, provider).with_context(key_cure)
}

/// The parser's errors quote the file, which may be a key.
fn withhold(error: rustls::pki_types::pem::Error) -> anyhow::Error {
    match error {
        rustls::pki_types::pem::Error::Io(error) => error.into(),
        _ => anyhow!("it does not"),
    }
}

impl Certificate {
    fn load(port: &'static str, paths: Option<&(PathBuf, PathBuf)>) -> Result<Option<Arc<Self>>> {
        let Some(paths) = paths else { return Ok(None) };
        let provider = provider();
        let current = RwLock::new(Arc::new(load(port, paths, &provider)?));
        Ok(Some(Arc::new(Self { port, paths: paths.clone(), provider, current })))
    }

    fn for_s3(self: &Arc<Self>) -> Result<Arc<ServerConfig>> {
        let mut config = ServerConfig::builder_with_provider(self.provider.clone())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(self.clone());
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        Ok(Arc::new(config))
    }

    /// A client may come without a certificate, and then has only the open volumes.
    fn for_nbd(self: &Arc<Self>, authorities: Option<&Path>) -> Result<Arc<ServerConfig>> {
        let verifier = |path: &Path| {
            let mut roots = RootCertStore::empty();
            for certificate in CertificateDer::pem_file_iter(path).map_err(withhold)? {
                roots.add(certificate.map_err(withhold)?)?;
            }
            let builder =
                WebPkiClientVerifier::builder_with_provider(roots.into(), self.provider.clone());
            Ok::<_, anyhow::Error>(builder.allow_unauthenticated().build()?)
        };
        let verifier = match authorities {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(path) => verifier(path).with_context(|| {
                format!("`nbd_tls_ca`: {} must hold the certificates of the clients' authorities, in PEM", path.display())
            })?,
        };
        let mut config = ServerConfig::builder_with_provider(self.provider.clone())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(self.clone());
        // Each connection shows its certificate anew.
        (config.session_storage, config.send_tls13_tickets) =
            (Arc::new(NoServerSessionStorage {}), 0);
        Ok(Arc::new(config))
    }

    fn current(&self) -> Arc<CertifiedKey> {
        self.current.read().expect("a panic ends the process").clone()
    }

    /// Files that do not go together, as in the middle of a renewal, change nothing.
    pub async fn follow(self: Arc<Self>) -> Infallible {
        let mut complaint = None;
        loop {
            tokio::time::sleep(LOOK_INTERVAL).await;
            let this = self.clone();
            let loaded =
                tokio::task::spawn_blocking(move || load(this.port, &this.paths, &this.provider))
                    .await;
            match loaded.map_err(anyhow::Error::from).flatten() {
                Ok(new) => {
                    complaint = None;
                    if new.cert != self.current().cert {
                        *self.current.write().expect("a panic ends the process") = Arc::new(new);
                        info!("loaded a new certificate");
                    }
                }
                Err(error) => {
                    let why = format!("{error:#}");
                    if complaint.replace(why.clone()).as_ref() != Some(&why) {
                        warn!("keeping the old certificate: {why}");
                    }
                }
            }
        }
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current())
    }
}
