//! Claiming a node's ports before anything else is touched.

use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

/// The kernel closes a killed node's sockets a moment after the process has gone.
const PATIENCE: Duration = Duration::from_secs(3);
const RETRY_INTERVAL: Duration = Duration::from_millis(20);

pub struct Ports {
    /// Held until the cores start. They use `SO_REUSEPORT`, which would let them share a port
    /// with another node without noticing; these sockets do not.
    pub for_cores: Vec<TcpListener>,
    pub admin: TcpListener,
}

impl Ports {
    /// `addresses` are as [`crate::config::Config::addresses`] gives them. `cure` says how to
    /// choose another, given its configuration key.
    pub fn claim(addresses: &[(&str, SocketAddr)], cure: impl Fn(&str) -> String) -> Result<Self> {
        let all = addresses.iter().map(|(key, address)| bind(*address, &cure(key)));
        let mut for_cores: Vec<_> = all.collect::<Result<_>>()?;
        Ok(Self { admin: for_cores.remove(1), for_cores })
    }
}

pub fn bind(address: SocketAddr, cure: &str) -> Result<TcpListener> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match TcpListener::bind(address) {
            Ok(listener) => return Ok(listener),
            Err(error) if error.kind() != ErrorKind::AddrInUse => {
                bail!("cannot listen on {address}: {error}; {cure}")
            }
            Err(_) if Instant::now() < deadline => std::thread::sleep(RETRY_INTERVAL),
            Err(_) => bail!(
                "{address} is in use, perhaps by a node that is already running: stop it, or {cure}"
            ),
        }
    }
}
