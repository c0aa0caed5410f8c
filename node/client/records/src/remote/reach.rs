//! Connecting by the addresses that a user has given.

use std::net::{SocketAddr, ToSocketAddrs};

use scree_net::{Holder, Refusal, Trouble};

use super::Remote;
use crate::Denial;

#[derive(Debug, thiserror::Error)]
pub enum Unreached {
    #[error("{0}")]
    Address(String),
    #[error(transparent)]
    Denied(Denial),
    #[error(
        "cannot use the node at {0}: {1}. Is it running, with that address as its `peer_listen`?"
    )]
    Node(SocketAddr, Trouble),
}

/// A name that does not resolve counts as a node that is down, unless none does.
fn resolve(nodes: &str) -> Result<Vec<SocketAddr>, Unreached> {
    let (mut addresses, mut problem) = (Vec::new(), "no node is given".to_owned());
    for node in nodes.split(',').map(str::trim).filter(|node| !node.is_empty()) {
        match node.to_socket_addrs() {
            Ok(found) => addresses.extend(found),
            Err(error) => {
                problem =
                    format!("{node:?} is not a node's address, such as 10.0.0.1:9002: {error}")
            }
        }
    }
    if addresses.is_empty() { Err(Unreached::Address(problem)) } else { Ok(addresses) }
}

impl Remote {
    /// `nodes` has one or more `host:port`, with commas between them. Resolving them blocks the thread.
    pub async fn reach(nodes: &str, holder: Holder) -> Result<Self, Unreached> {
        Self::reach_at(resolve(nodes)?, holder).await
    }

    /// The first half of [`Self::reach`], for a thread that may block.
    pub fn resolve(nodes: &str) -> Result<Vec<SocketAddr>, Unreached> {
        resolve(nodes)
    }

    pub async fn reach_at(nodes: Vec<SocketAddr>, holder: Holder) -> Result<Self, Unreached> {
        Self::connect(nodes, holder).await.map_err(|failure| match failure {
            (_, Trouble::Refused(Refusal::Denied(denial))) => Unreached::Denied(denial),
            (node, trouble) => Unreached::Node(node, trouble),
        })
    }
}
