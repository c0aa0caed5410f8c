//! Coding and checksums, on one chunk.

use std::hint::black_box;

use criterion::{Criterion, Throughput};
use scree_codec::digest::{Algorithm, Md5, Md5Lanes};
use scree_codec::{Coding, checksum};

const CHUNK_BYTES: usize = 4 << 20;
/// What the store gives a checksum.
const BLOCK_BYTES: usize = 4096;

fn noise() -> Vec<u8> {
    let mut chunk = vec![0; CHUNK_BYTES];
    fastrand::Rng::with_seed(1).fill(&mut chunk);
    chunk
}

pub fn coding(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("coding 4+2");
    group.throughput(Throughput::BytesDecimal(CHUNK_BYTES as u64));
    let (coding, chunk) = (Coding::new(4, 2).expect("a coding"), noise());
    let data = Vec::from_iter(chunk.chunks(CHUNK_BYTES / coding.k()));
    let mut parity = vec![vec![0; data[0].len()]; coding.m()];
    let mut encode =
        || coding.encode(&data, &mut Vec::from_iter(parity.iter_mut().map(|it| &mut it[..])));
    encode();
    group.bench_function("encode", |bencher| bencher.iter(&mut encode));

    let all =
        Vec::from_iter(data.iter().copied().chain(parity.iter().map(|it| &it[..])).enumerate());
    for lost in [1, 2] {
        let mut rebuilt = vec![vec![0; data[0].len()]; lost];
        let mut rebuild = || {
            let mut want = Vec::from_iter(rebuilt.iter_mut().map(|it| &mut it[..]).enumerate());
            coding.rebuild(&all[lost..], &mut want).expect("enough fragments");
        };
        rebuild();
        group.bench_function(format!("rebuild {lost}"), |bencher| bencher.iter(&mut rebuild));
        assert!(rebuilt == data[..lost]);
    }
}

pub fn checksums(criterion: &mut Criterion) {
    let (mut group, chunk) = (criterion.benchmark_group("checksums"), noise());
    group.throughput(Throughput::BytesDecimal(CHUNK_BYTES as u64));
    group.bench_function("XXH3 by blocks", |bencher| {
        bencher.iter(|| black_box(&chunk).chunks(BLOCK_BYTES).map(checksum).fold(0, |a, b| a ^ b))
    });
    for algorithm in [Algorithm::Crc32c, Algorithm::Crc64Nvme, Algorithm::Sha256] {
        group.bench_function(format!("{algorithm:?}"), |bencher| {
            bencher.iter(|| algorithm.digest(black_box(&chunk)))
        });
    }
    for count in [1, 2, 4, 8, 16] {
        let inputs = Vec::from_iter(chunk.chunks(CHUNK_BYTES / count));
        let (mut lanes, mut streams) = (Md5Lanes::default(), vec![Md5::default(); count]);
        group.bench_function(format!("MD5 x {count}"), |bencher| {
            bencher.iter(|| lanes.update(black_box(&mut streams), &inputs))
        });
    }
}
