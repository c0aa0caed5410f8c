//! Writing keys: into a configuration that exists, or as a new node's.

use std::path::Path;

use anyhow::{Context, Result};
use serde_yaml::{Mapping, Value};

use super::{Config, text};

/// A key and its new value; `null` removes it.
pub type Setting = (&'static str, serde_json::Value);

/// JSON is YAML, and takes one line.
pub fn lines(settings: &[Setting]) -> String {
    let present = settings.iter().filter(|(_, value)| !value.is_null());
    present.map(|(key, value)| format!("{key}: {value}\n")).collect()
}

/// The file's text with these keys set, its other lines and comments kept, and what it then says.
pub fn with(path: &Path, settings: &[Setting]) -> Result<(String, Config)> {
    let is_set = |line: &str| settings.iter().any(|(key, _)| line.starts_with(&format!("{key}:")));
    let old = text::read(path)?;
    let kept: String =
        old.lines().filter(|line| !is_set(line)).flat_map(|line| [line, "\n"]).collect();
    let new = kept + &lines(settings);
    let is_as_meant = serde_yaml::from_str::<Mapping>(&new)
        .is_ok_and(|new| merged(&old, settings).is_ok_and(|meant| meant == new));
    is_as_meant.then_some(()).with_context(|| {
        let keys = Vec::from_iter(settings.iter().map(|(key, _)| format!("`{key}`")));
        format!(
            "cannot edit {} as it is written: set {} there by hand",
            path.display(),
            keys.join(", ")
        )
    })?;
    Config::parse(path, &new).map(|config| (new, config))
}

/// The same for a new file at `path` that begins as a copy of `model`, without its comments.
pub fn like(model: &Path, path: &Path, settings: &[Setting]) -> Result<(String, Config)> {
    let new = format!(
        "{}{}",
        super::HEADING,
        serde_yaml::to_string(&merged(&text::read(model)?, settings)?)?
    );
    Config::parse(path, &new).map(|config| (new, config))
}

fn merged(text: &str, settings: &[Setting]) -> Result<Mapping> {
    let mut keys: Mapping = serde_yaml::from_str(text)?;
    for (key, value) in settings {
        match value.is_null() {
            true => keys.shift_remove(*key),
            false => keys.insert(Value::from(*key), serde_yaml::to_value(value)?),
        };
    }
    Ok(keys)
}
