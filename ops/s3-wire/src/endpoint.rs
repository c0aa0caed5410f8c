//! Where a server is, and the key for it.

use std::io;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::{Credentials, Signer};

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

#[derive(Clone)]
pub struct Endpoint {
    /// As the `Host` header has it.
    pub authority: String,
    /// A name, or an address without brackets.
    pub host: String,
    pub port: u16,
    pub tls: Option<TlsConnector>,
    pub credentials: Credentials,
}

impl Endpoint {
    pub fn signer(&self) -> Signer {
        Signer::new(&self.credentials, &self.authority)
    }

    pub async fn connect(&self) -> io::Result<Box<dyn Stream>> {
        let stream = TcpStream::connect((&*self.host, self.port)).await?;
        stream.set_nodelay(true)?;
        let Some(tls) = &self.tls else { return Ok(Box::new(stream)) };
        let name = self.host.clone().try_into().map_err(io::Error::other)?;
        Ok(Box::new(tls.connect(name, stream).await?))
    }
}
