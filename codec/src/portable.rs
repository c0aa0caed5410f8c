//! Multiplies fragments by a matrix in plain Rust, which the compiler turns into vector code.
//!
//! By Horner's rule a row takes seven doublings, and a sum for each bit set in its coefficients.

use crate::field::double;

/// Stays in the registers of any processor with vectors.
type Block = [u8; 128];

pub(crate) struct Tables {
    /// For each row, and each bit from the highest down: the columns whose coefficient has it.
    rows: Vec<[Vec<usize>; 8]>,
}

#[inline(always)]
fn block_of<'a>(bits: &[Vec<usize>; 8], input: impl Fn(usize) -> &'a Block) -> Block {
    let mut sum: Block = [0; _];
    for columns in bits {
        sum.iter_mut().for_each(|byte| *byte = double(*byte));
        for column in columns {
            sum.iter_mut().zip(input(*column)).for_each(|(sum, byte)| *sum ^= byte);
        }
    }
    sum
}

impl Tables {
    pub(crate) fn new(columns: usize, matrix: &[u8]) -> Self {
        let with_bit = |row: &[u8], bit: usize| {
            (0..columns).filter(|at| row[*at] & (0x80u8 >> bit) != 0).collect()
        };
        Self {
            rows: matrix
                .chunks_exact(columns)
                .map(|row| std::array::from_fn(|bit| with_bit(row, bit)))
                .collect(),
        }
    }

    /// Overwrites one output per row, from one input per column, all of one length.
    pub(crate) fn apply<'a>(&self, inputs: &[&[u8]], outputs: impl Iterator<Item = &'a mut [u8]>) {
        let padded_rest = |input: &&'_ [u8]| {
            let (rest, mut padded) = (input.as_chunks::<{ size_of::<Block>() }>().1, [0; _]);
            padded[..rest.len()].copy_from_slice(rest);
            padded
        };
        let rests: Vec<Block> = inputs.iter().map(padded_rest).collect();
        let blocks: Vec<&[Block]> = inputs.iter().map(|input| input.as_chunks().0).collect();
        for (output, bits) in outputs.zip(&self.rows) {
            let (whole, rest) = output.as_chunks_mut();
            for (at, block) in whole.iter_mut().enumerate() {
                *block = block_of(bits, |column| &blocks[column][at]);
            }
            rest.copy_from_slice(&block_of(bits, |column| &rests[column])[..rest.len()]);
        }
    }
}
