//! Diffs: what has changed between two snapshots, as a stream that another cluster can take in.
//!
//! A whole image is a diff from nothing.

mod export;
mod format;
mod import;

pub use export::Export;
pub use format::{Begin, DATA_BYTES_MAX, Decoder, Encoder, Flaw, Frame, Mark, frames_of};
pub use import::Import;
