//! `scree dev`

pub mod child;
mod cluster;
mod directory;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use serde_json::json;

use crate::config::edit::{self, Setting};
use crate::config::{self, Config, Listen, url};
use crate::files::{self, shell_word};
use crate::ports::{self, Ports};
use crate::serve::{self, Hangup, Milestone};
use crate::{parse_size, say};

const NODES_MAX: u16 = 64;
const DRIVES: u8 = 6;
const DRIVE_SIZE: ByteSize = ByteSize::gib(2);

/// Run a node or a cluster on drive files and loopback, to try Scree or to develop against it
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree dev --dir /var/tmp/scree --drive-size 10GiB")]
pub struct Args {
    /// Where everything is kept; created or reopened
    #[arg(long, default_value = "./scree-data")]
    dir: PathBuf,
    /// Nodes to create; above 1, etcd is started too [default: 1]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=i64::from(NODES_MAX)))]
    nodes: Option<u16>,
    /// Drive files for each; one means no redundancy, six mean 4+2 [default: 6]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..))]
    drives: Option<u8>,
    /// Size of each, allocated at once [default: 2GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    drive_size: Option<ByteSize>,
    /// The first node's S3 port; its others follow, and each node has ten [default: 9000, or the directory's last]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=65526))]
    port: Option<u16>,
}

/// The ports of one node of the directory.
#[derive(Clone, Copy)]
struct Block(u16);

impl Block {
    const PORTS: u16 = 10;

    fn all(port: u16, nodes: usize) -> Result<Vec<Self>> {
        let firsts = (port..=65526).step_by(Self::PORTS.into()).take(nodes);
        let blocks = Vec::from_iter(firsts.map(Self));
        ensure!(blocks.len() == nodes, "--port {port} leaves too few ports: choose a lower one");
        Ok(blocks)
    }

    fn at(self, offset: u16) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.0 + offset).into()
    }

    fn peer(self) -> SocketAddr {
        self.at(2)
    }

    /// In the first node's block: for etcd's clients, and for its peers.
    fn etcd(self) -> [SocketAddr; 2] {
        [self.at(8), self.at(9)]
    }

    /// The keys that depend on `--port`. `all` begins with the first node's block.
    fn settings(self, all: &[Self]) -> Vec<Setting> {
        let mut settings = Vec::from(Listen::loopback(self.0).settings());
        if all.len() > 1 {
            settings.extend([
                ("peer_listen", json!(self.peer())),
                ("etcd", json!([url(all[0].etcd()[0])])),
            ]);
        }
        settings
    }
}

fn cure(_: &str) -> String {
    "choose another with --port".into()
}

pub fn run(args: &Args) -> Result<()> {
    let found = directory::find(&args.dir)?;
    if let Some(nodes) = &found {
        note_unused_flags(args, nodes.len(), &Config::load(&nodes[0].1)?);
    }
    let (numbers, paths): (Vec<_>, Vec<_>) = match found {
        Some(nodes) => nodes.into_iter().unzip(),
        None => create(args)?.into_iter().enumerate().unzip(),
    };
    // One may be all that is left of several.
    let is_cluster = paths.len() > 1 || args.dir.join("etcd.pid").exists();
    let mut configs: Vec<_> = paths.iter().map(|path| Config::load(path)).collect::<Result<_>>()?;
    let (old, mut moves) = (configs[0].listen.s3, Vec::new());
    if let Some(port) = args.port {
        let blocks =
            Block::all(port, (1 + numbers[numbers.len() - 1]).max(1 + usize::from(is_cluster)))?;
        for (config, block) in configs.iter_mut().zip(numbers.iter().map(|number| blocks[*number]))
        {
            if config.listen != Listen::loopback(block.0) {
                let text;
                (text, *config) = edit::with(&config.path, &block.settings(&blocks))?;
                moves.push((config.path.clone(), text));
            }
        }
    }
    let claimed = || {
        for (path, text) in &moves {
            files::replace(path, text, files::PRIVATE)?;
        }
        if configs[0].listen.s3 != old {
            say(format_args!("Moved from {old} to {}, as --port says.", configs[0].listen.s3));
        }
        files::replace(&args.dir.join("env"), &environment(&configs[0]), files::PRIVATE)
    };
    let reached = |milestone| match milestone {
        Milestone::Claimed => claimed(),
        Milestone::Ready => {
            say(greeting(&args.dir, &configs[0]));
            Ok(())
        }
    };
    match &configs[..] {
        [config] if !is_cluster => {
            serve::run_node(config, Ports::claim(&config.addresses(), cure)?, Hangup::Ends, reached)
        }
        configs => cluster::run(&args.dir, configs, reached),
    }
}

fn create(args: &Args) -> Result<Vec<PathBuf>> {
    let blocks = Block::all(args.port.unwrap_or(config::S3_PORT), args.nodes.unwrap_or(1).into())?;
    // What would stop the start is found before the drive files are made.
    for address in blocks.iter().flat_map(|block| (0..4).map(|offset| block.at(offset))) {
        ports::bind(address, &cure(""))?;
    }
    if blocks.len() > 1 {
        cluster::check_etcd()?;
    }
    let (drives, size) = (args.drives.unwrap_or(DRIVES), args.drive_size.unwrap_or(DRIVE_SIZE));
    directory::create(&args.dir, &blocks, drives, size)
}

fn note_unused_flags(args: &Args, nodes: usize, config: &Config) {
    let ignored = |flag: String, fact: String| {
        let dir = args.dir.display();
        say(format_args!(
            "Ignoring {flag}: {dir} already has {fact}. For a new cluster, use another --dir."
        ));
    };
    if let Some(wanted) = args.nodes.filter(|&wanted| usize::from(wanted) != nodes) {
        ignored(format!("--nodes {wanted}"), format!("{nodes}"));
    }
    let count = config.drives.len();
    if let Some(drives) = args.drives.filter(|&drives| usize::from(drives) != count) {
        ignored(format!("--drives {drives}"), format!("{count} drives"));
    }
    let size = config.drives.iter().find_map(|path| path.metadata().ok().filter(|m| m.is_file()));
    if let (Some(wanted), Some(size)) = (args.drive_size, size.map(|file| ByteSize(file.len())))
        && wanted != size
    {
        ignored(format!("--drive-size {wanted}"), format!("drives of {size}"));
    }
}

fn environment(config: &Config) -> String {
    [
        ("AWS_ENDPOINT_URL", &config.s3_url()),
        ("AWS_ACCESS_KEY_ID", &config.access_key),
        ("AWS_SECRET_ACCESS_KEY", &config.secret_key),
        ("AWS_REGION", &config.region),
        // boto3 and version 1 of the AWS CLI read only this one.
        ("AWS_DEFAULT_REGION", &config.region),
        ("SCREE_ADMIN_URL", &url(config.listen.admin)),
        ("SCREE_ADMIN_TOKEN", &config.admin_token),
    ]
    .map(|(name, value)| format!("export {name}={}\n", shell_word(value)))
    .concat()
}

fn greeting(dir: &Path, config: &Config) -> String {
    let program =
        shell_word(std::env::args_os().next().unwrap_or_else(|| "scree".into()).display());
    let env = shell_word(dir.join("env").display());
    format!(
        "\nScree is serving S3 at {}, and its status page at {}.\nCtrl-C stops it. In another terminal, try:\n\n  \
         . {env}\n  \
         echo hello | {program} object put - demo/hello\n  \
         {program} object get demo/hello\n  \
         {program} status\n",
        config.s3_url(),
        url(config.listen.admin),
    )
}
