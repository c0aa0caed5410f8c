//! A cluster that keeps one file system, and the machines that mount it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use scree_cluster::{Health, Native, Settings};
use scree_fs::{
    File, FileId, FileSystem, INSPECTOR, Keeper, Keys, Mount, Options, Result, Retention, Signing,
    Tally, Tuning, namespace_of,
};
use scree_io::sim::{Process, below};
use scree_io::{sleep, timeout};
use scree_net::token::{Claims, Issuer, Right};
use scree_net::{Holder, SecretKey};
use scree_records::{Client, Deferred, Listing, PoolId, Remote};
use tokio::sync::oneshot;

use crate::fleet::{Fleet, host};

const MASTER_KEY: &str = "the master key";
const NAME: &str = "home";
/// It holds only the files' chunks, so any that is left shows.
pub const COLD: PoolId = PoolId(1);
pub const KEEP_NOTHING: Retention = Retention { versions: 0, age: Duration::ZERO };
pub const KEEP_ALL: Retention = Retention { versions: 1000, age: Duration::from_secs(86_400) };

pub struct Site {
    pub fleet: Fleet,
    pub tuning: Tuning,
    holder: Holder,
}

/// A process with a mount.
pub struct Machine {
    pub process: Process,
    pub host: IpAddr,
    pub mount: Mount,
}

/// Small enough for a few kilobytes and a few names to reach every limit.
pub fn tuning() -> Tuning {
    Tuning {
        shards: 1 + below(5) as u16,
        span_bytes: 4096,
        page_entries_max: 1 + below(4) as usize,
        redo_bytes_max: 300,
        run_bytes: [2000, 6000][below(2) as usize],
        leaf_extents_max: 16,
        leaf_runs_max: 4,
        small_runs_max: 2,
        changes_max: [5, 100][below(2) as usize],
        patience: Duration::from_millis([2, 50][below(2) as usize]),
        heartbeat: Duration::from_millis(700),
        silence: Duration::from_secs(2),
        patrol: Duration::from_millis(if below(8) == 0 { 60 } else { 800 }),
        block_bytes: 1024,
        offline_after: Duration::from_secs(1),
        segment_bytes: 16 << 10,
        replayed_max: [1, 4, 1024][below(3) as usize],
        is_heedless: false,
    }
}

pub fn owner() -> SecretKey {
    SecretKey::from_seed([2; 32])
}

/// Signatures take time, and so most seeds do without.
pub fn any_signing() -> Signing {
    *[Signing::Signed, Signing::Encrypted].get(below(12) as usize).unwrap_or(&Signing::None)
}

pub async fn pause(micros_max: u64) {
    sleep(Duration::from_micros(below(micros_max))).await;
}

/// A simulation that hangs fails, and so names its seed.
pub async fn in_time<T>(simulation: impl Future<Output = T>) -> T {
    timeout(Duration::from_secs(3600), simulation).await.expect("the simulation hangs")
}

pub async fn bytes_of(file: &Rc<File>) -> Result<Vec<u8>> {
    Ok(file.read(0..u64::MAX).await?.concat())
}

fn address(node: usize) -> SocketAddr {
    SocketAddr::new(host(node), 2)
}

fn holder(fleet: &Fleet, rights: Vec<Right>) -> Holder {
    let key = SecretKey::from_seed([1; 32]);
    let claims = Claims {
        id: 1,
        generation: 0,
        holder: key.public(),
        namespace: namespace_of(NAME).unwrap(),
        pool: None,
        rights,
        expires: u32::MAX.into(),
    };
    Holder::new(&Issuer::derive(MASTER_KEY, fleet.machines[0].cluster).issue(claims), key).unwrap()
}

impl Site {
    pub async fn start(
        nodes: usize,
        drives: usize,
        tuning: Tuning,
        retention: Retention,
        adjust: impl Fn(&mut Settings),
    ) -> Self {
        Self::start_signed((nodes, drives), tuning, retention, any_signing(), |_, it| adjust(it))
            .await
    }

    pub async fn start_signed(
        (nodes, drives): (usize, usize),
        tuning: Tuning,
        retention: Retention,
        signing: Signing,
        adjust: impl Fn(usize, &mut Settings),
    ) -> Self {
        crate::common::trace();
        let fleet = Fleet::new(nodes, drives, 1).await;
        let holder = holder(&fleet, vec![Right::Read, Right::Write]);
        let mut site = Self { fleet, tuning, holder };
        for node in 0..nodes {
            let settings = &mut site.fleet.machines[node].settings;
            settings.native = Some(Native {
                address: address(node),
                master_keys: vec![MASTER_KEY.into()],
                tls: false,
            });
            settings.inspector = Some(INSPECTOR);
            adjust(node, settings);
            site.start_node(node).await;
        }
        site.fleet.add_cold_pool().await;
        site.system().await.create(COLD, retention, (0, 0), signing).await.unwrap();
        site
    }

