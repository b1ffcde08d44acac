//! The ways in which servers read a path. The gateway forwards the path as sent, so all of them must be safe.

use std::borrow::Cow;

use percent_encoding::percent_decode;

const MAX_READINGS: usize = 32;

/// The reading that picks the route. Only escapes that every server undoes alike are undone: non-ASCII text and spaces.
pub fn primary(path: &str) -> Cow<'_, [u8]> {
    let raw = path.as_bytes();
    if !raw.contains(&b'%') {
        return Cow::Borrowed(raw);
    }
    let mut decoded = Vec::with_capacity(raw.len());
    let mut rest = raw;
    while let Some((first, tail)) = rest.split_first() {
        let escaped = tail.get(..2).filter(|_| *first == b'%').and_then(|digits| hex::decode(digits).ok());
        match escaped.as_deref() {
            Some([byte @ (b' ' | 0x80..)]) => {
                decoded.push(*byte);
                rest = &tail[2..];
            }
            _ => {
                decoded.push(*first);
                rest = tail;
            }
        }
    }
    Cow::Owned(decoded)
}

/// Every other reading, reached by any mix and order of what servers do. `None` if one has a dot segment,
/// which browsers never send, or if there are too many to judge.
pub fn other_readings(primary: &[u8]) -> Option<Vec<Vec<u8>>> {
    let is_odd = |pair: &[u8]| matches!(pair, [b'/', b'/' | b'.'] | [b'.' | b' ', b'/'] | [_, b'%' | b'\\' | b';']);
    if !primary.windows(2).any(is_odd) && !matches!(primary.last(), Some(b'.' | b' ')) {
        return Some(Vec::new());
    }
    let mut readings = vec![primary.to_vec()];
    let mut next = 0;
    while let Some(path) = readings.get(next).cloned() {
        if readings.len() > MAX_READINGS || has_dot_segment(&path) {
            return None;
        }
        for reading in normalisations(&path) {
            if !readings.contains(&reading) {
                readings.push(reading);
            }
        }
        next += 1;
    }
    readings.remove(0);
    Some(readings)
}

/// The path after each single thing that some server does to it.
fn normalisations(path: &[u8]) -> [Vec<u8>; 7] {
    let each_segment = |keep: fn(&[u8]) -> &[u8]| segments(path).map(keep).collect::<Vec<_>>().join(&b'/');
    let mut merged = path.to_vec();
    merged.dedup_by(|a, b| *a == b'/' && *b == b'/');
    [
        percent_decode(path).collect(),
        path.iter().map(|byte| if *byte == b'\\' { b'/' } else { *byte }).collect(),
        merged,
        // Servlet containers drop `;parameters`.
        each_segment(|segment| before(segment, b";")),
        // Windows drops dots and spaces at the end of a name, and some routers trim white space.
        each_segment(|segment| {
            let end = segment.iter().rposition(|byte| *byte != b'.' && !byte.is_ascii_whitespace());
            end.map_or(segment.trim_ascii_end(), |end| &segment[..=end])
        }),
        // URL parsers drop tabs and line breaks, and they and Java's `trim` drop other controls at the end.
        path.iter().copied().filter(|byte| !byte.is_ascii_control()).collect(),
        // C strings end at NUL, and a path that is decoded and parsed again ends at `?` or `#`.
        before(path, b"\0?#").to_vec(),
    ]
}

fn has_dot_segment(path: &[u8]) -> bool {
    segments(path).any(|segment| matches!(segment.trim_ascii(), b"." | b".."))
}

fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/')
}

fn before<'a>(bytes: &'a [u8], ends: &[u8]) -> &'a [u8] {
    bytes.split(|byte| ends.contains(byte)).next().unwrap_or_default()
}
