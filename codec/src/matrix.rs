//! The coefficients that turn some fragments into others. Matrices are row-major, k columns wide.

use crate::field::{inverse, multiply};

/// How the fragment at `position` is made from the k data fragments: a row of the identity, or
/// below it one of a Cauchy matrix. This is part of the format on the drives.
fn row(k: usize, position: usize) -> impl Iterator<Item = u8> {
    (0..k).map(move |column| {
        if position < k { u8::from(position == column) } else { inverse((position ^ column) as u8) }
    })
}

/// The rows that make the fragments at `positions` from the data fragments.
pub(crate) fn from_data(k: usize, positions: impl Iterator<Item = usize>) -> Vec<u8> {
    positions.flat_map(|position| row(k, position)).collect()
}

/// The rows that make the fragments at `targets` from the k distinct ones at `sources`.
pub(crate) fn from_sources(sources: &[usize], targets: impl Iterator<Item = usize>) -> Vec<u8> {
    let k = sources.len();
    let decode = invert(k, from_data(k, sources.iter().copied()));
    let mut rows = Vec::new();
    for target in targets {
        let start = rows.len();
        rows.resize(start + k, 0);
        for (factor, decode_row) in row(k, target).zip(decode.chunks_exact(k)) {
            add_multiple(&mut rows[start..], decode_row, factor);
        }
    }
    rows
}

fn add_multiple(sum: &mut [u8], row: &[u8], factor: u8) {
    for (sum, &value) in sum.iter_mut().zip(row) {
        *sum ^= multiply(factor, value);
    }
}

/// Gauss-Jordan elimination.
fn invert(k: usize, mut matrix: Vec<u8>) -> Vec<u8> {
    let mut result = from_data(k, 0..k);
    for column in 0..k {
        let pivot = (column..k)
            .find(|row| matrix[row * k + column] != 0)
            .expect("any k distinct rows of a Cauchy code are independent");
        let scale = inverse(matrix[pivot * k + column]);
        for side in [&mut matrix, &mut result] {
            for i in 0..k {
                side.swap(column * k + i, pivot * k + i);
                side[column * k + i] = multiply(side[column * k + i], scale);
            }
        }
        for row in (0..k).filter(|&row| row != column) {
            let factor = matrix[row * k + column];
            for side in [&mut matrix, &mut result] {
                for i in 0..k {
                    side[row * k + i] ^= multiply(factor, side[column * k + i]);
                }
            }
        }
    }
    result
}
