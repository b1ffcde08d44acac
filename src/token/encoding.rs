//! Text encodings: base64url as JOSE uses it (RFC 7515 section 2), and any text as a header value.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// Strict, so that each value has one spelling.
pub fn from_base64url(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text).ok()
}

/// Any text as one header value: percent-encoded UTF-8 wherever it holds `%` or anything but printable
/// ASCII. Spaces at the ends are encoded too, since HTTP would drop them.
pub fn header_text(text: &str) -> std::borrow::Cow<'_, str> {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
    const ESCAPED_WITH_SPACE: &AsciiSet = &ESCAPED.add(b' ');
    let escaped = if text.starts_with(' ') || text.ends_with(' ') { ESCAPED_WITH_SPACE } else { ESCAPED };
    utf8_percent_encode(text, escaped).into()
}
