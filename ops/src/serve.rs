//! `scree serve`: wiring a node together, and its life from start to stop.

mod reload;
mod systemd;
mod vitals;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use prometheus::Registry;
use rustix::fs::{Access, access};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustls::ServerConfig;
use scree_cluster::{DriveState, DriveStatus, Native, Node, Peering};
use scree_io::real::{CoreOptions, Cores};
use scree_io::{Class, Flag, Listener, Task};
use scree_log::Keeper;
use scree_records::Client;
use scree_volume::{Exports, nbd};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{info, warn};

use crate::admin::{Admin, Desk, History, Operator};
use crate::audit::AuditLog;
use crate::config::{Config, Peers};
use crate::etcd::Etcd;
use crate::fs::Survey;
use crate::placement::{Placement, cpu_list};
use crate::ports::Ports;
use crate::service::ConfigFile;
use crate::tls::Tls;
use crate::{control_runtime, files, format, logging, memory, polling, say};
pub use reload::Live;
pub use vitals::Vitals;

const POLL_WHILE_STARTING: Duration = Duration::from_millis(5);
/// A hung drive must not keep the process alive. What was acknowledged is durable either way.
const STOP_TIMEOUT: Duration = Duration::from_secs(45);

/// Run a node in the foreground, until SIGTERM or SIGINT; SIGHUP reloads its configuration
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree serve --config scree-data/node0/scree.yaml")]
pub struct Args {
    #[command(flatten)]
    config: ConfigFile,
    /// Validate the configuration and its certificates, and start nothing
    #[arg(long)]
    check: bool,
    /// If etcd has lost the map, do not wait for these nodes; what only they knew is lost
    #[arg(long, value_name = "NODE,...", value_delimiter = ',')]
    restore_without: Vec<String>,
}

pub fn run(args: &Args) -> Result<()> {
    let config = Config {
        restore_without: args.restore_without.clone(),
        ..Config::load(&args.config.path)?
    };
    if args.check {
        control_runtime()?.block_on(check(&config))?;
        for drive in config.drives.iter().filter(|drive| !drive.exists()) {
            warn!("drive {} is missing; the node would run without it", drive.display());
        }
        say(format_args!("{} is valid.", config.path.display()));
        return Ok(());
    }
    let cure = |key: &str| format!("change `{key}` in {}", config.path.display());
    run_node(&config, Ports::claim(&config.addresses(), cure)?, Hangup::Reloads, |_| Ok(()))
}

/// Finds what would stop a start, short of the ports and drives, which a running node has.
pub async fn check(config: &Config) -> Result<()> {
    let name = config.path.display();
    Placement::of(config)?;
    Tls::load(config)?;
    let is_writable = |path: &Path| access(path, Access::WRITE_OK).is_ok();
    let can_create =
        |path: &PathBuf| path.parent().is_some_and(|it| it.is_dir() && is_writable(it));
    let can_append = |path: &PathBuf| match path.exists() {
        true => !path.is_dir() && is_writable(path),
        false => can_create(path),
    };
    for (key, fine) in [
        ("audit_log", config.audit_log.as_ref().is_none_or(can_append)),
        ("pid_file", config.pid_file.as_ref().is_none_or(can_create)),
    ] {
        ensure!(
            fine,
            "{name}: `{key}` must name a file in a directory that exists, and that the node may write"
        );
    }
    peering(config).await.map(drop)
}

/// What SIGHUP does.
#[derive(PartialEq)]
pub enum Hangup {
    Reloads,
    /// As for any command whose terminal closes.
    Ends,
}

pub enum Milestone {
    /// No other process has the ports or drives. `/readyz` fails until the handler has returned.
    Claimed,
    /// The node can serve.
    Ready,
}

/// Runs a node until a signal stops it.
pub fn run_node(
    config: &Config,
    ports: Ports,
    hangup: Hangup,
    reached: impl Fn(Milestone) -> Result<()>,
) -> Result<()> {
    logging::set_level(config.log_level);
    raise_open_file_limit();
    let runtime = control_runtime()?;
    let outcome = runtime.block_on(control(config, ports, hangup, reached));
    runtime.shutdown_background();
    outcome
}

