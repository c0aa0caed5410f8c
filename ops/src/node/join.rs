//! `scree node join`. It prepares drives and a configuration; the node joins when it starts.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};

use crate::config::edit::{self, Setting};
use crate::config::{self, Config, Listen};
use crate::etcd::Etcd;
use crate::new_node::{Consent, NewNode};
use crate::{control_runtime, files, format, say, service};

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("cluster").required(true).args(["etcd", "like"])))]
pub struct Args {
    /// This node's configuration: changed with --etcd, written with --like
    #[arg(long, value_name = "FILE", env = service::CONFIG_VARIABLE, default_value = service::CONFIG)]
    config: PathBuf,
    /// Where the other nodes reach this one
    #[arg(long, value_name = "IP")]
    address: IpAddr,
    /// The same for replication and repair, if they have a network of their own
    #[arg(long, value_name = "IP")]
    replication_address: Option<IpAddr>,
    /// The node's name [default: the host's]
    #[arg(long)]
    name: Option<String>,
    /// Its rack; nodes of one rack are taken to fail together
    #[arg(long)]
    rack: Option<String>,
    /// Make this single machine, with its data, the first node of a cluster on this etcd
    #[arg(long, value_name = "URL,...", value_delimiter = ',')]
    etcd: Vec<String>,
    /// The authority that signed etcd's certificate, for https:// URLs
    #[arg(long, value_name = "PEM")]
    etcd_ca: Option<PathBuf>,
    /// This node's client certificate for etcd
    #[arg(long, value_name = "PEM", requires = "etcd_key")]
    etcd_cert: Option<PathBuf>,
    /// The key of that certificate
    #[arg(long, value_name = "PEM", requires = "etcd_cert")]
    etcd_key: Option<PathBuf>,
    /// Make a new node, from a copy of the configuration of any node of the cluster
    #[arg(long, value_name = "FILE", requires = "devices")]
    like: Option<PathBuf>,
    /// The new node's block devices or preallocated files; any that holds other data is refused without --force
    #[arg(value_name = "DEVICE", conflicts_with = "etcd")]
    devices: Vec<String>,
    /// The new node's S3 port; the admin, peer and NBD ports follow it [default: as in --like]
    #[arg(long, conflicts_with = "etcd", value_parser = clap::value_parser!(u16).range(1..=65532))]
    port: Option<u16>,
    #[command(flatten)]
    consent: Consent,
}

pub fn run(args: &Args) -> Result<()> {
    match &args.like {
        Some(model) => add(args, model),
        None => convert(args),
    }
}

impl Args {
    fn settings(&self, peer_port: u16) -> Result<Vec<Setting>> {
        let host = || rustix::system::uname().nodename().to_string_lossy().into_owned();
        let at = |ip| SocketAddr::new(ip, peer_port);
        let mut settings = vec![
            ("name", json!(self.name.clone().unwrap_or_else(host))),
            ("rack", json!(self.rack)),
            ("peer_listen", json!(at(self.address))),
            ("replication_listen", json!(self.replication_address.map(at))),
        ];
        for (key, path) in [
            ("etcd_ca", &self.etcd_ca),
            ("etcd_cert", &self.etcd_cert),
            ("etcd_key", &self.etcd_key),
        ] {
            if let Some(path) = path {
                settings.push((key, serde_json::to_value(std::path::absolute(path)?)?));
            }
        }
        Ok(settings)
    }

    fn start_command(&self) -> String {
        service::start_command(&self.config)
    }
}

/// Finds what would keep the node from joining, while nothing has been changed.
fn try_out(config: &Config) -> Result<()> {
    let peers = config.peers.as_ref().context("the configuration has no `etcd`")?;
    for ip in [peers.addresses.peer.ip(), peers.addresses.replication.ip()] {
        std::net::TcpListener::bind((ip, 0))
            .with_context(|| format!("{ip} is not an address of this machine"))?;
    }
    control_runtime()?.block_on(async { Etcd::new(&peers.etcd).await?.check().await })
}

fn convert(args: &Args) -> Result<()> {
    let (old, name) = (Config::load(&args.config)?, args.config.display());
    if old.peers.is_some() {
        bail!("{name} is part of a cluster already: to add a machine, run this there with --like");
    }
    let mut settings = args.settings(old.listen.s3.port().saturating_add(2))?;
    settings.retain(|(_, value)| !value.is_null());
    settings
        .extend([("etcd", json!(args.etcd)), ("cluster_secret", json!(config::random_text(40)?))]);
    let (text, config) = edit::with(&args.config, &settings).context("nothing was changed")?;
    try_out(&config).context("nothing was changed")?;
    files::replace(&args.config.canonicalize()?, &text, files::PRIVATE)?;
    say(format_args!(
        "Changed {name}. From its next start the node is the first of a cluster, and cannot run \
         without etcd again. Restart it:\n  {}\nThen copy the file to each other machine, and run \
         `scree node join --like` there.",
        args.start_command()
    ));
    Ok(())
}

fn add(args: &Args, model_path: &Path) -> Result<()> {
    let model = Config::load(model_path)?;
    let Some(theirs) = model.peers.as_ref().map(|peers| peers.addresses.peer) else {
        bail!(
            "{} is a single machine's: run `scree node join --etcd` there first, and copy it again",
            model_path.display()
        );
    };
    if model.rack.is_some() && args.rack.is_none() {
        bail!("the node in --like has a rack, so this one needs --rack too");
    }
    let node = NewNode::plan(&args.config, &args.devices, Some(model.cluster), args.consent)?;
    let ours = |like: SocketAddr, offset| {
        let ip = if like.ip() == theirs.ip() { args.address } else { like.ip() };
        SocketAddr::new(ip, args.port.map_or(like.port(), |port| port + offset))
    };
    let mut settings = args.settings(ours(theirs, 2).port())?;
    settings.extend(
        Listen { s3: ours(model.listen.s3, 0), admin: ours(model.listen.admin, 1) }.settings(),
    );
    settings.extend([
        ("node", json!(config::random_uuid()?)),
        ("drives", Value::from(node.names.clone())),
    ]);
    let (text, config) =
        edit::like(model_path, &args.config, &settings).context("nothing was changed")?;
    if config.name == model.name {
        bail!(
            "{} is the name of the node in --like: give this one another with --name",
            model.name
        );
    }
    try_out(&config).context("nothing was changed")?;
    let plan = format!(
        "These drives will be node {} of cluster {}:{}",
        config.name, config.cluster, node.listing
    );
    node.create(&plan, || format::prepare_drives(config.cluster, &node.drives).map(|()| text))?;
    say(format_args!(
        "Wrote {}. The node joins, and takes its share, when you start it:\n  {}",
        args.config.display(),
        args.start_command()
    ));
    Ok(())
}
