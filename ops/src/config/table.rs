//! The top-level keys of a configuration.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use serde_yaml::{Mapping, Value};

use super::values::{self, Expected};

pub struct Table(Mapping);

impl Table {
    /// Refuses any key that is not in `known`.
    pub fn parse(text: &str, known: &[&str]) -> Result<Self> {
        let value = serde_yaml::from_str(text).map_err(|error| explain(&error, text))?;
        let Value::Mapping(mapping) = value else {
            bail!("there are no `key: value` lines; `scree init` writes a whole configuration");
        };
        for key in mapping.keys() {
            let key = match key {
                Value::String(key) if known.contains(&key.as_str()) => continue,
                Value::String(key) => key.clone(),
                other => serde_yaml::to_string(other)?.trim().to_owned(),
            };
            let likeness = |right: &str| strsim::jaro_winkler(&key.to_lowercase(), right);
            match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
                Some(right) if likeness(right) > 0.8 => {
                    bail!("unknown key `{key}`: did you mean `{right}`?")
                }
                _ => bail!("unknown key `{key}`: remove it, or use one of {}", known.join(", ")),
            }
        }
        Ok(Self(mapping))
    }

    pub fn has(&self, key: &str) -> bool {
        self.0.get(key).is_some_and(|value| !value.is_null())
    }

    /// A key with no value counts as absent.
    pub fn optional<T>(
        &self,
        key: &str,
        read: impl Fn(&Value) -> Result<T, Expected>,
    ) -> Result<Option<T>> {
        // The value is never echoed: it may be a secret.
        let value = self.0.get(key).filter(|value| !value.is_null());
        value.map(read).transpose().map_err(|Expected(what)| anyhow!("`{key}` must be {what}"))
    }

    /// Two paths that mean nothing alone.
    pub fn path_pair(&self, keys: [&str; 2], base: &Path) -> Result<Option<(PathBuf, PathBuf)>> {
        let [first, second] = keys.map(|key| self.optional(key, |value| values::path(value, base)));
        match (first?, second?) {
            (Some(first), Some(second)) => Ok(Some((first, second))),
            (None, None) => Ok(None),
            _ => bail!("`{}` and `{}` go together: set both, or neither", keys[0], keys[1]),
        }
    }

    pub fn required<T>(
        &self,
        key: &str,
        read: impl Fn(&Value) -> Result<T, Expected>,
    ) -> Result<T> {
        match self.optional(key, &read)? {
            Some(value) => Ok(value),
            None => read(&Value::Null)
                .map_err(|Expected(what)| anyhow!("`{key}` is missing: set it to {what}")),
        }
    }
}

/// The parser's words point elsewhere for what pasting from a web page leaves behind.
fn explain(error: &serde_yaml::Error, text: &str) -> anyhow::Error {
    for (line, number) in text.lines().zip(1..) {
        if line.starts_with("```") {
            return anyhow!("line {number} is a Markdown fence: remove it");
        }
        if line.split('#').next().is_some_and(|content| content.contains('\u{a0}')) {
            return anyhow!("line {number} has a no-break space: type an ordinary one");
        }
    }
    anyhow!("{error}; write each key once, as `key: value`, and indent with spaces")
}
