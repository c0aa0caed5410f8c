//! Changing the list of drives in a configuration file, and nothing else in it.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::{Config, directory_of, text};
use crate::files;

/// Does nothing if the drive is listed.
pub fn add(config: &Path, drive: &Path) -> Result<()> {
    rewrite(config, |drives| {
        if !drives.iter().any(|other| files::same_file(other, drive)) {
            drives.push(drive.to_owned());
        }
    })
    .with_context(|| format!("add {} to `drives` by hand, then run this again", drive.display()))
}

pub fn remove(config: &Path, drive: &Path) -> Result<()> {
    rewrite(config, |drives| drives.retain(|other| other != drive))
        .with_context(|| format!("{} is drained: remove it from `drives` by hand", drive.display()))
}

fn rewrite(path: &Path, change: impl FnOnce(&mut Vec<PathBuf>)) -> Result<()> {
    // Read afresh: it may hold edits that are meant for the next start.
    let old = text::read(path)?;
    let new = changed(path, &old, change)?;
    if new == old {
        return Ok(());
    }
    // A link to the file stays a link.
    let file = path.canonicalize()?;
    files::replace(&file, &new, file.metadata()?.permissions().mode() & 0o777)
}

fn changed(path: &Path, old: &str, change: impl FnOnce(&mut Vec<PathBuf>)) -> Result<String> {
    let before = Config::parse(path, old)?;
    let mut after = before.clone();
    change(&mut after.drives);
    if after == before {
        return Ok(old.to_owned());
    }
    let edit = Edit { base: &directory_of(path)?, before: &before.drives, after: &after.drives };
    // Neither edit knows all of YAML, so the parser judges them.
    [edit.block_list(old), edit.bracketed_list(old)]
        .into_iter()
        .flatten()
        .find(|new| Config::parse(path, new).is_ok_and(|saved| saved == after))
        .with_context(|| format!("cannot edit {} as it is written", path.display()))
}

/// New drives come last in `after`.
struct Edit<'a> {
    base: &'a Path,
    before: &'a [PathBuf],
    after: &'a [PathBuf],
}

impl Edit<'_> {
    /// Relative if it lies with the file, so that their directory can be moved.
    fn quoted(&self, drive: &Path) -> String {
        let drive = drive.strip_prefix(self.base).unwrap_or(drive);
        serde_json::Value::from(drive.to_string_lossy()).to_string()
    }

    /// Its items are the lines that start with a dash, up to the next key.
    fn block_list(&self, old: &str) -> Option<String> {
        let (mut new, mut items) = (String::new(), self.before.iter().peekable());
        let mut is_inside = false;
        for line in old.lines() {
            let content = line.trim_start();
            if !content.is_empty() && !content.starts_with(['-', '#']) {
                is_inside = content.trim_start_matches(['"', '\'']).starts_with("drives");
            }
            if !is_inside || !content.starts_with("- ") {
                new.extend([line, "\n"]);
                continue;
            }
            if self.after.contains(items.next()?) {
                new.extend([line, "\n"]);
            }
            if items.peek().is_none() {
                let indent = line.split('-').next()?;
                for drive in self.after.iter().filter(|drive| !self.before.contains(drive)) {
                    new.extend([indent, "- ", &self.quoted(drive), "\n"]);
                }
            }
        }
        Some(new)
    }

    /// Comments between the brackets end up at their start.
    fn bracketed_list(&self, old: &str) -> Option<String> {
        let key = format!("\n{old}").find("\ndrives:")?;
        let start = key + old[key..].find('[')?;
        let items = |text: &str| serde_yaml::from_str::<Vec<String>>(text).ok();
        let mut ends = old[start..].match_indices(']').map(|(at, _)| start + at + 1);
        let end = ends.find(|end| items(&old[start..*end]).is_some())?;
        let list = &old[start..end];
        let mut comments = String::new();
        for line in list.lines() {
            // A comment is what can go without changing the list.
            let mut tails = line.match_indices('#').map(|(at, _)| &line[at..]);
            if let Some(tail) = tails.find(|tail| items(&list.replace(tail, "")) == items(list)) {
                comments.extend([" ", tail, "\n  "]);
            }
        }
        let drives: Vec<_> = self.after.iter().map(|drive| self.quoted(drive)).collect();
        Some(format!("{}[{comments}{}]{}", &old[..start], drives.join(", "), &old[end..]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const REST: &str = "cluster: 00000000-0000-0000-0000-000000000007 # ours\n\
        access_key: a\nsecret_key: 'x-[y]#secret'\n\
        admin_token: an-admin-token-of-its-own\nmaster_key: a-master-key-of-thirty-two-letters\n";

    fn edited(list: &str, change: impl FnOnce(&mut Vec<PathBuf>)) -> Result<String> {
        let new = changed(Path::new("/etc/scree.yaml"), &format!("{list}{REST}"), change)?;
        Ok(new.strip_suffix(REST).unwrap().to_owned())
    }

    #[test]
    fn a_drive_is_added_in_the_style_of_the_list() {
        for (old, new) in [
            ("drives:\n  - a # top\n# end\n", "drives:\n  - a # top\n  - \"/b #\"\n# end\n"),
            ("drives: # [all]\n- a\n", "drives: # [all]\n- a\n- \"/b #\"\n"),
            ("drives: ['a]'] # all\n", "drives: [\"a]\", \"/b #\"] # all\n"),
            ("drives: [\n  a, # top]\n ]\n", "drives: [ # top]\n  \"a\", \"/b #\"]\n"),
        ] {
            assert_eq!(edited(old, |drives| drives.push("/b #".into())).unwrap(), new);
        }
    }

    #[test]
    fn a_drive_is_removed_and_other_comments_stay() {
        for (old, new) in [
            ("drives:\n  # bays\n  - /a\n  - b # bad\n", "drives:\n  # bays\n  - /a\n"),
            ("# bays\ndrives: [b, /a]\n", "# bays\ndrives: [\"/a\"]\n"),
        ] {
            let remove = |drives: &mut Vec<PathBuf>| drives.retain(|d| d != Path::new("/etc/b"));
            assert_eq!(edited(old, remove).unwrap(), new);
        }
    }

    #[test]
    fn another_list_is_left_alone() {
        let etcd =
            "etcd:\n- http://a:1\npeer_listen: 10.0.0.1:2\ncluster_secret: sixteen-or-longer\n";
        let new = edited(&format!("{etcd}drives:\n- a\n"), |drives| drives.push("/b".into()));
        assert_eq!(new.unwrap(), format!("{etcd}drives:\n- a\n- \"/b\"\n"));
    }

    #[test]
    fn a_list_that_cannot_be_edited_is_refused() {
        let error = edited("drives:\n  -\n    a\n", |drives| drives.push("/b".into())).unwrap_err();
        assert!(error.to_string().contains("cannot edit /etc/scree.yaml"));
    }
}
