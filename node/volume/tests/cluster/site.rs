//! A cluster that keeps volumes, with every size scaled down so that a few blocks fill a page.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use scree_cluster::Settings;
use scree_io::sim::below;
use scree_io::sleep;
use scree_records::{Client, ListQuery, Scope};
use scree_volume::diff::Encoder;
use scree_volume::{BLOCK, Creation, Image, Keeper, Result, Shape, Tuning, Volumes};
use tokio::sync::oneshot;

use crate::fleet::{Fleet, name};

const KEEPER: Keeper =
    Keeper { interval: Duration::from_millis(400), patrol_interval: Duration::from_secs(3) };

/// Leaves of 8 blocks, under three levels, for 2 MiB.
pub fn tuning() -> Tuning {
    Tuning {
        shape: Shape { leaf_bits: 15, fan_bits: 2, top_level: 3 },
        fold_bytes: (2 + below(12)) * BLOCK,
        bulk_bytes_min: 4 * BLOCK,
        push_bytes_min: (1 + below(4)) * BLOCK,
        run_bytes_max: (4 + below(5)) * BLOCK,
        runs_per_page_max: 4,
        cache_bytes_max: [1000, 4000, 1 << 20][below(3) as usize],
        idle: Duration::from_millis(300),
        lease: Duration::from_millis(400),
        knock: Duration::from_secs(1),
    }
}

/// In a pool that holds only the volumes' chunks, so any that is left shows.
pub fn cold() -> Creation {
    Creation { pool: Some("cold".into()), open: false }
}

pub struct Site {
    pub fleet: Fleet,
    pub tuning: Tuning,
}

impl Site {
    pub async fn start(
        nodes: usize,
        drives: usize,
        tuning: Tuning,
        adjust: impl Fn(&mut Settings),
    ) -> Self {
        crate::common::trace();
        let mut site = Self { fleet: Fleet::new(nodes, drives, 1).await, tuning };
        for node in 0..nodes {
            let settings = &mut site.fleet.machines[node].settings;
            settings.peering.take_if(|_| nodes == 1);
            settings.node.take_if(|_| nodes == 1);
            adjust(settings);
            site.start_node(node).await;
        }
        site.fleet.add_cold_pool().await;
        // For the other cores to have that map too.
        sleep(Duration::from_millis(5)).await;
        site
    }

    pub async fn start_node(&mut self, node: usize) {
        self.fleet.start(node).await;
        drop(self.on(node, async |volumes| KEEPER.run(volumes).await));
    }

    /// Starts `work` in the node's process. It gives nothing if that is killed first.
    pub fn on<T: 'static, W: AsyncFnOnce(Volumes) -> T + 'static>(
        &self,
        node: usize,
        work: W,
    ) -> oneshot::Receiver<T> {
        let (running, (done, outcome)) = (self.fleet.node(node), oneshot::channel());
        let volumes = Volumes::new(running.client(), self.tuning, &name(node), Arc::default());
        running.process.spawn(async move { drop(done.send(work(volumes).await)) });
        outcome
    }

    pub fn chunk_bytes(&self) -> u64 {
        self.fleet.node(0).node.status().pools[1].used_bytes
    }

    /// Until the volumes have just this many records, and no chunk.
    pub async fn wait_until_empty_but_for(
        &self,
        records: usize,
    ) -> std::result::Result<(), String> {
        let list = async |client: Client| {
            let mut found = Vec::new();
            for family in [128].into_iter().chain(140..150) {
                let scope = Scope::Prefix { prefix: "".into(), delimiter: "".into() };
                let page = client
                    .list(ListQuery { family, scope, after: None, limit: 1000 })
                    .await
                    .ok()?;
                found.extend(page.items.into_iter().map(|item| (family, item)));
            }
            Some(found)
        };
        for turn in 0.. {
            let found = self.fleet.node(0).with_client(list).await;
            if found.as_ref().is_some_and(|found| found.len() == records) {
                break;
            } else if turn == 200 {
                return Err(format!("records are left: {found:#?}"));
            }
            sleep(Duration::from_millis(500)).await;
        }
        self.fleet
            .wait_until(|status| status.pools.get(1).is_some_and(|pool| pool.used_bytes == 0))
            .await;
        Ok(())
    }
}

pub async fn read_all(image: &Image) -> Result<Vec<u8>> {
    let (data, mut at) = (image.read(0..image.size()).await?.concat(), 0);
    assert_eq!(data.len() as u64, image.size());
    while at < data.len() {
        for stretch in image.stretches(at as u64..image.size(), 1 + below(20) as usize).await? {
            let part = &data[at..at + stretch.len as usize];
            assert!(
                stretch.len > 0 && (!stretch.is_hole || part.iter().all(|byte| *byte == 0)),
                "a hole at {at} has data"
            );
            at += part.len();
        }
    }
    Ok(data)
}

pub async fn export(
    volumes: &Volumes,
    name: &str,
    from: Option<&str>,
    to: Option<&str>,
) -> Result<Bytes> {
    let (mut export, mut encoder, mut out) =
        (volumes.export(name, from, to).await?, Encoder::default(), Vec::new());
    while let Some(frames) = export.next().await? {
        frames.iter().for_each(|frame| encoder.encode(frame, &mut out));
    }
    Ok(out.into())
}

pub async fn import(volumes: &Volumes, name: &str, diff: &[u8], force: bool) -> Result<()> {
    let mut import = volumes.import(name, cold(), force);
    for part in diff.chunks(1 + below(50_000) as usize) {
        if let Err(error) = import.push(part).await {
            import.abandon().await;
            return Err(error);
        }
    }
    import.finish().await.map(drop)
}
