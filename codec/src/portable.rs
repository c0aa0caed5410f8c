//! Multiplies fragments by a matrix in plain Rust.

use crate::field::multiply;

/// A matrix, expanded to the 256 products of each coefficient.
pub(crate) struct Tables {
    columns: usize,
    products: Vec<[u8; 256]>,
}

impl Tables {
    pub(crate) fn new(columns: usize, matrix: &[u8]) -> Self {
        let products = matrix
            .iter()
            .map(|&factor| std::array::from_fn(|value| multiply(factor, value as u8)))
            .collect();
        Self { columns, products }
    }

    /// Overwrites one output per row, from one input per column, all of one length.
    pub(crate) fn apply<'a>(&self, inputs: &[&[u8]], outputs: impl Iterator<Item = &'a mut [u8]>) {
        for (output, row) in outputs.zip(self.products.chunks_exact(self.columns)) {
            output.fill(0);
            for (input, products) in inputs.iter().zip(row) {
                for (sum, &value) in output.iter_mut().zip(*input) {
                    *sum ^= products[usize::from(value)];
                }
            }
        }
    }
}
