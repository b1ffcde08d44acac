//! A tree of the routes' paths, so that a look-up costs the same however many routes there are.

use std::borrow::Cow;
use std::collections::HashMap;

use crate::config::{Route, parameter_name, path_segments};

/// It ignores letter case, and knows nothing of methods. What it finds are candidates.
#[derive(Default)]
pub struct RouteIndex {
    by_segment: HashMap<Vec<u8>, RouteIndex>,
    by_parameter: Option<Box<RouteIndex>>,
    /// The routes whose path ends here: those for one host name, and the rest.
    by_host: HashMap<Vec<u8>, Vec<usize>>,
    other_routes: Vec<usize>,
}

impl RouteIndex {
    pub fn insert(&mut self, route: &Route, position: usize) {
        let mut node = self;
        for segment in path_segments(&route.path) {
            node = match parameter_name(segment) {
                Some(_) => node.by_parameter.get_or_insert_default(),
                None => node.by_segment.entry(segment.as_bytes().to_ascii_lowercase()).or_default(),
            };
        }
        match route.host.as_deref().filter(|host| !host.starts_with('*')) {
            Some(host) => node.by_host.entry(host.into()).or_default().push(position),
            None => node.other_routes.push(position),
        }
    }

    /// Calls `found` with each route whose path `path` starts with, and the rest of `path`.
    pub fn visit(&self, host: &str, path: &[u8], found: &mut impl FnMut(usize, &[u8])) {
        let of_host = if self.by_host.is_empty() { None } else { self.by_host.get(&*lower_case(host.as_bytes())) };
        for position in of_host.into_iter().flatten().chain(&self.other_routes) {
            found(*position, path);
        }
        let Some(below) = path.strip_prefix(b"/").filter(|below| !below.is_empty()) else { return };
        let (segment, rest) = below.split_at(memchr::memchr(b'/', below).unwrap_or(below.len()));
        let by_segment = if self.by_segment.is_empty() { None } else { self.by_segment.get(&*lower_case(segment)) };
        for node in by_segment.into_iter().chain(self.by_parameter.as_deref()) {
            node.visit(host, rest, found);
        }
    }
}

fn lower_case(text: &[u8]) -> Cow<'_, [u8]> {
    if text.iter().any(u8::is_ascii_uppercase) { text.to_ascii_lowercase().into() } else { text.into() }
}
