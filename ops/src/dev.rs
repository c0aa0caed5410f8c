//! `scree dev`

mod directory;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use bytesize::ByteSize;

use crate::config::{self, Config, Listen};
use crate::files::{self, shell_word};
use crate::ports::Ports;
use crate::serve::{self, Milestone};
use crate::{parse_size, say};

const DRIVES: u8 = 6;
const DRIVE_SIZE: ByteSize = ByteSize::gib(2);

/// Run a node on drive files and loopback, to try Scree or to develop against it
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree dev --dir /var/tmp/scree --drive-size 10GiB")]
pub struct Args {
    /// Where everything is kept; created or reopened
    #[arg(long, default_value = "./scree-data")]
    dir: PathBuf,
    /// Nodes to run; only 1 is supported
    #[arg(long, default_value_t = 1)]
    nodes: u32,
    /// Drive files to create; one means no redundancy, six mean 4+2 [default: 6]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..))]
    drives: Option<u8>,
    /// Size of each, allocated at once [default: 2GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    drive_size: Option<ByteSize>,
    /// S3's port; the admin port is the next [default: 9000, or the directory's last]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=65532))]
    port: Option<u16>,
}

pub fn run(args: &Args) -> Result<()> {
    if args.nodes != 1 {
        bail!(
            "--nodes {} is not supported: this version runs one node, so leave it out",
            args.nodes
        );
    }
    let claim = |listen| Ports::claim(listen, |_| "choose another with --port".into());
    let (config, ports, moved) = if let Some(path) = directory::find(&args.dir)? {
        let mut config = Config::load(&path)?;
        note_unused_flags(args, &config);
        let saved = config.listen;
        config.listen = args.port.map_or(saved, Listen::loopback);
        let moved = (config.listen != saved).then_some(saved);
        let ports = claim(config.listen)?;
        (config, ports, moved)
    } else {
        let listen = Listen::loopback(args.port.unwrap_or(config::S3_PORT));
        let ports = claim(listen)?;
        let (drives, size) = (args.drives.unwrap_or(DRIVES), args.drive_size.unwrap_or(DRIVE_SIZE));
        (Config::load(&directory::create(&args.dir, drives, size, listen)?)?, ports, None)
    };

    serve::run_node(&config, ports, |milestone| match milestone {
        Milestone::Claimed => {
            if let Some(old) = moved {
                config.save_listen()?;
                say(format_args!("Moved from {} to {}, as --port says.", old.s3, config.listen.s3));
            }
            files::replace(&args.dir.join("env"), &environment(&config), files::PRIVATE)
        }
        Milestone::Ready => {
            say(greeting(&args.dir, &config));
            Ok(())
        }
    })
}

fn note_unused_flags(args: &Args, config: &Config) {
    let ignored = |flag: String, fact: String| {
        let dir = args.dir.display();
        say(format_args!(
            "Ignoring {flag}: {dir} already has {fact}. For a new cluster, use another --dir."
        ));
    };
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

/// Where a client on this machine reaches a listener.
fn url(mut address: SocketAddr) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(match address {
            SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
        });
    }
    format!("http://{address}")
}

fn environment(config: &Config) -> String {
    [
        ("AWS_ENDPOINT_URL", &url(config.listen.s3)),
        ("AWS_ACCESS_KEY_ID", &config.access_key),
        ("AWS_SECRET_ACCESS_KEY", &config.secret_key),
        ("AWS_REGION", &config.region),
        // boto3 and version 1 of the AWS CLI read only this one.
        ("AWS_DEFAULT_REGION", &config.region),
        ("SCREE_ADMIN_URL", &url(config.listen.admin)),
    ]
    .map(|(name, value)| format!("export {name}={}\n", shell_word(value)))
    .concat()
}

fn greeting(dir: &Path, config: &Config) -> String {
    let program = std::env::args_os().next().unwrap_or_else(|| "scree".into());
    let env = shell_word(dir.join("env").display());
    format!(
        "\nScree is serving S3 at {}. Ctrl-C stops it. In another terminal, try:\n\n  \
         . {env}\n  \
         aws s3 mb s3://demo && echo hello | aws s3 cp - s3://demo/hello && aws s3 ls s3://demo\n  \
         {} status\n",
        url(config.listen.s3),
        shell_word(program.display()),
    )
}
