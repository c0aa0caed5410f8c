//! Formatting blank drives, as a new cluster or for one that exists.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, mpsc};

use anyhow::{Context, Result};
use scree_cluster::{Contents, CreateError, CreateOptions, Founder};
use scree_codec::Coding;
use scree_io::DriveSource;
use scree_io::real::{CoreOptions, Cores, DrivePath, cpus};
use uuid::Uuid;

const POOL_BYTES: usize = 2 << 20;

pub fn sources(drives: &[PathBuf]) -> Vec<Arc<dyn DriveSource>> {
    drives.iter().map(|path| Arc::new(DrivePath::new(path)) as _).collect()
}

pub fn survey(drives: &[PathBuf]) -> Result<Vec<Contents>> {
    let drives = sources(drives);
    on_a_core(async move || scree_cluster::survey(&drives).await)
}

pub fn erase(drives: &[PathBuf]) -> Result<()> {
    let drives = sources(drives);
    on_a_core(async move || scree_cluster::erase(&drives).await)
}

/// Writes to no drive unless all are blank. Without a coding, the number of drives decides.
pub fn create_cluster(drives: &[PathBuf], coding: Option<Coding>) -> Result<Uuid> {
    let (drives, options) = (sources(drives), CreateOptions { coding, ..CreateOptions::default() });
    on_a_core(async move || scree_cluster::create(&drives, options).await)
}

/// The same for several nodes at once.
pub fn found_cluster(founders: Vec<Founder>) -> Result<Uuid> {
    on_a_core(async move || {
        scree_cluster::create_cluster(&founders, CreateOptions::default()).await
    })
}

/// The same for a node that is to join `cluster`.
pub fn prepare_drives(cluster: Uuid, drives: &[PathBuf]) -> Result<()> {
    let drives = sources(drives);
    on_a_core(async move || scree_cluster::format_drives(cluster, &drives, None).await)
}

pub fn on_a_core<T: Send + 'static>(
    work: impl AsyncFnOnce() -> Result<T, CreateError> + Send + 'static,
) -> Result<T> {
    let (report, outcome) = mpsc::channel();
    let job = Arc::new(Mutex::new(Some((work, report))));
    let cpus = cpus().into_iter().take(1).collect();
    let options = CoreOptions { cpus, pool_bytes: POOL_BYTES, polling: Default::default() };
    Cores::start(options, move |_| {
        let job = job.lock().ok().and_then(|mut job| job.take());
        async move {
            if let Some((work, report)) = job {
                let _ = report.send(work().await);
            }
        }
    })?
    .join();
    Ok(outcome.recv().context("formatting ended without a result")??)
}
