//! LZ4 blocks, which are quick enough not to set the pace of a 10GbE link.

/// `None` unless it saves at least a sixteenth.
pub fn compress(plain: &[u8]) -> Option<Vec<u8>> {
    let packed = lz4_flex::block::compress(plain);
    (packed.len() < plain.len() - plain.len() / 16).then_some(packed)
}

/// `None` unless `packed` gives exactly `len` bytes.
pub fn decompress(packed: &[u8], len: usize) -> Option<Vec<u8>> {
    lz4_flex::block::decompress(packed, len).ok().filter(|plain| plain.len() == len)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::checksum;

    #[test]
    fn only_what_shrinks_is_compressed() {
        let text = b"scree ".repeat(1000);
        let packed = compress(&text).unwrap();
        assert_eq!(decompress(&packed, text.len()).unwrap(), text);
        assert_eq!(decompress(&packed, text.len() - 1), None);
        assert_eq!(decompress(&packed, text.len() + 1), None);
        let noise = (0..=255).flat_map(|byte| checksum(&[byte]).to_le_bytes());
        assert_eq!(compress(&Vec::from_iter(noise)), None);
        assert_eq!(compress(&[]), None);
    }
}
