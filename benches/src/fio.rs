//! Fresh drive files, and what fio gets out of them.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use scree_io::real::create_drive_file;
use tempfile::TempDir;

use crate::figures::mib;
use crate::{Setup, waiting};

/// Allocated and never written, as a new node's are: a file system is slower at a first write.
pub struct Files {
    home: TempDir,
    pub paths: Vec<PathBuf>,
}

impl Files {
    pub fn create(setup: &Setup, count: usize, size: u64) -> Result<Self> {
        let home = setup.scratch()?;
        let paths: Vec<_> = (0..count).map(|at| home.path().join(format!("drive{at}"))).collect();
        for path in &paths {
            create_drive_file(path, size).context("cannot create a drive file")?;
        }
        Ok(Self { home, paths })
    }

    /// MiB/s over all files, of a sequential `read` or `write`. The time includes one last flush.
    pub fn fio(&self, direction: &str, bytes_each: u64, depth: usize) -> Result<f64> {
        let mut fio = Command::new("fio");
        fio.current_dir(self.home.path())
            .args(["--output-format=json", "--group_reporting", "--ioengine=io_uring"])
            .args(["--direct=1", "--bs=1M", "--end_fsync=1", "--allow_file_create=0"])
            .args([format!("--rw={direction}"), format!("--size={bytes_each}")])
            .arg(format!("--iodepth={depth}"));
        for at in 0..self.paths.len() {
            fio.args([format!("--name=drive{at}"), format!("--filename=drive{at}")]);
        }
        let output = fio.output().context("cannot run fio: install it")?;
        waiting::check_signals()?;
        ensure!(output.status.success(), "fio failed: {}", String::from_utf8_lossy(&output.stderr));
        let report: serde_json::Value =
            serde_json::from_slice(&output.stdout).context("cannot parse fio's report")?;
        let bandwidth = report["jobs"][0][direction]["bw_bytes"].as_u64();
        bandwidth.map(mib).context("fio reported no bandwidth")
    }
}
