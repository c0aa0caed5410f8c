//! The framing that HTTP's chunked coding and `aws-chunked` share.
//!
//! The decoder sees framing bytes only. It says how many of the next bytes are payload, so the
//! caller can receive those straight into their final buffer.

use crate::error::{Code, Error, Result};

const LINE_MAX: usize = 1024;
const TRAILER_LINES_MAX: usize = 16;

#[derive(Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    /// A chunk begins. The last has size zero.
    Start {
        size: u64,
        extension: &'a str,
    },
    /// The payload of a chunk, other than the last, has ended.
    End,
    Trailer {
        name: &'a str,
        value: &'a str,
    },
    /// An empty line after the last chunk.
    Blank,
}

#[derive(Default)]
enum Expected {
    #[default]
    Size,
    PayloadEnd,
    Trailer {
        seen: usize,
    },
}

#[derive(Default)]
pub struct Chunked {
    expected: Expected,
    payload: u64,
    line: Vec<u8>,
}

impl Chunked {
    /// How many of the next bytes are payload. At zero, framing comes next.
    pub fn payload(&self) -> u64 {
        self.payload
    }

    pub fn advance(&mut self, count: usize) {
        self.payload -= count as u64;
    }

    pub fn in_line(&self) -> bool {
        self.line.last().is_some_and(|byte| *byte != b'\n')
    }

    /// Takes at most one line. Returns the bytes used, and the frame if the line is complete.
    pub fn feed(&mut self, input: &[u8]) -> Result<(usize, Option<Frame<'_>>)> {
        if !self.in_line() {
            self.line.clear();
        }
        let used = memchr::memchr(b'\n', input).map_or(input.len(), |end| end + 1);
        if self.line.len() + used > LINE_MAX {
            return Err(malformed());
        }
        self.line.extend_from_slice(&input[..used]);
        let Some(line) = self.line.strip_suffix(b"\n") else {
            return Ok((used, None));
        };
        let line = std::str::from_utf8(line).map_err(|_| malformed())?;
        let frame = match &mut self.expected {
            Expected::Size => {
                let line = line.strip_suffix('\r').ok_or_else(malformed)?;
                let (digits, extension) = line.split_once(';').unwrap_or((line, ""));
                let size =
                    u64::from_str_radix(digits, 16).ok().filter(|_| !digits.starts_with('+'));
                self.payload = size.ok_or_else(malformed)?;
                self.expected = match self.payload {
                    0 => Expected::Trailer { seen: 0 },
                    _ => Expected::PayloadEnd,
                };
                Frame::Start { size: self.payload, extension }
            }
            Expected::PayloadEnd if line == "\r" => {
                self.expected = Expected::Size;
                Frame::End
            }
            Expected::Trailer { seen } if *seen < TRAILER_LINES_MAX => {
                *seen += 1;
                match line.split_once(':') {
                    Some((name, value)) => Frame::Trailer { name, value: value.trim() },
                    None if line == "\r" => Frame::Blank,
                    None => return Err(malformed()),
                }
            }
            _ => return Err(malformed()),
        };
        Ok((used, Some(frame)))
    }
}

fn malformed() -> Error {
    Code::IncompleteBody.because("The body's chunk framing is malformed.")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn decode(wire: &[u8], step: usize) -> Result<Option<Vec<u8>>> {
        let (mut decoder, mut payload) = (Chunked::default(), Vec::new());
        for mut input in wire.chunks(step) {
            while !input.is_empty() {
                let mut used = decoder.payload().min(input.len() as u64) as usize;
                payload.extend_from_slice(&input[..used]);
                decoder.advance(used);
                if used == 0 {
                    match decoder.feed(input)? {
                        (_, Some(Frame::Blank)) => return Ok(Some(payload)),
                        (count, _) => used = count,
                    }
                }
                input = &input[used..];
            }
        }
        Ok(None)
    }

    proptest! {
        #[test]
        fn payload_is_the_same_however_the_bytes_arrive(
            chunks in prop::collection::vec(prop::collection::vec(any::<u8>(), 1..40), 0..6),
            step in 1..50usize,
        ) {
            let mut wire = Vec::new();
            for chunk in &chunks {
                wire.extend([format!("{:X};a=b\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
            }
            wire.extend(b"0\r\nname: value\r\n\r\n");
            prop_assert_eq!(decode(&wire, step).unwrap(), Some(chunks.concat()));
            prop_assert_eq!(decode(&wire[..wire.len() - 1], step).unwrap(), None);
        }
    }

    #[test]
    fn bad_framing_is_refused() {
        let long = "1".repeat(LINE_MAX + 1);
        let endless = format!("0\r\n{}", "a:b\r\n".repeat(TRAILER_LINES_MAX + 1));
        let short = ["\r\n", "+1\r\n", "1\n", "g\r\n", "1\r\nab\r\n", "11111111111111111\r\n"];
        for wire in short.into_iter().chain([&*long, &endless]) {
            assert!(decode(wire.as_bytes(), 7).is_err(), "{wire:.20?}");
        }
    }
}
