//! Decoding a configuration file, however an editor saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};

/// A drive given as the configuration by mistake must not be read whole.
const BYTES_MAX: u64 = 1 << 20;

pub fn read(path: &Path) -> Result<String> {
    let name = path.display();
    let mut bytes = Vec::new();
    if let Err(error) = File::open(path).and_then(|f| f.take(BYTES_MAX + 1).read_to_end(&mut bytes))
    {
        bail!("cannot read {name}: {error}; check the path, or write one with `scree init`");
    }
    if bytes.is_empty() {
        bail!("{name} is empty: if `scree init` was interrupted, remove it and run that again");
    }
    if bytes.len() as u64 > BYTES_MAX {
        bail!("{name} is over 1 MiB, so it is not a configuration: check the path");
    }
    decode(&bytes).with_context(|| name.to_string())
}

/// Tells UTF-16 from UTF-8 as YAML does: by a byte-order mark, or the zero in an ASCII character.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let text = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let valid = &bytes[..error.utf8_error().valid_up_to()];
            let line = valid.split(|&byte| byte == b'\n').count();
            anyhow!("line {line} is not UTF-8: save the file as UTF-8")
        })?,
    };
    if text.contains('\0') {
        bail!("this is not UTF-8 or UTF-16 text: check the path, and save the file as UTF-8");
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, rest) = bytes.as_chunks();
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<String, _>>()
        .ok()
        .filter(|_| rest.is_empty())
        .context("this is not valid UTF-16: save the file as UTF-8")
}
