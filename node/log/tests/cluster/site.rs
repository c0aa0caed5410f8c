//! A cluster that takes native clients and keeps logs.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, UNIX_EPOCH};

use scree_cluster::{Health, Native, Settings, Status};
use scree_io::{sleep, wall_clock};
use scree_log::{Keeper, Logs};
use scree_net::token::{Claims, Issuer, Right};
use scree_net::{Holder, SecretKey};
use scree_records::{Client, ListQuery, Namespace, PoolId, Remote, Scope, namespace};

use crate::fleet::{Fleet, host};

pub const MASTER_KEY: &str = "the master key";
pub const NAMESPACE: &str = "shop";
/// It holds only the logs' chunks, so any that is left shows.
pub const COLD: PoolId = PoolId(1);
const KEEPER: Keeper =
    Keeper { seal_records_min: 6, seal_bytes_min: 20_000, idle: Duration::from_secs(1) };

pub struct Site {
    pub fleet: Fleet,
    keeper: Keeper,
}

pub fn address(node: usize) -> SocketAddr {
    SocketAddr::new(host(node), 2)
}

pub fn key(number: u8) -> SecretKey {
    SecretKey::from_seed([number; 32])
}

/// For key 1, for a day.
pub fn claims(id: u64) -> Claims {
    Claims {
        id,
        generation: 0,
        holder: key(1).public(),
        namespace: NAMESPACE.into(),
        pool: Some("cold".into()),
        rights: vec![Right::Read, Right::Write],
        expires: wall_clock().duration_since(UNIX_EPOCH).unwrap().as_secs() + 86_400,
    }
}

pub fn logs_of(client: Client) -> Logs {
    Logs::new(client, Namespace::new(NAMESPACE).unwrap())
}

/// Waits for the cluster, however long it takes.
pub async fn connect(nodes: usize, holder: &Holder) -> Client {
    loop {
        match Remote::connect((0..nodes).map(address).collect(), holder.clone()).await {
            Ok(remote) => return Client::new(Rc::new(remote), 0),
            Err(_) => sleep(Duration::from_millis(200)).await,
        }
    }
}

impl Site {
    pub async fn start(nodes: usize, drives: usize, adjust: impl Fn(&mut Settings)) -> Self {
        Self::start_with(nodes, drives, KEEPER, adjust).await
    }

    pub async fn start_with(
        nodes: usize,
        drives: usize,
        keeper: Keeper,
        adjust: impl Fn(&mut Settings),
    ) -> Self {
        crate::common::trace();
        let mut site = Self { fleet: Fleet::new(nodes, drives, 1).await, keeper };
        for node in 0..nodes {
            let settings = &mut site.fleet.machines[node].settings;
            let master_keys = vec![MASTER_KEY.into()];
            settings.native = Some(Native { address: address(node), master_keys, tls: false });
            adjust(settings);
            site.start_node(node).await;
        }
        site.fleet.add_cold_pool().await;
        site
    }

    /// Groups move to it and are split, and chunks move to drives that no client knows yet.
    pub async fn add_node(&mut self) {
        let node = self.fleet.add_machine(2).await;
        self.fleet.machines[node].settings.native.as_mut().unwrap().address = address(node);
        self.start_node(node).await;
    }

    pub async fn start_node(&mut self, node: usize) {
        self.fleet.start(node).await;
        let (running, client) = (self.fleet.node(node), self.fleet.node(node).client());
        let keeper = self.keeper;
        running.process.spawn(async move { match keeper.run(client).await {} });
    }

    pub fn token(&self, claims: Claims) -> String {
        Issuer::derive(MASTER_KEY, self.fleet.machines[0].cluster).issue(claims)
    }

    pub fn holder(&self, claims: Claims) -> Holder {
        Holder::new(&self.token(claims), key(1)).unwrap()
    }

    pub async fn client(&self, claims: Claims) -> Client {
        connect(self.fleet.machines.len(), &self.holder(claims)).await
    }

    /// Until the namespaces have just this many records, and the drives hold nothing else.
    pub async fn wait_until_empty_but_for(&self, records: usize) {
        let count = async |client: Client| {
            let mut count = 0;
            for family in namespace::FIRST_FAMILY..namespace::FIRST_FAMILY + 5 {
                let scope = Scope::Prefix { prefix: "".into(), delimiter: "".into() };
                let query = ListQuery { family, scope, after: None, limit: 1000 };
                count += client.list(query).await.ok()?.items.len();
            }
            Some(count)
        };
        let mut turns = 0..120;
        while let found = self.fleet.node(0).with_client(count).await
            && found != Some(records)
        {
            assert!(turns.next().is_some(), "{found:?} records are left");
            sleep(Duration::from_millis(500)).await;
        }
        let is_empty = |status: &Status| {
            let (drives, groups) = (status.drives.len(), status.groups.total);
            // The map, a state and a fence for each group, and too few tombstones for a round.
            let slack = drives * (4 + groups + 10) + (groups + records) * 3;
            let keys: u64 = status.drives.iter().map(|drive| drive.keys).sum();
            status.health == Health::Ok && status.pools[1].used_bytes == 0 && keys <= slack as u64
        };
        self.fleet.wait_until(is_empty).await;
    }
}
