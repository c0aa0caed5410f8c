//! Pure functions on bytes: erasure coding, checksums, digests and compression.
//!
//! With the feature `isal`, erasure coding runs on ISA-L's vector code. Without it, a portable
//! coder gives the same bytes.

mod checksum;
mod coding;
pub mod compression;
pub mod digest;
mod field;
#[cfg(feature = "isal")]
mod isal;
mod matrix;
#[cfg(any(test, not(feature = "isal")))]
mod portable;

pub use checksum::{checksum, checksum_seeded, fingerprint};
pub use coding::{Coding, CodingError};
