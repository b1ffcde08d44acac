//! Reading a file however an editor saved it: UTF-8 or UTF-16, with or without a byte-order mark.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::str;

const MAX_FILE: u64 = 4 << 20;

pub fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(io::Error::other("it is over the limit of 4 MiB"));
    }
    Ok(bytes)
}

/// Undoes a byte-order mark or UTF-16 in a key or secret file, and leaves binary content alone.
pub fn as_plain_text(bytes: Vec<u8>) -> Vec<u8> {
    match decode_text(&bytes) {
        Ok(text) if text.is_ascii() || bytes.starts_with(b"\xEF\xBB\xBF") => text.into_bytes(),
        _ => bytes,
    }
}

/// On failure, gives the line of the first byte that cannot be read.
pub fn decode_text(bytes: &[u8]) -> Result<String, usize> {
    // Without a byte-order mark, a zero byte beside a first ASCII character gives UTF-16 away.
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=127, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=127, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map_err(|error| line_after(&bytes[..error.valid_up_to()]))?.to_owned(),
    };
    Ok(text.trim_start_matches('\u{FEFF}').to_owned())
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, usize> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    let mut text = String::new();
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(decoded.map_err(|_| line_after(text.as_bytes()))?);
    }
    if odd.is_empty() { Ok(text) } else { Err(line_after(text.as_bytes())) }
}

/// The number of the line that the byte after `before` is on.
pub fn line_after(before: &[u8]) -> usize {
    before.iter().filter(|byte| **byte == b'\n').count() + 1
}
