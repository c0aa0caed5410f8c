//! Small files that must survive a crash whole.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

use anyhow::{Context, Result};

/// For files that hold keys.
pub const PRIVATE: u32 = 0o600;
pub const PUBLIC: u32 = 0o644;

/// Creates a file, and fails if the path exists.
pub fn create(path: &Path, mode: u32) -> io::Result<File> {
    OpenOptions::new().write(true).create_new(true).mode(mode).open(path)
}

/// Sets a file's contents. Readers and crashes see the old ones or the new.
pub fn replace(path: &Path, contents: &str, mode: u32) -> Result<()> {
    let draft = path.with_added_extension("scree-new");
    let write = || {
        match fs::remove_file(&draft) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        let mut file = create(&draft, mode)?;
        // What root edits must stay readable to the service.
        if let Ok(old) = path.symlink_metadata()
            && rustix::process::geteuid().is_root()
        {
            fchown(&file, Some(old.uid()), Some(old.gid()))?;
        }
        file.write_all(contents.as_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        sync_parent(path)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// Makes the name `path` durable.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
}

/// Whether two paths lead to one place, which need not exist.
pub fn same_file(a: &Path, b: &Path) -> bool {
    let place = |path: &Path| {
        let absent = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
        path.canonicalize().ok().or_else(absent)
    };
    a == b || place(a).is_some_and(|a| Some(a) == place(b))
}

/// `text` as one word of a shell command.
pub fn shell_word(text: impl std::fmt::Display) -> String {
    let text = text.to_string();
    if text.chars().all(|c| c.is_ascii_alphanumeric() || "-_./:+=@".contains(c)) {
        return text;
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}
