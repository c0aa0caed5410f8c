//! Namespaces: the records that native clients may reach.

use bytes::Bytes;

/// The families from this one on are for namespaces, and those below for S3 and the cluster.
pub const FIRST_FAMILY: u8 = 128;
pub const NAME_BYTES_MAX: usize = 64;
pub const RULE: &str = "a namespace's name has 1 to 64 ASCII letters, digits, `-`, `_` or `.`";

/// As long as a bucket's random id, and no bucket's name: so no locator of S3's starts with it.
const LEAD: &[u8; 8] = b"/native/";

/// What all locators of a namespace start with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Namespace(Bytes);

impl Namespace {
    /// `None` unless the name follows the [`RULE`].
    pub fn new(name: &str) -> Option<Self> {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        let is_valid = (1..=NAME_BYTES_MAX).contains(&name.len()) && name.bytes().all(is_allowed);
        is_valid.then(|| Self([LEAD, name.as_bytes(), b"/"].concat().into()))
    }

    /// The name of the namespace that a locator is in.
    pub fn of(locator: &[u8]) -> Option<&str> {
        str::from_utf8(locator.strip_prefix(LEAD)?.split(|byte| *byte == b'/').next()?).ok()
    }

    pub fn locator(&self, name: &[u8]) -> Bytes {
        [&self.0, name].concat().into()
    }

    /// The name in a locator of this namespace.
    pub fn name<'l>(&self, locator: &'l [u8]) -> Option<&'l [u8]> {
        locator.strip_prefix(&self.0[..])
    }
}
