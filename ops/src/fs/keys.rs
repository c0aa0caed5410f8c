//! A user's key, and the key of a signed file system's owner.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use scree_fs::Keys;
use scree_net::{PublicKey, SecretKey};

use crate::files;
use crate::token::new_key;

const FILE_BYTES_MAX: u64 = 4096;

#[derive(clap::Args)]
pub struct KeyArgs {
    /// The file with your secret key [default: ~/.config/scree/identity]
    #[arg(long, global = true, env = "SCREE_IDENTITY", value_name = "FILE")]
    identity: Option<PathBuf>,
    /// Accept the file system only if this public key has signed it
    #[arg(long, global = true, env = "SCREE_OWNER", value_name = "KEY", value_parser = parse_public)]
    owner: Option<PublicKey>,
}

pub fn parse_public(text: &str) -> Result<PublicKey, String> {
    text.parse().map_err(|error| format!("{error}; `scree fs key` prints one"))
}

/// Scree's directory in the one that an XDG variable names, or in its default below the home.
pub fn user_directory(variable: &str, default: &str) -> Option<PathBuf> {
    let named = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(named.or_else(|| Some(std::env::home_dir()?.join(default)))?.join("scree"))
}

/// `None` if there is no such file.
fn read(path: &Path) -> Result<Option<SecretKey>> {
    let mut bytes = Vec::new();
    match std::fs::File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        file => file?.take(FILE_BYTES_MAX).read_to_end(&mut bytes)?,
    };
    let text = String::from_utf8_lossy(&bytes);
    let lines = text.trim_start_matches('\u{feff}').split(['\n', '\r']).map(str::trim);
    match Vec::from_iter(lines.filter(|line| !line.is_empty() && !line.starts_with('#')))[..] {
        _ if text.contains('\0') => bail!("it is not text in UTF-8"),
        [line] => Ok(Some(line.parse()?)),
        _ => bail!("it must have one line with a secret key, as `scree fs key` writes it"),
    }
}

impl KeyArgs {
    fn path(&self) -> Option<PathBuf> {
        self.identity
            .clone()
            .or_else(|| Some(user_directory("XDG_CONFIG_HOME", ".config")?.join("identity")))
    }

    /// The default file need not exist.
    pub fn read(&self) -> Result<Keys> {
        let identity = |path: PathBuf| match read(&path) {
            Ok(None) if self.identity.is_some() => {
                bail!("{}: there is no such file", path.display())
            }
            // A service's home may be closed to it.
            Err(_) if self.identity.is_none() && path.symlink_metadata().is_err() => Ok(None),
            found => found.with_context(|| path.display().to_string()),
        };
        Ok(Keys { identity: self.path().map(identity).transpose()?.flatten(), owner: self.owner })
    }

    /// It never replaces a key.
    pub fn read_or_create(&self) -> Result<SecretKey> {
        let path = self.path().context("there is no home directory: give --identity")?;
        let attempt = || {
            if let Some(key) = read(&path)? {
                return Ok(key);
            }
            let (key, directory) = (new_key()?, std::path::absolute(&path)?.with_file_name(""));
            std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&directory)?;
            let mut draft = tempfile::NamedTempFile::new_in(&directory)?;
            writeln!(draft, "# {}\n{}", key.public(), key.reveal())?;
            draft.as_file().sync_all()?;
            draft.persist_noclobber(&path)?;
            // What it signs or encrypts is lost with it.
            directory.ancestors().try_for_each(|it| {
                files::sync_parent(&it.join("x"))
                    .or_else(|error| if it == directory { Err(error) } else { Ok(()) })
            })?;
            eprintln!("Made a new key in {}. Keep a copy: nothing can replace it.", path.display());
            anyhow::Ok(key)
        };
        attempt().with_context(|| path.display().to_string())
    }
}
