//! Replacing the part of a request's path that its route has matched.

use super::path_readings;
use crate::config::{Route, parameter_name, path_segments};

/// The part that the route's `path` has matched, as it was sent, and the rest.
pub fn split_prefix<'a>(route: &Route, path: &'a str) -> (&'a str, &'a str) {
    // By segments, since the prefix may have come percent-encoded.
    let end = path.match_indices('/').nth(path_segments(&route.path).count());
    path.split_at(end.map_or(path.len(), |(index, _)| index))
}

/// `path` with `replacement` in place of the route's prefix. A `{name}` in it is the segment that the client sent.
pub fn replace_prefix(route: &Route, path: &str, replacement: &str) -> String {
    let (prefix, rest) = split_prefix(route, path);
    let sent_for = |segment| {
        let mut pairs = path_segments(&route.path).zip(prefix.split('/').skip(1));
        let sent = parameter_name(segment).and_then(|_| pairs.find(|(own, _)| *own == segment));
        sent.map_or(segment, |(_, sent)| sent)
    };
    let start = replacement.split('/').map(sent_for).collect::<Vec<_>>().join("/");
    if rest.is_empty() || route.exact { start } else { format!("{}{rest}", start.trim_end_matches('/')) }
}

/// Whether some server could read a parameter as no segment or as several, and so leave the path that it is put into.
pub fn has_ambiguous_parameter(route: &Route, path: &str) -> bool {
    if route.rewrite.is_none() && route.redirect.is_none() {
        return false;
    }
    let is_ambiguous = |sent: &str| {
        let segment = [b"/", &*path_readings::primary(sent)].concat();
        let is_broken =
            |reading: &Vec<u8>| reading.len() < 2 || reading[1..].iter().any(|byte| b"/\\?#\0".contains(byte));
        is_broken(&segment) || path_readings::other_readings(&segment).is_none_or(|others| others.iter().any(is_broken))
    };
    let mut pairs = path_segments(&route.path).zip(path.split('/').skip(1));
    pairs.any(|(own, sent)| parameter_name(own).is_some() && is_ambiguous(sent))
}

/// The path that the route's upstream gets.
pub fn upstream_path<'a>(route: &Route, path: &'a str) -> std::borrow::Cow<'a, str> {
    route.new_prefix().map_or(path.into(), |prefix| replace_prefix(route, path, prefix).into())
}
