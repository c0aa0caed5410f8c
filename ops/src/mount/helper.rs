//! The binary under the name `mount.scree`, which `mount` runs for a line of fstab.

use std::ffi::OsString;
use std::fs::{File, OpenOptions};
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};

use anyhow::{Context, Result, bail};

const NAME: &str = "mount.scree";
/// As `mount` has it for a mount that has failed.
const FAILURE: u8 = 32;
const VALUED: [&str; 10] = [
    "consistency",
    "credentials",
    "identity",
    "owner",
    "cache_dir",
    "cache_dir_size",
    "cache_size",
    "flush_after",
    "flush_size",
    "admin_url",
];
/// They are for `mount` itself, or are so anyway.
const IGNORED: [&str; 19] = [
    "", "defaults", "rw", "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser",
    "owner", "group", "nosuid", "nodev", "exec", "async", "noatime", "relatime", "comment",
];

/// `None` if the binary was not run under that name.
pub fn run_if_meant() -> Option<ExitCode> {
    let mut arguments = std::env::args_os();
    arguments.next().filter(|it| Path::new(it).ends_with(NAME))?;
    Some(match run(arguments) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => FAILURE.into(),
        Err(error) => {
            eprintln!("{NAME}: {error:#}");
            FAILURE.into()
        }
    })
}

/// Says whether it is mounted. If not, the command has said why.
fn run(mut arguments: impl Iterator<Item = OsString>) -> Result<bool> {
    let (mut places, mut options, mut flags, mut log) =
        (Vec::new(), String::new(), Vec::new(), "/dev/null");
    let (mut is_sloppy, mut is_fake) = (false, false);
    while let Some(argument) = arguments.next() {
        match argument.to_str() {
            Some("-o") => {
                options +=
                    &format!(",{}", arguments.next().context("-o needs options")?.to_string_lossy())
            }
            Some("-t") => _ = arguments.next(),
            Some(letters)
                if letters.len() > 1
                    && letters
                        .strip_prefix('-')
                        .is_some_and(|it| it.chars().all(|it| "sfnv".contains(it))) =>
            {
                (is_sloppy, is_fake) =
                    (is_sloppy || letters.contains('s'), is_fake || letters.contains('f'));
            }
            _ => places.push(argument),
        }
    }
    if places.len() != 2 {
        bail!("usage: {NAME} NAME[@SNAPSHOT] PATH [-o OPTIONS]");
    }
    for option in options.split(',') {
        match option.split_once('=').unwrap_or((option, "")) {
            ("ro", _) => flags.push("--read-only".into()),
            ("allow_other" | "suid" | "dev" | "noexec", "") => {
                flags.push(format!("--{}", option.replace('_', "-")))
            }
            ("log", file) => log = file,
            // Without a value, `owner` is an option of `mount` itself.
            (name, value) if VALUED.contains(&name) && option != "owner" => {
                flags.push(format!("--{}={value}", name.replace('_', "-")))
            }
            (name, _) if is_sloppy || IGNORED.contains(&name) || name.starts_with("x-") => {}
            (name, _) => bail!(
                "there is no option {name}; there are ro, suid, dev, noexec, allow_other, log and {}",
                VALUED.join(", ")
            ),
        }
    }
    if is_fake {
        return Ok(true);
    }
    let mut command = Command::new(std::env::current_exe()?);
    command
        .arg0("scree")
        .arg("mount")
        .args(flags)
        .arg(format!("--detach={log}"))
        .arg("--")
        .args(places);
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
    let mut said = Vec::new();
    child.stdout.take().context("it has a pipe")?.read_to_end(&mut said)?;
    Ok(!said.is_empty())
}

/// Leaves the caller's terminal and directory, and opens the log.
pub(super) fn detach(log: &Path) -> Result<File> {
    let file = OpenOptions::new()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(log)
        .with_context(|| log.display().to_string())?;
    // It fails only for a process that leads a group, which no child of the helper does.
    _ = rustix::process::setsid();
    std::env::set_current_dir("/")?;
    Ok(file)
}

/// The helper returns once its pipe is closed.
pub(super) fn let_go(log: File) {
    _ = rustix::stdio::dup2_stderr(&log);
    _ = rustix::stdio::dup2_stdout(&log);
}
