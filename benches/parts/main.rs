//! Criterion benchmarks of the parts that each request goes through.

mod codec;
mod cores;
mod index;

use criterion::{criterion_group, criterion_main};

criterion_group!(parts, codec::coding, codec::checksums, index::index, cores::messages);
criterion_main!(parts);
