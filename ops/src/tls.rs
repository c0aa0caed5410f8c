//! The S3 port's certificate, which follows its files.

use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::sync::{Arc, RwLock};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tracing::{info, warn};

const LOOK_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub struct Certificate {
    /// The chain's, and the key's.
    paths: (PathBuf, PathBuf),
    provider: Arc<CryptoProvider>,
    current: RwLock<Arc<CertifiedKey>>,
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds without CMake")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn load((chain, key): &(PathBuf, PathBuf), provider: &CryptoProvider) -> Result<CertifiedKey> {
    let cure = |key: &str, path: &Path, what: &str| {
        format!("`{key}`: {} must hold {what}, in PEM", path.display())
    };
    let chain_cure = || cure("s3_tls_cert", chain, "the certificate and then its chain");
    let certificates: Vec<_> = CertificateDer::pem_file_iter(chain)
        .and_then(Iterator::collect)
        .map_err(withhold)
        .with_context(chain_cure)?;
    ensure!(!certificates.is_empty(), chain_cure());
    let key_cure =
        || cure("s3_tls_key", key, "the certificate's private key, without a passphrase");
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
    pub fn load(paths: &(PathBuf, PathBuf)) -> Result<Arc<Self>> {
        let provider = provider();
        let current = RwLock::new(Arc::new(load(paths, &provider)?));
        Ok(Arc::new(Self { paths: paths.clone(), provider, current }))
    }

    pub fn server_config(self: &Arc<Self>) -> Result<Arc<ServerConfig>> {
        let mut config = ServerConfig::builder_with_provider(self.provider.clone())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(self.clone());
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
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
                tokio::task::spawn_blocking(move || load(&this.paths, &this.provider)).await;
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
