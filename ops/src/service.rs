//! This machine's node as the package sets it up: its configuration, its user and its drives.

use std::fs::{self, File, Permissions};
use std::io::Read;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use nix::unistd::User;
use scree_store::Superblock;

use crate::config::Config;
use crate::files;

pub const CONFIG: &str = "/etc/scree/scree.yaml";
pub const CONFIG_VARIABLE: &str = "SCREE_CONFIG";
const USER: &str = "scree";

#[derive(clap::Args)]
pub struct ConfigFile {
    /// The node's configuration
    #[arg(long = "config", value_name = "FILE", env = CONFIG_VARIABLE, default_value = CONFIG)]
    pub path: PathBuf,
}

/// The configuration of this machine's node, for a command that was given no credentials.
pub fn local_config() -> Result<Config> {
    let named = std::env::var_os(CONFIG_VARIABLE).filter(|path| !path.is_empty());
    let path = PathBuf::from(named.unwrap_or(CONFIG.into()));
    File::open(&path).with_context(|| format!("cannot read {}", path.display()))?;
    Config::load(&path)
}

/// The user that the service runs as.
pub struct ServiceUser(User);

impl ServiceUser {
    /// `None` unless that user owns the directory of this configuration.
    pub fn of(config: &Path) -> Option<Self> {
        let directory = std::path::absolute(config).ok()?.parent()?.metadata().ok()?;
        let user = User::from_name(USER).ok()??;
        (user.uid.as_raw() == directory.uid()).then_some(Self(user))
    }

    /// The same, if this process can give that user access to something.
    pub fn to_equip(config: &Path) -> Option<Self> {
        Self::of(config).filter(|_| rustix::process::geteuid().is_root())
    }

    pub fn give_file(&self, file: &File) -> std::io::Result<()> {
        std::os::unix::fs::fchown(file, Some(self.0.uid.as_raw()), Some(self.0.gid.as_raw()))
    }

    /// For a block device this lasts until a reboot; from then on the udev rule does it.
    pub fn give_drive(&self, drive: &Path) -> Result<()> {
        chown(drive, None, Some(self.0.gid.as_raw()))
            .and_then(|()| fs::set_permissions(drive, Permissions::from_mode(0o660)))
            .with_context(|| format!("cannot give {} to the group {USER}", drive.display()))
    }

    pub fn can_use(&self, drive: &fs::Metadata) -> bool {
        self.rights(drive) & 0o6 == 0o6
    }

    pub fn can_read(&self, file: &fs::Metadata) -> bool {
        self.rights(file) & 0o4 != 0
    }

    /// By the mode alone; access lists and supplementary groups are not seen.
    fn rights(&self, file: &fs::Metadata) -> u32 {
        let shift = match (file.uid() == self.0.uid.as_raw(), file.gid() == self.0.gid.as_raw()) {
            (true, _) => 6,
            (_, true) => 3,
            _ => 0,
        };
        file.mode() >> shift
    }
}

pub fn start_command(config: &Path) -> String {
    match config == Path::new(CONFIG) && ServiceUser::of(config).is_some() {
        true => "systemctl enable scree && systemctl restart scree".into(),
        false => format!("scree serve --config {}", files::shell_word(config.display())),
    }
}

/// Succeed if the device is one of Scree's drives; for the udev rule
#[derive(clap::Args)]
pub struct IsDrive {
    device: PathBuf,
    /// It looks like something else too, so it must show no trace of that before its segments
    #[arg(long)]
    strictly: bool,
}

pub fn is_drive(IsDrive { device, strictly }: &IsDrive) -> Result<()> {
    let mut start = Vec::new();
    File::open(device)?.take(Superblock::HEAD_BYTES).read_to_end(&mut start)?;
    let is_ours = if *strictly { Superblock::is_all_of_head } else { Superblock::is_in_head };
    ensure!(is_ours(&start), "{} is not a drive of Scree's", device.display());
    Ok(())
}
