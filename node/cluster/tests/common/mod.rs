//! A machine of simulated drives, running the real node.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use scree_client::{ChunkRun, Client, Error};
use scree_cluster::{CreateOptions, Node, Status, create};
use scree_io::sim::{Process, SimDrive, below};
use scree_io::{DriveSource, now, sleep};
use tokio::sync::oneshot;
use uuid::Uuid;

pub struct Machine {
    pub drives: Vec<SimDrive>,
    cluster: Uuid,
}

pub struct Running {
    pub node: Node,
    pub process: Process,
    /// One for each core.
    clients: Rc<RefCell<Vec<Client>>>,
}

fn sources(drives: &[SimDrive]) -> Vec<Arc<dyn DriveSource>> {
    drives.iter().map(|drive| Arc::new(drive.clone()) as _).collect()
}

impl Machine {
    pub async fn new(drives: usize, drive_bytes: usize, group_bits: u8) -> Self {
        let drives: Vec<_> =
            (0..drives).map(|n| SimDrive::new(&format!("drive{n}"), drive_bytes)).collect();
        let options = CreateOptions { coding: None, group_bits, segment_bytes: Some(256 << 10) };
        Self { cluster: create(&sources(&drives), options).await.unwrap(), drives }
    }

    /// Starts on any number of cores, with the drives in any order.
    pub async fn start(&self) -> Running {
        let mut drives = sources(&self.drives);
        drives.rotate_left(below(self.drives.len() as u64) as usize);
        let cores = 1 + below(3) as usize;
        let node = Node::new(self.cluster, drives, cores);
        let (clients, (started, wait)) = (Rc::new(RefCell::new(Vec::new())), oneshot::channel());
        let (handle, list) = (node.clone(), clients.clone());
        let process = Process::start(async move {
            let cores: Vec<_> = (0..cores).map(|index| handle.start_core(index)).collect();
            list.replace(cores.iter().map(|core| Client::new(core.transport(), 0)).collect());
            started.send(()).unwrap();
            sleep(Duration::MAX).await;
        });
        wait.await.unwrap();
        Running { node, process, clients }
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

    pub async fn wait_until(&self, holds: impl Fn(&Status) -> bool) {
        let began = now();
        while !holds(&self.node.status()) {
            assert!(now() - began < Duration::from_secs(30), "stuck at {:#?}", self.node.status());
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

pub async fn write_chunk(client: &Client, owner: &Bytes, data: &[u8]) -> Result<ChunkRun, Error> {
    let mut writer = client.write_chunks(owner.clone());
    let mut buffer = writer.buffer(data.len()).await?;
    buffer.copy_from_slice(data);
    writer.push(buffer);
    writer.finish().await
}

pub async fn read_chunks(
    client: &Client,
    runs: Vec<ChunkRun>,
    range: std::ops::Range<u64>,
) -> Result<Vec<u8>, Error> {
    let (mut reader, mut data) = (client.read_chunks(runs, range), Vec::new());
    while let Some(pieces) = reader.next().await? {
        pieces.iter().for_each(|piece| data.extend_from_slice(piece));
    }
    Ok(data)
}
