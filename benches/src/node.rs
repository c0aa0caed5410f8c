//! A `scree` process on drive files of its own.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::s3::{Client, Credentials};
use crate::status::Status;
use crate::{Setup, waiting};

/// A load that is paused keeps its connections.
const SETTINGS: &str = "rebuild_after: 500ms\nidle_timeout: 1h\n";
/// Drives post their figures four times a second.
const STATUS_LAG: Duration = Duration::from_millis(600);
const TOKEN: &str = "SCREE_ADMIN_TOKEN";
const ADMIN_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Node {
    process: Child,
    binary: PathBuf,
    home: TempDir,
    admin: SocketAddr,
}

impl Node {
    /// A healthy node, and a client for its one empty bucket.
    pub fn start(setup: &Setup, drives: usize, drive_bytes: u64) -> Result<(Self, Client)> {
        let (home, port) = (setup.scratch()?, free_ports()?);
        let process = Command::new(&setup.scree)
            .args(["dev", "--port", &port.to_string(), "--drives", &drives.to_string()])
            .args(["--drive-size", &format!("{drive_bytes}B"), "--dir"])
            .arg(home.path().join("data"))
            .stdout(Stdio::null())
            .stderr(File::create(home.path().join("log"))?)
            .spawn()
            .with_context(|| format!("cannot run {}: see --scree", setup.scree.display()))?;
        let address = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let mut node =
            Self { process, binary: setup.scree.clone(), home, admin: address(port + 1) };
        node.wait_until_ready()?;
        kill_process(Pid::from_child(&node.process), Signal::TERM)?;
        node.process.wait()?;
        let mut config = File::options().append(true).open(node.path("node0/scree.yaml"))?;
        config.write_all(SETTINGS.as_bytes())?;
        node.restart()?;
        node.wait_for_rest()?;
        let credentials = Credentials {
            access_key: node.variable("AWS_ACCESS_KEY_ID")?,
            secret_key: node.variable("AWS_SECRET_ACCESS_KEY")?,
            session_token: None,
            region: node.variable("AWS_REGION")?,
        };
        Ok((node, Client::create_bucket(address(port), credentials, setup.threads.get())?))
    }

    fn path(&self, name: &str) -> PathBuf {
        self.home.path().join("data").join(name)
    }

    pub fn drive(&self, index: usize) -> PathBuf {
        self.path(&format!("node0/drive{index}"))
    }

    fn variable(&self, name: &str) -> Result<String> {
        let (text, start) = (fs::read_to_string(self.path("env"))?, format!("export {name}="));
        let value = text.lines().find_map(|line| line.strip_prefix(&start));
        Ok(value.with_context(|| format!("`env` lacks {name}"))?.trim_matches('\'').into())
    }

    /// Sends SIGKILL.
    pub fn kill(&mut self) -> Result<()> {
        self.process.kill()?;
        self.process.wait()?;
        Ok(())
    }

    /// Returns when `/readyz` gives 200.
    pub fn restart(&mut self) -> Result<()> {
        self.process = Command::new(&self.binary)
            .args(["serve", "--config"])
            .arg(self.path("node0/scree.yaml"))
            .stderr(File::options().append(true).open(self.home.path().join("log"))?)
            .spawn()?;
        self.wait_until_ready()
    }

    fn wait_until_ready(&mut self) -> Result<()> {
        waiting::until("the node to be ready", || {
            if let Some(status) = self.process.try_wait()? {
                bail!("the node ended with {status}:\n{}", self.log());
            }
            // It writes its id once it has the ports, so no other server is ever asked.
            let pid = fs::read_to_string(self.path("node0/pid")).unwrap_or_default();
            Ok(pid.trim().parse() == Ok(self.process.id()) && self.get("/readyz").is_ok())
        })
    }

    pub fn wait_for_rest(&self) -> Result<()> {
        waiting::until("full health and no work", || Ok(self.status()?.is_at_rest()))
    }

    /// Runs one of the operator's commands.
    pub fn command(&self, args: &[&str]) -> Result<()> {
        let output = Command::new(&self.binary)
            .args(args)
            .env("SCREE_ADMIN_URL", format!("http://{}", self.admin))
            .env(TOKEN, self.variable(TOKEN)?)
            .output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "scree {}: {complaint}", args.join(" "));
        Ok(())
    }

    pub fn status(&self) -> Result<Status> {
        let body = self.get("/status").with_context(|| format!("no status:\n{}", self.log()))?;
        Ok(serde_json::from_str(&body)?)
    }

    /// A status whose drive figures include everything before this call.
    pub fn settled_status(&self) -> Result<Status> {
        std::thread::sleep(STATUS_LAG);
        self.status()
    }

    pub fn resident_bytes(&self) -> Result<u64> {
        let text = fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let field = text.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"));
        Ok(field.context("the node has ended")?.trim().parse::<u64>()? << 10)
    }

    fn get(&self, route: &str) -> Result<String> {
        let (mut stream, mut answer) = (TcpStream::connect(self.admin)?, String::new());
        stream.set_read_timeout(Some(ADMIN_TIMEOUT))?;
        let headers =
            format!("host: {}\r\nauthorization: Bearer {}", self.admin, self.variable(TOKEN)?);
        stream.write_all(format!("GET {route} HTTP/1.1\r\n{headers}\r\n\r\n").as_bytes())?;
        stream.read_to_string(&mut answer)?;
        match answer.split_once("\r\n\r\n") {
            Some((head, body)) if head.starts_with("HTTP/1.1 200") => Ok(body.into()),
            _ => bail!("{route} answered {answer}"),
        }
    }

    fn log(&self) -> String {
        fs::read_to_string(self.home.path().join("log")).unwrap_or_default()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if self.process.try_wait().is_ok_and(|ended| ended.is_some_and(|how| !how.success())) {
            eprintln!("the node's log:\n{}", self.log());
        }
        let _ = self.kill();
    }
}

/// The first of two in a row, below the range that outgoing connections take theirs from.
fn free_ports() -> Result<u16> {
    let is_free = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
    let mut candidates = (0..100).map(|_| fastrand::u16(20_000..30_000));
    candidates.find(|&port| is_free(port) && is_free(port + 1)).context("no free ports")
}