async fn control(
    config: &Config,
    ports: Ports,
    hangup: Hangup,
    reached: impl Fn(Milestone) -> Result<()>,
) -> Result<()> {
    let hangups = (hangup == Hangup::Reloads).then(|| signal(SignalKind::hangup())).transpose()?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;

    let placement = Placement::of(config)?;
    let (cores, cpus) = (placement.cpus.len(), cpu_list(&placement.cpus));
    info!(cluster = %config.cluster, drives = config.drives.len(), cores, %cpus, "starting");
    let (registry, live) = (Registry::new(), Arc::new(Live::new(config)));
    let in_config = || config.path.display().to_string();
    let tls = Tls::load(config)?;
    let audit =
        config.audit_log.as_deref().map(AuditLog::start).transpose().with_context(in_config)?;
    let s3 = s3_settings(config, &live, tls.s3, audit.as_ref());
    for certificate in tls.certificates {
        tokio::spawn(certificate.follow());
    }
    let shared = Arc::new(Shared::new(
        config,
        s3.clone(),
        tls.nbd,
        peering(config).await?,
        &placement,
        &registry,
    )?);
    let started = Flag::new();
    let operator = Arc::new(Operator::new(
        config,
        shared.node.clone(),
        shared.desk.clone(),
        s3,
        shared.exports.clone(),
    ));
    let admin = Arc::new(Admin {
        operator: operator.clone(),
        live: live.clone(),
        vitals: shared.vitals.clone(),
        history: History::default(),
        survey: shared.survey.clone(),
        start_time: SystemTime::now(),
        index_bytes_max: index_bytes_max(config),
        node: shared.node.clone(),
        registry,
        started: started.clone(),
        stopping: shared.stop.clone(),
    });
    ports.admin.set_nonblocking(true)?;
    tokio::spawn(admin.clone().serve(tokio::net::TcpListener::from_std(ports.admin)?));

    drop(ports.for_cores);
    polling::note_unfit(config.polling, &config.drives);
    let for_cores = shared.clone();
    let options = CoreOptions {
        cpus: placement.cpus,
        pool_bytes: config.buffer_memory,
        polling: config.polling,
    };
    let cores = Cores::start(options, move |index| for_cores.clone().run_core(index))?;

    let reloads = async {
        let Some(hangups) = hangups else { return std::future::pending().await };
        live.follow(hangups, config.path.clone(), &shared.node).await
    };
    let outcome = tokio::select! {
        Err(error) = attend(config, &shared, &started, reached) => Err(error),
        never = operator.watch_drains(&started) => match never {},
        never = reloads => match never {},
        never = admin.history.record(&admin.registry, &shared.vitals) => match never {},
        never = systemd::report(&shared.node, &started) => match never {},
        never = systemd::feed_watchdog(&shared.vitals) => match never {},
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    };

    systemd::tell(&[NotifyState::Stopping, NotifyState::Status("Stopping.")]);
    shared.stop.raise();
    let joined = tokio::task::spawn_blocking(|| {
        cores.join();
        audit.into_iter().for_each(AuditLog::finish);
    });
    let stopped = tokio::time::timeout(STOP_TIMEOUT, joined).await;
    outcome?;
    operator.unlist_drained_or_warn().await;
    stopped.context("gave up waiting for the cores to stop; a drive may be hung")??;
    info!("stopped");
    Ok(())
}

fn s3_settings(
    config: &Config,
    live: &Live,
    tls: Option<Arc<ServerConfig>>,
    audit: Option<&AuditLog>,
) -> scree_s3::Settings {
    scree_s3::Settings {
        region: config.region.clone(),
        access_key: config.access_key.clone(),
        secret_key: config.secret_key.clone(),
        master_keys: config.master_keys.clone(),
        domains: config.domains.clone(),
        tls,
        audit_log: audit.map(|log| log.lines.clone()),
        lifecycle_day: config.lifecycle_day,
        hash_queue: Default::default(),
        limits: live.limits.subscribe(),
    }
}

fn index_bytes_max(config: &Config) -> usize {
    config.index_memory.unwrap_or_else(|| (memory::limit() / 2) as usize)
}

async fn peering(config: &Config) -> Result<Option<Peering>> {
    let Some(Peers { addresses, secret, etcd }) = config.peers.clone() else {
        return Ok(None);
    };
    let etcd = Etcd::new(&etcd).await.with_context(|| config.path.display().to_string())?;
    Ok(Some(Peering { addresses, secret, tls: config.peer_tls, etcd: Arc::new(etcd) }))
}

/// Returns only if the node cannot run, or can no longer.
async fn attend(
    config: &Config,
    shared: &Shared,
    started: &Flag,
    reached: impl Fn(Milestone) -> Result<()>,
) -> Result<()> {
    // A drive that has been identified is locked, however long its recovery takes.
    let settled = |drive: &DriveStatus| drive.uuid.is_some() || drive.state != DriveState::Opening;
    let all_settled = || shared.node.status().own_drives().all(settled);
    shared.wait_until(|| shared.listening.is_complete() && all_settled()).await?;
    if let Some(path) = &config.pid_file {
        files::replace(path, &format!("{}\n", std::process::id()), files::PUBLIC)
            .with_context(|| format!("{}: change `pid_file`", config.path.display()))?;
    }
    reached(Milestone::Claimed)?;
    started.raise();

    shared.wait_until(|| shared.node.status().ready).await?;
    info!(s3 = %config.listen.s3, admin = %config.listen.admin, nbd = %config.nbd_listen, "ready");
    reached(Milestone::Ready)?;
    shared.wait_until(|| false).await
}

/// What the cores and the control thread have in common.
struct Shared {
    node: Node,
    desk: Desk,
    vitals: Arc<Vitals>,
    s3_address: SocketAddr,
    s3_settings: scree_s3::Settings,
    s3_metrics: scree_s3::Metrics,
    nbd_address: SocketAddr,
    nbd_tls: Option<Arc<ServerConfig>>,
    exports: Exports,
    survey: Survey,
    request_memory: usize,
    listening: Countdown,
    listen_error: OnceLock<(SocketAddr, std::io::Error)>,
    stop: Flag,
    drained: Countdown,
}

