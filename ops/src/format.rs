//! Making a new cluster out of blank drives.

use std::path::PathBuf;
use std::sync::{Arc, mpsc};

use anyhow::{Context, Result};
use scree_cluster::CreateOptions;
use scree_codec::Coding;
use scree_io::DriveSource;
use scree_io::real::{CoreOptions, Cores, DrivePath, cpus};
use uuid::Uuid;

const POOL_BYTES: usize = 2 << 20;

pub fn sources(drives: &[PathBuf]) -> Vec<Arc<dyn DriveSource>> {
    drives.iter().map(|path| Arc::new(DrivePath::new(path)) as _).collect()
}

/// Writes to no drive unless all are blank. Without a coding, the number of drives decides.
pub fn create_cluster(drives: &[PathBuf], coding: Option<Coding>) -> Result<Uuid> {
    let drives = sources(drives);
    let (report, outcome) = mpsc::channel();
    let options =
        CoreOptions { cpus: cpus().into_iter().take(1).collect(), pool_bytes: POOL_BYTES };
    Cores::start(options, move |_| {
        let (drives, report) = (drives.clone(), report.clone());
        async move {
            let options = CreateOptions { coding, ..CreateOptions::default() };
            let _ = report.send(scree_cluster::create(&drives, options).await);
        }
    })?
    .join();
    Ok(outcome.recv().context("formatting ended without a result")??)
}