    pub async fn start_node(&mut self, node: usize) {
        self.fleet.start(node).await;
        let keeper = Keeper::new(&self.fleet.node(node).client(), self.tuning);
        self.fleet.node(node).process.spawn(async move { match keeper.run().await {} });
    }

    /// For the clients that are made from now on.
    pub fn set_rights(&mut self, rights: Vec<Right>) {
        self.holder = holder(&self.fleet, rights);
    }

    /// With connections of its own. It waits for the cluster, however long that takes.
    pub fn client(&self) -> impl FnOnce() -> Client + use<> {
        let (nodes, holder) =
            (Vec::from_iter((0..self.fleet.machines.len()).map(address)), self.holder.clone());
        move || {
            let transport = Rc::new(Deferred::default());
            let connect =
                async move || Remote::connect(nodes.clone(), holder.clone()).await.or(Err(None));
            scree_io::spawn(transport.clone().connect(connect));
            Client::new(transport, 0).patient()
        }
    }

    /// With the owner's key.
    pub fn system(&self) -> impl Future<Output = FileSystem> + use<> {
        self.system_for(Keys { identity: Some(owner()), owner: None }, self.tuning)
    }

    pub fn system_for(
        &self,
        keys: Keys,
        tuning: Tuning,
    ) -> impl Future<Output = FileSystem> + use<> {
        let client = self.client();
        async move { FileSystem::named(client(), NAME, tuning).unwrap().with_keys(keys) }
    }

    /// As an operator does it.
    pub async fn delete(&self) {
        let tuning = self.tuning;
        let delete = async move |client: Client| {
            FileSystem::named(client.patient(), NAME, tuning)?.delete().await
        };
        self.fleet.node(0).with_client(delete).await.unwrap();
    }

    pub async fn machine(&self, number: usize, options: Options) -> Machine {
        let (system, host, (done, mounted)) =
            (self.system(), Ipv4Addr::new(10, 0, 2, 1 + number as u8).into(), oneshot::channel());
        let process = Process::start_on(host, async move {
            let system = system.await;
            loop {
                match Mount::new(&system, options.clone()).await {
                    Err(scree_fs::Error::Records(_)) => {}
                    mount => return drop(done.send(mount)),
                }
            }
        });
        Machine { mount: mounted.await.unwrap().unwrap(), process, host }
    }

    /// Beside it there may be the head, the cell for moves, and one for each of three journals.
    /// Only `rmdir` joins pages, so a root that has split keeps its own.
    pub async fn wait_until_only_the_root_is_left(&self) -> std::result::Result<(), String> {
        let root = async |client: Client| {
            let cells = Listing::of_locators(&client.patient(), 153, "").all().await.unwrap();
            cells.iter().filter(|it| it.suffix.starts_with(&FileId::ROOT.0.to_be_bytes())).count()
        };
        let root = self.fleet.node(0).with_client(root).await;
        self.wait_until_empty_but_for(root + 5 + 2 * usize::from(self.tuning.shards)).await?;
        let (system, mut turns) = (self.system().await, 0..20);
        while let tally = system.info().await.unwrap().tally
            && tally != (Tally { files: 1, ..Tally::default() })
        {
            turns.next().ok_or(format!("{tally:?} is left"))?;
            sleep(Duration::from_secs(1)).await;
        }
        Ok(())
    }

    /// Until the file system has no more than this many records, and no chunk.
    pub async fn wait_until_empty_but_for(
        &self,
        records: usize,
    ) -> std::result::Result<(), String> {
        let kinds = async |client: Client| {
            let mut kinds = Vec::new();
            for kind in [128].into_iter().chain(150..170) {
                kinds.extend(
                    Listing::of_locators(&client, kind, "").all().await.ok()?.iter().map(|_| kind),
                );
            }
            Some(kinds)
        };
        let mut turns = 0..40;
        while let found = self.fleet.node(0).with_client(kinds).await
            && found.as_ref().is_none_or(|kinds| kinds.len() > records)
        {
            turns
                .next()
                .ok_or(format!("records of these kinds are left, and not {records}: {found:?}"))?;
            sleep(Duration::from_secs(1)).await;
        }
        self.fleet
            .wait_until(|status| status.health == Health::Ok && status.pools[1].used_bytes == 0)
            .await;
        Ok(())
    }
}

impl Machine {
    /// `None` if the process is killed first.
    pub fn run<T: 'static, W: AsyncFnOnce(Mount) -> T + 'static>(
        &self,
        work: W,
    ) -> impl Future<Output = Option<T>> + use<T, W> {
        let (mount, (done, outcome)) = (self.mount.clone(), oneshot::channel());
        self.process.spawn(async move { drop(done.send(work(mount).await)) });
        async { outcome.await.ok() }
    }
}
