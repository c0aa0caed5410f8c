//! The steps from a machine's drives to a new node's configuration.

pub mod contents;

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use bytesize::ByteSize;
use scree_cluster::Contents;
use uuid::Uuid;

use crate::service::{self, ServiceUser};
use crate::{files, format, say};

#[derive(Clone, Copy, clap::Args)]
pub struct Consent {
    /// Erase drives that hold a partition table, a file system or other data; never one in use
    #[arg(long)]
    force: bool,
    /// Do not ask
    #[arg(long)]
    yes: bool,
}

pub struct NewNode<'a> {
    config: &'a Path,
    consent: Consent,
    pub drives: Vec<PathBuf>,
    /// The same paths, as the configuration has them.
    pub names: Vec<String>,
    to_erase: Vec<PathBuf>,
    /// A line for each drive.
    pub listing: String,
}

impl<'a> NewNode<'a> {
    /// Changes nothing. Drives of the cluster that the node is `joining` keep their data.
    pub fn plan(
        config: &'a Path,
        devices: &[String],
        joining: Option<Uuid>,
        consent: Consent,
    ) -> Result<Self> {
        let name = config.display();
        if let Ok(found) = config.symlink_metadata() {
            if found.is_file() && found.len() == 0 {
                bail!(
                    "{name} is empty, as an interrupted command leaves it: remove it and run this \
                     again, with --force if a drive was formatted already"
                );
            }
            bail!("{name} exists, and may hold a cluster's only keys: choose another --config");
        }
        let (mut drives, mut names, mut sizes) = (Vec::new(), Vec::new(), Vec::new());
        for device in devices {
            // Links are kept: /dev/disk/by-id names outlast the ones they point to.
            let path = std::path::absolute(device).with_context(|| format!("drive {device:?}"))?;
            sizes.push(
                contents::size_if_idle(&path).with_context(|| format!("cannot use {device}"))?,
            );
            names.push(path.to_str().context("a drive's path must be UTF-8")?.to_owned());
            drives.push(path);
        }
        let (mut listing, mut to_erase) = (String::new(), Vec::new());
        for ((path, size), found) in drives.iter().zip(sizes).zip(format::survey(&drives)?) {
            let fate = match found {
                Contents::Blank => "blank".into(),
                Contents::Cluster(cluster) if Some(cluster) == joining => {
                    "keeps this cluster's data".into()
                }
                Contents::Unusable if joining.is_some() => bail!(
                    "{} holds {}, which may be this cluster's: upgrade Scree, or leave it out",
                    path.display(),
                    contents::describe(path, found)
                ),
                Contents::Overwritten(cluster) if Some(cluster) == joining => bail!(
                    "{} holds this cluster's data, partly overwritten: leave it out, or fill it \
                     with zeros if nothing on it is of value",
                    path.display()
                ),
                _ if consent.force => {
                    to_erase.push(path.clone());
                    format!("ERASES {}", contents::describe(path, found))
                }
                _ => bail!(
                    "{} holds {}. If nothing on it is of value, pass --force to erase it",
                    path.display(),
                    contents::describe(path, found)
                ),
            };
            listing += &format!("\n  {}  {}  {fate}", path.display(), ByteSize(size));
        }
        Ok(Self { config, consent, drives, names, to_erase, listing })
    }

    /// Shows `plan` and asks. `format` finds the drives blank, and gives the configuration's text.
    pub fn create(&self, plan: &str, format: impl FnOnce() -> Result<String>) -> Result<()> {
        say(plan);
        if !self.consent.yes && !confirm()? {
            bail!("nothing was changed: answer yes, or pass --yes");
        }
        // Made first, so that a wrong path is found while the drives are untouched.
        let name = self.config.display();
        if let Some(directory) =
            self.config.parent().filter(|_| self.config == Path::new(service::CONFIG))
        {
            fs::create_dir_all(directory).with_context(|| format!("cannot create {name}"))?;
        }
        let mut file = files::create(self.config, files::PRIVATE)
            .with_context(|| format!("cannot create {name}"))?;
        let service = ServiceUser::to_equip(self.config);
        let fill = || {
            service.iter().try_for_each(|user| user.give_file(&file))?;
            format::erase(&self.to_erase)?;
            file.write_all(format()?.as_bytes())
                .and_then(|()| file.sync_all())
                .and_then(|()| files::sync_parent(self.config))
                .with_context(|| format!("formatted the drives, but cannot write {name}"))
        };
        fill().inspect_err(|_| drop(fs::remove_file(self.config)))?;
        service
            .iter()
            .try_for_each(|user| self.drives.iter().try_for_each(|it| user.give_drive(it)))
    }
}

fn confirm() -> Result<bool> {
    write!(io::stderr(), "Go ahead? [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).context("cannot read the answer")?;
    Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}
