//! `scree doctor`

mod cluster;
mod drives;
mod network;
mod system;

use std::path::Path;

use anyhow::{Result, ensure};
use console::style;
use serde::Serialize;

use crate::config::Config;
use crate::files::shell_word;
use crate::placement::Placement;
use crate::remote::Remote;
use crate::report::{Format, plain, word};
use crate::service::{CONFIG, ConfigFile, ServiceUser};

/// Check this machine and its node's settings, and give the cure for each finding
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree doctor --config scree-data/node0/scree.yaml")]
pub struct Args {
    #[command(flatten)]
    config: ConfigFile,
    #[command(flatten)]
    format: Format,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    /// The node works, but slower or less safely than it could; or the check could not be made.
    Warn,
    Fail,
}

#[derive(Debug, Serialize)]
struct Finding {
    check: &'static str,
    level: Level,
    finding: String,
    cure: Option<String>,
}

fn ok(check: &'static str, finding: impl Into<String>) -> Finding {
    Finding { check, level: Level::Ok, finding: finding.into(), cure: None }
}

fn warn(check: &'static str, finding: impl Into<String>, cure: impl Into<String>) -> Finding {
    Finding { check, level: Level::Warn, finding: finding.into(), cure: Some(cure.into()) }
}

fn fail(check: &'static str, finding: impl Into<String>, cure: impl Into<String>) -> Finding {
    Finding { level: Level::Fail, ..warn(check, finding, cure) }
}

pub fn run(args: &Args) -> Result<()> {
    let findings = examine(&args.config.path);
    args.format
        .print(&findings, |findings| Vec::from_iter(findings.iter().map(describe)).join("\n"))?;
    let failed = findings.iter().filter(|finding| finding.level == Level::Fail).count();
    ensure!(failed == 0, "{failed} of {} checks failed", findings.len());
    Ok(())
}

fn examine(path: &Path) -> Vec<Finding> {
    let mut findings = system::examine();
    let load = || {
        let config = Config::load(path)?;
        crate::control_runtime()?.block_on(crate::serve::check(&config))?;
        anyhow::Ok((Placement::of(&config)?, config))
    };
    let (placement, config) = match load() {
        Ok(loaded) => loaded,
        Err(error) => {
            let unset = path == Path::new(CONFIG) && matches!(path.try_exists(), Ok(false));
            findings.push(match unset {
                true => warn(
                    "configuration",
                    format!("there is no {CONFIG}, so drives, network and peers were not checked"),
                    "run `scree init`, or name another file with --config",
                ),
                false => {
                    fail("configuration", format!("{error:#}"), "correct that, and run this again")
                }
            });
            return findings;
        }
    };
    findings.push(readable(&config));
    let node = Remote::of(&config);
    let status = node.status();
    findings.push(system::memlock(&config, placement.cpus.len(), &node));
    findings.extend(drives::examine(&config, &placement));
    findings.extend(network::examine(&config, &placement, status.as_ref().ok()));
    findings.extend(cluster::examine(&config, &status));
    findings
}

fn readable(config: &Config) -> Finding {
    let etcd = config.peers.as_ref().map(|peers| &peers.etcd);
    let pairs = config.tls.iter().chain(etcd.and_then(|etcd| etcd.identity.as_ref()));
    let mut files = [&config.path]
        .into_iter()
        .chain(pairs.flat_map(|(one, other)| [one, other]))
        .chain(etcd.and_then(|etcd| etcd.authority.as_ref()));
    let closed = ServiceUser::of(&config.path)
        .and_then(|user| files.find(|file| file.metadata().is_ok_and(|it| !user.can_read(&it))));
    match closed.map(|file| shell_word(file.display())) {
        Some(file) => fail(
            "configuration",
            format!("the user scree may not read {file}"),
            format!("chown scree: {file}"),
        ),
        None => ok("configuration", format!("{} is valid", config.path.display())),
    }
}

fn describe(Finding { check, level, finding, cure }: &Finding) -> String {
    let label = style(format!("{:4}", word(level)));
    let label = match level {
        Level::Ok => label.green(),
        Level::Warn => label.yellow().bold(),
        Level::Fail => label.red().bold(),
    };
    let cure = cure.as_ref().map(|cure| format!("\n{:21}Cure: {}", "", plain(cure)));
    format!("{label}  {check:13}  {}{}", plain(finding), cure.unwrap_or_default())
}