impl Shared {
    fn new(
        config: &Config,
        s3_settings: scree_s3::Settings,
        nbd_tls: Option<Arc<ServerConfig>>,
        peering: Option<Peering>,
        placement: &Placement,
        registry: &Registry,
    ) -> Result<Self> {
        let cores = placement.cpus.len();
        let settings = scree_cluster::Settings {
            index_bytes_max: index_bytes_max(config),
            node: config.node,
            name: config.name.clone(),
            rack: config.rack.clone(),
            restore_without: config.restore_without.clone(),
            peering,
            native: Some(Native {
                address: config.peer_listen,
                master_keys: config.master_keys.clone(),
                tls: config.peer_tls,
            }),
            inspector: Some(scree_fs::INSPECTOR),
            schedule: config.schedule(),
            homes: placement.homes.clone(),
            ..Default::default()
        };
        Ok(Self {
            node: Node::new(config.cluster, format::sources(&config.drives), cores, settings),
            desk: Desk::new(),
            vitals: Arc::new(Vitals::new(cores)),
            s3_address: config.listen.s3,
            s3_settings,
            s3_metrics: scree_s3::Metrics::register(registry)?,
            nbd_address: config.nbd_listen,
            nbd_tls,
            exports: Exports::new(&config.name, cores, Default::default()),
            survey: Survey::default(),
            request_memory: config.request_memory,
            listening: Countdown::new(cores),
            listen_error: OnceLock::new(),
            stop: Flag::new(),
            drained: Countdown::new(cores),
        })
    }

    async fn run_core(self: Arc<Self>, index: usize) {
        let vitals = self.vitals.clone();
        let _beat = Task::spawn(async move { vitals.beat(index).await });
        let core = self.node.start_core(index);
        let client = Client::new(core.transport(), self.request_memory);
        let nbd = nbd::Server::new(&self.exports, index, client.clone(), self.nbd_tls.clone());
        let bind = |address| Listener::bind(address).map_err(|error| (address, error));
        match bind(self.s3_address).and_then(|s3| Ok((s3, bind(self.nbd_address)?))) {
            Ok((s3_listener, nbd_listener)) => {
                self.listening.arrive();
                let _desk = (index == 0).then(|| self.desk.open(core.admin(), client.clone()));
                let rules =
                    || scree_s3::run_lifecycle(client.clone(), self.s3_settings.lifecycle_day);
                let _lifecycle = (index == 0).then(|| Task::spawn(rules()));
                let keep =
                    || Task::spawn_in(Class::Cleaning, Keeper::default().run(client.clone()));
                let _keeper = (index == 0).then(keep);
                let (settings, metrics) = (self.s3_settings.clone(), self.s3_metrics.clone());
                let volumes = self.exports.volumes(index, client.clone());
                let _volumes =
                    (index == 0).then(|| Task::spawn(scree_volume::Keeper::default().run(volumes)));
                let _files = (index == 0).then(|| {
                    let keeper = scree_fs::Keeper::new(&client, Default::default());
                    [
                        Task::spawn(keeper.run()),
                        Task::spawn(self.survey.clone().keep_up(client.clone())),
                    ]
                });
                let s3 =
                    scree_s3::serve(s3_listener, client, settings, metrics, self.stop.raised());
                futures_util::future::join(s3, nbd.serve(nbd_listener, self.stop.raised())).await;
            }
            Err(error) => drop(self.listen_error.set(error)),
        }
        // Another core's last requests may still need this core's drives.
        self.drained.arrive();
        self.drained.complete.raised().await;
        core.stop().await;
    }

    /// Fails as soon as the node turns out to be unable to run.
    async fn wait_until(&self, condition: impl Fn() -> bool) -> Result<()> {
        // A node without enough drives waits here for good, so the polling slows down.
        let mut pause = POLL_WHILE_STARTING;
        loop {
            let holds = condition();
            if let Some(refusal) = self.node.refusal() {
                bail!(refusal);
            }
            if let Some((address, error)) = self.listen_error.get() {
                bail!("cannot listen on {address}: {error}");
            }
            if holds {
                return Ok(());
            }
            tokio::time::sleep(pause).await;
            pause = pause.mul_f32(1.1).min(POLL_WHILE_STARTING * 40);
        }
    }
}

/// Counts the cores that have yet to reach some point.
struct Countdown {
    left: AtomicUsize,
    complete: Flag,
}

impl Countdown {
    fn new(cores: usize) -> Self {
        Self { left: AtomicUsize::new(cores), complete: Flag::new() }
    }

    fn arrive(&self) {
        if self.left.fetch_sub(1, SeqCst) == 1 {
            self.complete.raise();
        }
    }

    fn is_complete(&self) -> bool {
        self.complete.is_raised()
    }
}

/// The usual soft limit, 1024, exists for programs that use `select`.
pub fn raise_open_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        warn!(
            "cannot raise the open-file limit ({error}), which limits connections: see `ulimit -n`"
        );
    }
}
