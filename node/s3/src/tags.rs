//! The tags of an object or a bucket.

use serde::{Deserialize, Serialize};

use crate::error::{Code, Result};
use crate::http::Request;
use crate::text::decode_component;
use crate::xml::{Document, Element};

pub const PER_OBJECT_MAX: usize = 10;
pub const PER_BUCKET_MAX: usize = 50;
const KEY_UNITS_MAX: usize = 128;
const VALUE_UNITS_MAX: usize = 256;

/// Ordered by key.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tags(Vec<(String, String)>);

impl Tags {
    fn new(mut pairs: Vec<(String, String)>, count_max: usize) -> Result<Self> {
        pairs.sort();
        let fits = |text: &str, units_max| {
            text.encode_utf16().count() <= units_max && !text.chars().any(char::is_control)
        };
        let why = if pairs.len() > count_max {
            format!("There can be at most {count_max} tags.")
        } else if !pairs.is_sorted_by(|a, b| a.0 < b.0) {
            "Two tags have the same key.".into()
        } else if pairs.iter().any(|(key, _)| key.is_empty() || !fits(key, KEY_UNITS_MAX)) {
            "A tag's key has 1 to 128 printable characters.".into()
        } else if pairs.iter().any(|(key, _)| key.starts_with("aws:")) {
            "A tag's key cannot begin with aws:.".into()
        } else if pairs.iter().any(|(_, value)| !fits(value, VALUE_UNITS_MAX)) {
            "A tag's value has at most 256 printable characters.".into()
        } else {
            return Ok(Self(pairs));
        };
        Err(Code::InvalidTag.because(why))
    }

    pub fn in_header(request: &Request) -> Result<Self> {
        let Some(text) = request.header("x-amz-tagging") else { return Ok(Self::default()) };
        let pairs = text.split('&').filter(|pair| !pair.is_empty()).map(|pair| {
            let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
            Ok((decode_component(key)?.into(), decode_component(value)?.into()))
        });
        let pairs = pairs.collect::<Result<_>>().map_err(|_| {
            Code::InvalidArgument.because("x-amz-tagging must be percent-encoded UTF-8.")
        })?;
        Self::new(pairs, PER_OBJECT_MAX)
    }

    /// From a `Tagging` document.
    pub fn parse(root: &Element, count_max: usize) -> Result<Self> {
        Self::among(root.only(&["TagSet"])?.required("TagSet")?.only(&["Tag"])?, count_max)
    }

    /// From the `Tag` elements among the children.
    pub fn among(parent: &Element, count_max: usize) -> Result<Self> {
        let pairs = parent.all("Tag").map(|tag| {
            let tag = tag.only(&["Key", "Value"])?;
            Ok((tag.required("Key")?.text.clone(), tag.required("Value")?.text.clone()))
        });
        Self::new(pairs.collect::<Result<_>>()?, count_max)
    }

    pub fn to_document(&self) -> Document {
        let mut document = Document::new("Tagging");
        document.nest("TagSet", |set| {
            for (key, value) in &self.0 {
                set.nest("Tag", |tag| _ = tag.text("Key", key).text("Value", value));
            }
        });
        document
    }

    pub fn pairs(&self) -> &[(String, String)] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.iter().find(|(other, _)| other == key).map(|(_, value)| &**value)
    }
}
