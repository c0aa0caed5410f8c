//! Simulated machines that form one cluster.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use scree_cluster::{
    Addresses, CreateOptions, Founder, Health, Peering, Settings, Status, create_cluster,
    format_drives,
};
use scree_io::sim::{Link, SimDrive, set_link};
use scree_io::{now, sleep};
use uuid::Uuid;

use super::etcd::{self, SimEtcd};
use crate::common::{Machine, Running, SEGMENT_BYTES, settings, sources};

pub const DRIVE_BYTES: usize = 5 << 20;
pub const CUT: Link = Link { cut: true, delay_max: Duration::ZERO, loss: 0, repeat: 0 };

pub struct Fleet {
    pub etcd: SimEtcd,
    pub machines: Vec<Machine>,
    /// By machine.
    pub running: Vec<Option<Running>>,
}

pub fn host(node: usize) -> IpAddr {
    Ipv4Addr::new(10, 0, 0, 1 + node as u8).into()
}

pub fn name(node: usize) -> String {
    format!("node{node}")
}

fn blank_drives(count: usize) -> Vec<SimDrive> {
    (0..count).map(|at| SimDrive::new(&format!("drive{at}"), DRIVE_BYTES)).collect()
}

impl Fleet {
    /// None is running yet. A single machine is made as one, and joins etcd when it starts.
    pub async fn new(nodes: usize, drives: usize, group_bits: u8) -> Self {
        let mut fleet =
            Self { etcd: SimEtcd::default(), machines: Vec::new(), running: Vec::new() };
        (0..nodes).for_each(|_| fleet.push(Uuid::nil(), blank_drives(drives)));
        let founder = |Machine { settings, drives, .. }: &Machine| Founder {
            uuid: settings.node.unwrap(),
            name: settings.name.clone(),
            rack: None,
            addresses: settings.peering.as_ref().unwrap().addresses,
            drives: sources(drives),
        };
        let options = CreateOptions { coding: None, group_bits, segment_bytes: SEGMENT_BYTES };
        let cluster = match &fleet.machines[..] {
            [alone] => scree_cluster::create(&sources(&alone.drives), options).await,
            all => create_cluster(&Vec::from_iter(all.iter().map(founder)), options).await,
        };
        fleet.machines.iter_mut().for_each(|machine| machine.cluster = *cluster.as_ref().unwrap());
        fleet
    }

    /// All are running, and healthy.
    pub async fn started(nodes: usize, drives: usize) -> Self {
        let mut fleet = Self::new(nodes, drives, 3).await;
        fleet.start_all().await;
        fleet.wait_until_healthy().await;
        fleet
    }

    fn push(&mut self, cluster: Uuid, drives: Vec<SimDrive>) {
        let node = self.machines.len();
        let peer = SocketAddr::new(host(node), 2);
        let peering = Peering {
            addresses: Addresses { peer, replication: peer },
            secret: "the cluster's secret".into(),
            tls: false,
            etcd: Arc::new(self.etcd.clone()),
        };
        let (uuid, peering) = (Uuid::from_u128(1 + node as u128), Some(peering));
        let own = Settings { node: Some(uuid), name: name(node), peering, ..settings() };
        let settings = match self.machines.first() {
            Some(first) => Settings {
                node: own.node,
                name: own.name,
                peering: own.peering,
                ..first.settings.clone()
            },
            None => Settings { positions_min: 4, ..own },
        };
        self.machines.push(Machine { settings, drives, cluster });
        self.running.push(None);
    }

    /// It joins when it starts.
    pub async fn add_machine(&mut self, drives: usize) -> usize {
        let (cluster, drives) = (self.machines[0].cluster, blank_drives(drives));
        format_drives(cluster, &sources(&drives), SEGMENT_BYTES).await.unwrap();
        self.push(cluster, drives);
        self.machines.len() - 1
    }

    /// A second pool, with the coding of the first.
    #[allow(dead_code, reason = "the front ends' tests use it")]
    pub async fn add_cold_pool(&self) {
        self.wait_until(|status| status.ready).await;
        let (first, admin) = (self.node(0), self.node(0).admin());
        let coding = first.node.status().coding.unwrap().parse().unwrap();
        let create = async move |_| {
            while admin.create_pool("cold", coding, None, None).await.is_err() {
                sleep(Duration::from_millis(100)).await;
            }
        };
        first.with_client(create).await;
        self.wait_until(|status| status.ready && status.pools.len() == 2).await;
    }

    pub fn node(&self, node: usize) -> &Running {
        self.running[node].as_ref().expect("it is running")
    }

    pub async fn start(&mut self, node: usize) {
        self.running[node] = Some(self.machines[node].start().await);
    }

    pub async fn start_all(&mut self) {
        for node in 0..self.machines.len() {
            self.start(node).await;
        }
    }

    pub fn kill(&mut self, node: usize) {
        self.running[node].take().into_iter().for_each(|running| running.process.kill());
    }

    pub fn cut_power(&mut self, node: usize) {
        self.kill(node);
        self.machines[node].drives.iter().for_each(SimDrive::power_cut);
    }

    /// Every node's, and etcd's.
    pub fn hosts(&self) -> Vec<IpAddr> {
        (0..self.machines.len()).map(host).chain([etcd::HOST]).collect()
    }

    /// Sets the links from and to one host.
    pub fn set_links(&self, of: IpAddr, link: Link) {
        for other in self.hosts().into_iter().filter(|other| *other != of) {
            set_link(of, other, link);
            set_link(other, of, link);
        }
    }

    pub fn mend_links(&self) {
        self.hosts().into_iter().for_each(|host| self.set_links(host, Link::default()));
    }

    /// Until it holds on every running node at once.
    pub async fn wait_until(&self, holds: impl Fn(&Status) -> bool) {
        let began = now();
        let statuses = || self.running.iter().flatten().map(|running| running.node.status());
        while let Some(status) = statuses().find(|status| !holds(status)) {
            assert!(now() - began < Duration::from_secs(300), "stuck at {status:#?}");
            sleep(Duration::from_millis(20) + (now() - began) / 16).await;
        }
    }

    pub async fn wait_until_healthy(&self) {
        self.wait_until(|status| status.health == Health::Ok && status.work.is_empty()).await;
    }
}
