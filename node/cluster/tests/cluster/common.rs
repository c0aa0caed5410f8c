//! A machine of simulated drives, running the real node.

use std::cell::RefCell;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use scree_cluster::{Admin, CreateOptions, Node, Settings, Status, create};
use scree_io::sim::{self, Process, SimDrive, below};
use scree_io::{DriveSource, now, sleep, wall_clock};
use scree_records::{Batch, Change, ChunkRun, Client, Error, Hold, Name, PoolId, Record};
use scree_store::Tuning;
use tokio::sync::oneshot;
use tracing_subscriber::fmt::format::Writer;
use uuid::Uuid;

pub const SEGMENT_BYTES: Option<u32> = Some(256 << 10);

pub struct Machine {
    pub settings: Settings,
    pub drives: Vec<SimDrive>,
    pub cluster: Uuid,
}

pub struct Running {
    pub node: Node,
    pub process: Process,
    admin: Admin,
    /// One for each core.
    clients: Rc<RefCell<Vec<Client>>>,
}

pub fn sources(drives: &[SimDrive]) -> Vec<Arc<dyn DriveSource>> {
    drives.iter().map(|drive| Arc::new(drive.clone()) as _).collect()
}

pub fn settings() -> Settings {
    let store = Tuning { checkpoint_changes_min: 40, tombstones_min: 10, ..Tuning::default() };
    Settings { segment_bytes: SEGMENT_BYTES, store, ..Settings::default() }
}

impl Machine {
    pub async fn new(drives: usize, drive_bytes: usize, group_bits: u8) -> Self {
        let drives: Vec<_> =
            (0..drives).map(|n| SimDrive::new(&format!("drive{n}"), drive_bytes)).collect();
        let options = CreateOptions { coding: None, group_bits, segment_bytes: SEGMENT_BYTES };
        Self {
            settings: settings(),
            cluster: create(&sources(&drives), options).await.unwrap(),
            drives,
        }
    }

    /// Starts on any number of cores, with the drives in any order.
    pub async fn start(&self) -> Running {
        let mut drives = sources(&self.drives);
        drives.rotate_left(below(self.drives.len() as u64) as usize);
        let cores = 1 + below(3) as usize;
        let node = Node::new(self.cluster, drives, cores, self.settings.clone());
        let (clients, (started, wait)) = (Rc::new(RefCell::new(Vec::new())), oneshot::channel());
        let (handle, list) = (node.clone(), clients.clone());
        let host = self.settings.peering.as_ref().map(|peering| peering.addresses.peer.ip());
        let process = Process::start_on(host.unwrap_or(Ipv4Addr::LOCALHOST.into()), async move {
            let cores: Vec<_> = (0..cores).map(|index| handle.start_core(index)).collect();
            list.replace(cores.iter().map(|core| Client::new(core.transport(), 0)).collect());
            drop(started.send(cores[0].admin()));
            sleep(Duration::MAX).await;
        });
        Running { admin: wait.await.unwrap(), node, process, clients }
    }
}

impl Running {
    pub fn client(&self) -> Client {
        let clients = self.clients.borrow();
        clients[below(clients.len() as u64) as usize].clone()
    }

    /// Runs `work` as part of the node's process.
    pub async fn with_client<T: 'static>(
        &self,
        work: impl AsyncFnOnce(Client) -> T + 'static,
    ) -> T {
        let (client, (done, outcome)) = (self.client(), oneshot::channel());
        self.process.spawn(async move { drop(done.send(work(client).await)) });
        outcome.await.unwrap()
    }

    pub fn admin(&self) -> Admin {
        self.admin.clone()
    }

    pub async fn scrub(&self) {
        self.wait_until(|status| status.ready).await;
        let (admin, began) = (self.admin(), now());
        let ask = async move |_| loop {
            match admin.scrub().await {
                Ok(wish) => break wish,
                Err(error) => assert!(now() - began < Duration::from_secs(10), "{error}"),
            }
        };
        let wish = self.with_client(ask).await;
        self.wait_until(|status| status.scrubs_finished >= wish).await;
    }

    pub async fn wait_until(&self, holds: impl Fn(&Status) -> bool) {
        let began = now();
        while !holds(&self.node.status()) {
            assert!(now() - began < Duration::from_secs(300), "stuck at {:?}", self.node.status());
            sleep(Duration::from_millis(1) + (now() - began) / 4).await;
        }
    }
}

pub fn content(seed: u64, len: usize) -> Vec<u8> {
    let word = |n: u64| (seed << 32 | n).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes();
    let mut bytes = (0..len.div_ceil(8) as u64).map(word).collect::<Vec<_>>().into_flattened();
    bytes.truncate(len);
    bytes
}

pub async fn write_chunk(
    client: &Client,
    owner: &Bytes,
    data: &[u8],
) -> Result<(ChunkRun, Hold), Error> {
    let mut writer = client.write_chunks(owner.clone(), PoolId::DEFAULT);
    let mut buffer = writer.buffer(data.len()).await?;
    buffer.copy_from_slice(data);
    writer.push(buffer);
    writer.finish().await
}

pub async fn read_chunks(
    client: &Client,
    hold: Hold,
    runs: Vec<ChunkRun>,
    range: std::ops::Range<u64>,
) -> Result<Vec<u8>, Error> {
    let (mut reader, mut data) = (client.read_chunks(hold, runs, range), Vec::new());
    while let Some(pieces) = reader.next().await? {
        pieces.iter().for_each(|piece| data.extend_from_slice(piece));
    }
    Ok(data)
}

/// Stores `data` as a chunk, under a record that lists it.
pub async fn put_object(client: &Client, locator: &str, data: &[u8]) -> Result<(), Error> {
    let locator = Bytes::copy_from_slice(locator.as_bytes());
    let (run, _hold) = write_chunk(client, &locator, data).await?;
    let put = Change::Put(Name::new(1, ""), Record { chunks: vec![run], ..Record::default() });
    client.commit(Batch { locator, conditions: vec![], changes: vec![put] }).await.map(drop)
}

pub async fn get_object(client: &Client, locator: &str) -> Result<Vec<u8>, Error> {
    let locator = Bytes::copy_from_slice(locator.as_bytes());
    let (_, record, hold) =
        client.get_held(&locator, &Name::new(1, "")).await?.expect("it was stored");
    let len = record.chunks.iter().map(|run| run.len).sum();
    read_chunks(client, hold, record.chunks, 0..len).await
}

/// When one seed is replayed, prints the nodes' logs with the simulated time.
pub fn trace() {
    fn time(out: &mut Writer<'_>) -> std::fmt::Result {
        let millis = wall_clock().duration_since(UNIX_EPOCH).unwrap().as_millis() % 1_000_000;
        write!(out, "{millis:6} {}", sim::host())
    }
    if std::env::var_os("SCREE_SEED").is_some() {
        let log =
            tracing_subscriber::fmt().with_max_level(tracing::Level::DEBUG).with_target(false);
        let _ = log.with_timer(time as fn(&mut Writer<'_>) -> _).with_test_writer().try_init();
    }
}
