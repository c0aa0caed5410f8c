//! The way from one simulated host to another, and its faults.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::Notify;

use super::executor::world;
use super::{below, one_in};
use crate::{now, sleep};

/// One direction between two hosts. A fault strikes one send in so many; zero means never.
///
/// TCP would hide losses and repeats. Here they reach the receiver, which must notice.
#[derive(Clone, Copy, Debug, Default)]
pub struct Link {
    /// What is sent meanwhile arrives once the link is whole again, if its receiver still waits.
    pub cut: bool,
    /// On top of the usual fraction of a millisecond.
    pub delay_max: Duration,
    pub loss: u64,
    pub repeat: u64,
}

pub fn set_link(from: IpAddr, to: IpAddr, link: Link) {
    let links = &world().network.links;
    links.all.borrow_mut().insert((from, to), link);
    links.changed.notify_waiters();
}

/// For simulated services: takes as long as a message from the calling process to `host`, or as
/// one `back` from there.
pub async fn cross_to(host: IpAddr, back: bool) {
    let (network, own) = (world().network.clone(), world().running_host());
    let (from, to) = if back { (host, own) } else { (own, host) };
    network.links.cross(from, to).await;
}

#[derive(Default)]
pub(super) struct Links {
    all: RefCell<BTreeMap<(IpAddr, IpAddr), Link>>,
    changed: Notify,
}

impl Links {
    fn get(&self, from: IpAddr, to: IpAddr) -> Link {
        self.all.borrow().get(&(from, to)).copied().unwrap_or_default()
    }

    /// When something that is sent now would arrive.
    pub fn arrival(&self, from: IpAddr, to: IpAddr) -> Instant {
        if from == to {
            return now();
        }
        let delay_max_us = 200 + self.get(from, to).delay_max.as_micros() as u64;
        now() + Duration::from_micros(20 + below(delay_max_us))
    }

    pub async fn deliver(&self, from: IpAddr, to: IpAddr, due: Instant) {
        if due > now() {
            sleep(due - now()).await;
        }
        while self.get(from, to).cut {
            self.changed.notified().await;
        }
    }

    pub async fn cross(&self, from: IpAddr, to: IpAddr) {
        self.deliver(from, to, self.arrival(from, to)).await;
    }

    /// What becomes of one send.
    pub fn mangle(&self, from: IpAddr, to: IpAddr, parts: &[Bytes]) -> Vec<Bytes> {
        let link = self.get(from, to);
        let copies = if one_in(link.loss) { 0 } else { 1 + usize::from(one_in(link.repeat)) };
        vec![parts.concat().into(); copies]
    }
}
