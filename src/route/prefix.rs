//! Replacing the part of a request's path that its route has matched.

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
    if rest.is_empty() { start } else { format!("{}{rest}", start.trim_end_matches('/')) }
}

/// The path that the route's upstream gets.
pub fn upstream_path<'a>(route: &Route, path: &'a str) -> std::borrow::Cow<'a, str> {
    route.new_prefix().map_or(path.into(), |prefix| replace_prefix(route, path, prefix).into())
}
