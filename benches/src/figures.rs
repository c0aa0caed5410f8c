//! Units and averages.

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

pub fn mib(bytes: u64) -> f64 {
    bytes as f64 / MIB as f64
}

pub fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole as f64
}

pub fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
}
