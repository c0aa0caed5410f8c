//! XXH3-64, the checksum of everything on a drive, and a hash for names that users choose.

use sha2::{Digest, Sha256};
use twox_hash::XxHash3_64;

/// The XXH3-64 hash of `bytes`.
#[inline]
pub fn checksum(bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot(bytes)
}

/// The XXH3-64 hash of `bytes` under `seed`.
#[inline]
pub fn checksum_seeded(seed: u64, bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(seed, bytes)
}

/// The first 64 bits of SHA-256, big-endian. Unlike XXH3, it cannot be steered to a given value.
pub fn fingerprint(bytes: &[u8]) -> u64 {
    u64::from_be_bytes(*Sha256::digest(bytes).first_chunk().expect("it has 32 bytes"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SEED: u64 = 0x0123_4567_89ab_cdef;

    /// Length, hash and seeded hash, from the C library: one row for each of XXH3's code paths.
    const KNOWN: &[(usize, u64, u64)] = &[
        (0, 0x2d06_8005_38d3_94c2, 0xcc1c_a35a_1b08_9c5c),
        (3, 0x5f42_99fc_161c_9cbb, 0x6db0_8023_5333_6496),
        (8, 0x3a1c_2d7c_85af_88f8, 0xd204_fc26_419c_7d22),
        (16, 0x8355_e3a6_f617_70db, 0x1dca_78f4_947e_d52c),
        (128, 0x85c6_174c_7ff4_c46b, 0xde26_ec47_6dc4_3954),
        (240, 0x375a_384d_957f_e865, 0x4b15_93ee_9603_224a),
        (241, 0x02e8_cd95_421c_6d02, 0xace3_afe8_4c9a_df7c),
        (4096, 0x7135_ffa5_04f1_bc71, 0x1d9c_372e_e81c_a59c),
        (65537, 0x7033_1d53_d92b_bc56, 0xae67_3fac_530a_90b1),
    ];

    #[test]
    fn a_fingerprint_begins_the_digest_in_fips_180() {
        assert_eq!(fingerprint(b"abc"), 0xba78_16bf_8f01_cfea);
    }

    #[test]
    fn matches_the_reference_library() {
        for &(length, plain, seeded) in KNOWN {
            let bytes: Vec<u8> = (0..length).map(|i| (i % 251) as u8).collect();
            assert_eq!(checksum(&bytes), plain, "length {length}");
            assert_eq!(checksum_seeded(0, &bytes), plain, "length {length}");
            assert_eq!(checksum_seeded(SEED, &bytes), seeded, "length {length}");
        }
    }
}
