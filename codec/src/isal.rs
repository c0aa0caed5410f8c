//! Multiplies fragments by a matrix with ISA-L, which picks its vector code at run time.

use std::ffi::c_int;
use std::ptr;

// isal-sys builds and links all of ISA-L, but declares only its compression functions.
use isal_sys as _;

use crate::coding::WIDTH_MAX;

unsafe extern "C" {
    fn ec_init_tables(k: c_int, rows: c_int, matrix: *const u8, tables: *mut u8);
    fn ec_encode_data(
        length: c_int,
        k: c_int,
        rows: c_int,
        tables: *const u8,
        inputs: *const *const u8,
        outputs: *const *mut u8,
    );
}

const TABLE_BYTES_PER_COEFFICIENT: usize = 32;

/// ISA-L counts bytes in an `int`, so longer fragments go through in steps.
const STEP_BYTES: usize = if cfg!(test) { 1 << 12 } else { 1 << 30 };

/// A matrix, expanded to the form that this processor's vector code takes.
pub(crate) struct Tables {
    columns: usize,
    rows: usize,
    bytes: Vec<u8>,
}

impl Tables {
    pub(crate) fn new(columns: usize, matrix: &[u8]) -> Self {
        let rows = matrix.len() / columns;
        assert!(columns <= WIDTH_MAX && rows <= WIDTH_MAX);
        let mut bytes = vec![0; matrix.len() * TABLE_BYTES_PER_COEFFICIENT];
        // SAFETY: ISA-L reads `columns * rows` coefficients and writes at most 32 bytes for each.
        unsafe {
            ec_init_tables(columns as c_int, rows as c_int, matrix.as_ptr(), bytes.as_mut_ptr());
        }
        Self { columns, rows, bytes }
    }

    /// Overwrites one output per row, from one input per column, all of one length.
    pub(crate) fn apply<'a>(&self, inputs: &[&[u8]], outputs: impl Iterator<Item = &'a mut [u8]>) {
        assert_eq!(inputs.len(), self.columns);
        let length = inputs[0].len();
        let mut sources = [ptr::null(); WIDTH_MAX];
        for (source, input) in sources.iter_mut().zip(inputs) {
            assert_eq!(input.len(), length);
            *source = input.as_ptr();
        }
        let mut targets = [ptr::null_mut(); WIDTH_MAX];
        let mut rows = 0;
        for output in outputs {
            assert_eq!(output.len(), length);
            targets[rows] = output.as_mut_ptr();
            rows += 1;
        }
        assert_eq!(rows, self.rows);
        if rows == 0 {
            return;
        }
        for start in (0..length).step_by(STEP_BYTES) {
            let sources = sources.map(|source| source.wrapping_add(start));
            let targets = targets.map(|target| target.wrapping_add(start));
            // SAFETY: the tables were built for these counts. The first `columns` sources and
            // `rows` targets each have `length - start` bytes left, as asserted above, and the
            // targets come from exclusive borrows that outlive this call.
            unsafe {
                ec_encode_data(
                    (length - start).min(STEP_BYTES) as c_int,
                    self.columns as c_int,
                    rows as c_int,
                    self.bytes.as_ptr(),
                    sources.as_ptr(),
                    targets.as_ptr(),
                );
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::coding::tests::{every_coding, noise};
    use crate::{matrix, portable};

    unsafe extern "C" {
        fn gf_gen_cauchy1_matrix(matrix: *mut u8, rows: c_int, k: c_int);
    }

    #[test]
    fn the_matrix_is_isal_s_cauchy_matrix() {
        for coding in every_coding() {
            let (k, width) = (coding.k(), coding.width());
            let mut theirs = vec![0; k * width];
            // SAFETY: ISA-L writes `width * k` bytes.
            unsafe { gf_gen_cauchy1_matrix(theirs.as_mut_ptr(), width as c_int, k as c_int) };
            assert_eq!(matrix::from_data(k, 0..width), theirs, "{coding}");
        }
    }

    #[test]
    fn the_portable_coder_gives_the_same_bytes() {
        for coding in every_coding() {
            let k = coding.k();
            let rows = matrix::from_data(k, k..coding.width());
            let (fast, plain) = (Tables::new(k, &rows), portable::Tables::new(k, &rows));
            for length in [0, 1, 15, 31, 33, 64, 127, STEP_BYTES + 77] {
                let data: Vec<_> = (0..k).map(|i| noise(i, length)).collect();
                let data: Vec<_> = data.iter().map(Vec::as_slice).collect();
                let mut ours = vec![vec![0xaa; length]; coding.m()];
                let mut theirs = vec![vec![0x55; length]; coding.m()];
                plain.apply(&data, ours.iter_mut().map(Vec::as_mut_slice));
                fast.apply(&data, theirs.iter_mut().map(Vec::as_mut_slice));
                assert!(ours == theirs, "{coding}, length {length}");
            }
        }
    }
}
