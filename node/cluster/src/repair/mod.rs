//! Keeping every chunk whole, and where it belongs.
//!
//! A *pass* goes through all claimed chunks, asks the drives what they have, and writes what is
//! missing. That one mechanism rebuilds a lost drive, fills a new one, drains an old one, widens
//! narrow stripes and changes a pool's coding.

pub(crate) mod chunk;
pub(crate) mod group;
pub(crate) mod plan;
pub(crate) mod scrubber;
pub(crate) mod warden;
