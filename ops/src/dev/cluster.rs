//! `scree dev` with several nodes: etcd and a process for each. None is ever restarted.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStderr, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tokio::net::TcpStream;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::{Block, child, cure, url};
use crate::config::Config;
use crate::ports::{self, Ports};
use crate::remote::Remote;
use crate::serve::Milestone;
use crate::{control_runtime, files, say};

const POLL_INTERVAL: Duration = Duration::from_millis(50);

struct Process {
    name: String,
    child: Child,
}

pub fn check_etcd() -> Result<()> {
    let found = Command::new("etcd").arg("--version").stdout(Stdio::null()).status();
    found
        .map(drop)
        .context("several nodes need etcd: install it, as with `apt-get install etcd-server`")
}

pub fn run(
    dir: &Path,
    configs: &[Config],
    reached: impl Fn(Milestone) -> Result<()>,
) -> Result<()> {
    check_etcd()?;
    let lock = File::open(dir)?;
    ensure!(
        lock.try_lock().is_ok(),
        "{} is in use by another `scree dev`: stop it first",
        dir.display()
    );
    let first = Block(configs[0].listen.s3.port());
    configs.iter().try_for_each(|config| Ports::claim(&config.addresses(), cure).map(drop))?;
    first.etcd().into_iter().try_for_each(|address| ports::bind(address, &cure("")).map(drop))?;
    reached(Milestone::Claimed)?;

    let mut processes = Vec::new();
    let runtime = control_runtime()?;
    let outcome = runtime.block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        processes.push(start_etcd(dir, first)?);
        // The nodes would wait for it too, but with a warning each.
        while TcpStream::connect(first.etcd()[0]).await.is_err()
            && processes[0].child.try_wait()?.is_none()
        {
            sleep(POLL_INTERVAL / 5).await;
        }
        for config in configs {
            let mut serve = child::command(std::env::current_exe()?)?;
            let mut child = serve
                .args(["serve", "--config"])
                .arg(&config.path)
                .stderr(Stdio::piped())
                .spawn()?;
            relay(config.name.clone(), child.stderr.take().context("its log has no pipe")?);
            processes.push(Process { name: config.name.clone(), child });
        }
        tokio::select! {
            outcome = attend(dir, configs, &mut processes, reached) => outcome,
            _ = terminate.recv() => Ok(()),
            _ = interrupt.recv() => Ok(()),
        }
    });
    runtime.shutdown_background();
    let (etcd, nodes): (Vec<_>, _) = processes.into_iter().partition(|it| it.name == "etcd");
    [nodes, etcd].into_iter().for_each(stop);
    outcome
}

/// The nodes share one log, so each line says whose it is.
fn relay(name: String, log: ChildStderr) {
    std::thread::spawn(move || {
        for line in BufReader::new(log).split(b'\n').map_while(Result::ok) {
            let _ = std::io::stderr().write_all(&[name.as_bytes(), b" ", &line, b"\n"].concat());
        }
    });
}

fn start_etcd(dir: &Path, first: Block) -> Result<Process> {
    let [clients, peers] = first.etcd().map(url);
    let log = File::create(dir.join("etcd.log")).context("cannot write etcd.log")?;
    let mut etcd = child::command("etcd")?;
    // It refuses to start if a variable says what a flag does.
    for (name, _) in
        std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"ETCD_"))
    {
        etcd.env_remove(name);
    }
    etcd.arg("--data-dir").arg(dir.join("etcd")).args([
        format!("--listen-client-urls={clients}"),
        format!("--advertise-client-urls={clients}"),
        format!("--listen-peer-urls={peers}"),
        format!("--initial-advertise-peer-urls={peers}"),
        format!("--initial-cluster=default={peers}"),
    ]);
    // A single member has no one to wait for in an election.
    etcd.args([
        "--auto-compaction-retention=5m",
        "--heartbeat-interval=20",
        "--election-timeout=100",
    ]);
    let child = etcd.stdout(log.try_clone()?).stderr(log).spawn()?;
    files::replace(&dir.join("etcd.pid"), &format!("{}\n", child.id()), files::PUBLIC)?;
    Ok(Process { name: "etcd".into(), child })
}

/// Takes one that has ended out of the list, and says how it did.
fn reap(processes: &mut Vec<Process>) -> Option<String> {
    let (at, status) = processes
        .iter_mut()
        .enumerate()
        .find_map(|(at, it)| Some((at, it.child.try_wait().ok()??)))?;
    Some(format!("{} has ended ({status})", processes.remove(at).name))
}

async fn attend(
    dir: &Path,
    configs: &[Config],
    processes: &mut Vec<Process>,
    reached: impl Fn(Milestone) -> Result<()>,
) -> Result<()> {
    let (mut admins, mut is_ready) =
        (configs.iter().map(|config| url(config.listen.admin)).cycle(), false);
    loop {
        if let Some(ending) = reap(processes) {
            if ending.starts_with("etcd") && !is_ready {
                bail!("{ending}: see {}", dir.join("etcd.log").display());
            }
            ensure!(processes.len() > 1 || is_ready, "no node could start");
            say(format_args!("{ending}, and is not restarted."));
        }
        if !is_ready
            && let Some(node) = admins.next().map(|url| Remote::at(url, &configs[0].admin_token))
        {
            is_ready =
                spawn_blocking(move || node.status()).await?.is_ok_and(|status| status.ready);
            is_ready.then(|| reached(Milestone::Ready)).transpose()?;
        }
        sleep(POLL_INTERVAL).await;
    }
}

fn stop(processes: Vec<Process>) {
    // A paused process has to run to stop.
    for signal in [Signal::TERM, Signal::CONT] {
        processes.iter().for_each(|it| _ = kill_process(Pid::from_child(&it.child), signal));
    }
    processes.into_iter().for_each(|mut it| _ = it.child.wait());
}
