//! A route's `path`: whole segments, of which `{name}` stands for any one.

use super::problem::{At, Problem};

/// The segments of a checked path. `/` has none.
pub fn path_segments(path: &str) -> impl Iterator<Item = &str> {
    path.split('/').skip(1).filter(|segment| !segment.is_empty())
}

/// The name in a segment such as `{id}`.
pub fn parameter_name(segment: &str) -> Option<&str> {
    let name = segment.strip_prefix('{')?.strip_suffix('}')?;
    let is_plain = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    is_plain.then_some(name)
}

pub(super) fn check_path(path: &str, at: &At) -> Result<(), Problem> {
    let is_plain = |segment: &str| {
        !matches!(segment, "" | "." | "..") && !segment.contains(|c: char| c.is_control() || "*?#;%\\{}".contains(c))
    };
    let mut segments = path.split('/').skip(1);
    at.require(
        path == "/"
            || (path.starts_with('/')
                && segments.all(|segment| is_plain(segment) || parameter_name(segment).is_some())),
        "this is not a path prefix",
        "write whole segments with no wildcard or percent-encoding, such as \"/api\" or \"/users/{id}\"; a prefix \
         also matches every path below it",
    )?;
    // Such a route would match nothing, and the requests that it is meant to guard would fall to another.
    at.require(
        !path_segments(path).any(is_foreign_parameter),
        "this has a parameter in another framework's notation, which would be taken as plain text",
        "write it like \"/users/{id}\"",
    )?;
    at.require(
        path.trim_end() == path && !path.contains(['\u{A0}', '\u{200B}', '\u{FEFF}']),
        "this ends with a space, or has a non-breaking space or an invisible character",
        "type the path again",
    )
}

/// For a path or URL that takes the place of `path`, and may repeat its parameters.
pub(super) fn check_replacement(replacement: &str, path: &str, at: &At) -> Result<(), Problem> {
    let is_known = |segment: &str| parameter_name(segment).is_some() && path_segments(path).any(|own| own == segment);
    let is_plain = |segment: &str| {
        !matches!(segment, "." | "..")
            && segment.bytes().all(|byte| byte.is_ascii_graphic() && !b"{}\\\"<>".contains(&byte))
    };
    at.require(
        replacement.split('/').all(|segment| is_plain(segment) || is_known(segment)),
        "this has a space, a character that is not allowed in a URL, or a parameter that is not in `path`",
        "percent-encode such characters, and write a parameter as a whole segment",
    )
}

/// As Express, Flask or Next.js writes one.
fn is_foreign_parameter(segment: &str) -> bool {
    (segment.starts_with(':') && segment.len() > 1)
        || (segment.starts_with('<') && segment.ends_with('>'))
        || (segment.starts_with('[') && segment.ends_with(']'))
}
