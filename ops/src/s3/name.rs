//! A bucket and a key, as commands take them.

use std::str::FromStr;

use anyhow::{Result, ensure};
use scree_s3_wire::escape;
use serde::Serialize;

use crate::report::plain;

#[derive(Clone, Default, Serialize)]
pub struct Name {
    pub bucket: String,
    pub key: String,
}

impl FromStr for Name {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.strip_prefix("s3://").unwrap_or(text);
        match text.split_once('/').unwrap_or((text, "")) {
            ("" | "." | "..", _) => Err("begin with a bucket's name, as in demo/notes.txt"),
            (bucket, key) => Ok(Self { bucket: bucket.into(), key: key.into() }),
        }
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}", plain(&self.bucket), plain(&self.key))
    }
}

impl Name {
    pub fn path(&self) -> String {
        let key = escape(&self.key).replace("%2F", "/");
        format!("/{}{}{key}", escape(&self.bucket), if key.is_empty() { "" } else { "/" })
    }

    pub fn of_bucket(&self) -> Self {
        Self { bucket: self.bucket.clone(), key: String::new() }
    }

    /// Without a key, a request would act on the bucket.
    pub fn of_object(&self) -> Result<&Self> {
        ensure!(!self.key.is_empty(), "name an object, as in {self}notes.txt");
        Ok(self)
    }
}
