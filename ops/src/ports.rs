//! Claiming a node's ports before anything else is touched.

use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use crate::config::Listen;

/// The kernel closes a killed node's sockets a moment after the process has gone.
const PATIENCE: Duration = Duration::from_secs(3);
const RETRY_INTERVAL: Duration = Duration::from_millis(20);

pub struct Ports {
    /// Held until the cores bind. They use `SO_REUSEPORT`, which would let them share the port
    /// with another node without noticing; this socket does not.
    pub s3: TcpListener,
    pub admin: TcpListener,
}

impl Ports {
    /// `cure` says how to choose another address, given its configuration key.
    pub fn claim(listen: Listen, cure: impl Fn(&str) -> String) -> Result<Self> {
        Ok(Self {
            s3: bind(listen.s3, &cure("s3_listen"))?,
            admin: bind(listen.admin, &cure("admin_listen"))?,
        })
    }
}

fn bind(address: SocketAddr, cure: &str) -> Result<TcpListener> {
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
