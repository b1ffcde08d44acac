//! Finding a request's route, such that no reading of the request falls under a stricter one.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;

use super::host::{host_matches, host_name};
use super::index::RouteIndex;
use super::path_readings;
use super::prefix::has_ambiguous_parameter;
use super::rate_limit::Limiter;
use crate::auth::{Reason, Refusal};
use crate::config::{Config, Network, Policy, Route, parameter_name, path_segments};
use crate::telemetry::{Metrics, RouteMetrics};
use crate::upstream::Group;

/// Frameworks let these stand in for the method.
const METHOD_OVERRIDES: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];

/// Most specific first: the most segments, then fixed ones before parameters, then `exact`, the host and the method.
pub struct RouteTable {
    entries: Vec<RouteEntry>,
    index: RouteIndex,
    has_capitals: bool,
    has_hosts: bool,
    has_methods: bool,
}

pub struct RouteEntry {
    pub route: Route,
    pub group: Option<Arc<Group>>,
    pub login: Option<Arc<Policy>>,
    pub claim_headers: Vec<(Bytes, String)>,
    pub limiter: Arc<Limiter>,
    pub metrics: RouteMetrics,
}

impl RouteEntry {
    /// `deny` goes before `allow`.
    pub fn check_address_lists(&self, address: std::net::IpAddr) -> Result<(), Refusal> {
        let is_in = |networks: &Vec<Network>| networks.iter().any(|network| network.contains(address));
        if is_in(&self.route.deny) || !self.route.allow.as_ref().is_none_or(is_in) {
            return Err(Reason::AddressDenied.because("this route is not open to the client's address"));
        }
        Ok(())
    }

    /// `size` is the length that the request declares, or what has come of its body so far.
    pub fn check_body_size(&self, size: usize) -> Result<(), Refusal> {
        match self.route.max_body.map(|limit| limit.bytes()) {
            Some(limit) if size > limit => {
                Err(Reason::BodyTooLarge
                    .because(format!("the body is larger than the route's max_body ({limit} bytes)")))
            }
            _ => Ok(()),
        }
    }
}

impl RouteTable {
    pub fn new(config: &Config, groups: &[Arc<Group>], metrics: &Metrics, previous: Option<&Self>) -> Self {
        let earlier = previous.iter().flat_map(|table| &table.entries);
        let earlier: HashMap<_, _> =
            earlier.map(|entry| ((entry.route.match_key(), &*entry.route.methods), entry)).collect();
        let groups: HashMap<_, _> = groups.iter().map(|group| (&group.name, group)).collect();
        let mut entries = Vec::new();
        for route in &config.routes {
            // A reload keeps the counts of a route whose requests and limits are unchanged.
            let limiter = match earlier.get(&(route.match_key(), &*route.methods)) {
                Some(kept) if kept.route.rate_limit == route.rate_limit => kept.limiter.clone(),
                _ => Arc::new(Limiter::new(route)),
            };
            let claim_headers =
                route.claim_headers.iter().map(|(name, claim)| (Bytes::from(name.clone()), claim.clone()));
            entries.push(RouteEntry {
                group: route.upstream.as_ref().and_then(|name| groups.get(name)).map(|group| Arc::clone(group)),
                login: route.login.as_ref().and_then(|name| config.policies.get(name)).cloned(),
                claim_headers: claim_headers.collect(),
                limiter,
                metrics: metrics.route(&route.name),
                route: route.clone(),
            });
        }
        entries.sort_by_cached_key(|RouteEntry { route, .. }| {
            let host = route.host.as_ref().map(|host| (!host.starts_with('*'), host.len()));
            let is_fixed: Vec<bool> =
                path_segments(&route.path).map(|segment| parameter_name(segment).is_none()).collect();
            Reverse((is_fixed.len(), is_fixed, route.exact, host, !route.methods.is_empty()))
        });
        let mut index = RouteIndex::default();
        for (position, entry) in entries.iter().enumerate() {
            index.insert(&entry.route, position);
        }
        Self {
            index,
            has_capitals: config.routes.iter().any(|route| route.path.bytes().any(|byte| byte.is_ascii_uppercase())),
            has_hosts: config.routes.iter().any(|route| route.host.is_some()),
            has_methods: config.routes.iter().any(|route| !route.methods.is_empty()),
            entries,
        }
    }

    pub fn get(&self, index: usize) -> Option<&RouteEntry> {
        self.entries.get(index)
    }

    pub fn find(
        &self,
        host: &str,
        path: &str,
        method: &str,
        headers: &HeaderMap,
    ) -> Result<(usize, &RouteEntry), Refusal> {
        let ambiguous = || {
            Reason::PathAmbiguous
                .because("the path or host is ambiguous: a server could read it as belonging to another route")
        };
        let host = if self.has_hosts { host_name(host).ok_or_else(ambiguous)? } else { "" };
        let primary = path_readings::primary(path);
        let others = path_readings::other_readings(&primary).ok_or_else(ambiguous)?;
        let index = self.position(host, &primary, method, <[u8]>::eq);
        let index = index.ok_or_else(|| Reason::NoRoute.because("no route matches the request"))?;

        let chosen = &self.entries[index];
        if has_ambiguous_parameter(&chosen.route, path) {
            return Err(ambiguous());
        }
        let is_safe = |other: Option<usize>| match other {
            Some(other) => other == index || chosen.route.is_as_strict_as(&self.entries[other].route),
            None => false,
        };
        let fields = self.has_methods.then_some(headers).into_iter().flatten();
        let overrides = fields.filter(|(name, _)| is_method_override(name.as_str())).map(|(_, value)| value);
        for method in overrides.filter_map(|method| method.to_str().ok()).chain([method]) {
            for reading in others.iter().map(Vec::as_slice).chain([&*primary]) {
                // Express, ASP.NET and others route without regard to case.
                let case_matters = self.has_capitals || reading.iter().any(u8::is_ascii_uppercase);
                if !is_safe(self.position(host, reading, method, <[u8]>::eq))
                    || (case_matters && !is_safe(self.position(host, reading, method, <[u8]>::eq_ignore_ascii_case)))
                {
                    return Err(ambiguous());
                }
            }
        }
        Ok((index, chosen))
    }

    fn position(&self, host: &str, path: &[u8], method: &str, same: fn(&[u8], &[u8]) -> bool) -> Option<usize> {
        let mut best: Option<usize> = None;
        self.index.visit(host, path, &mut |position, rest| {
            let route = &self.entries[position].route;
            let mut segments = path_segments(&route.path).zip(path.split(|byte| *byte == b'/').skip(1));
            // Most servers read a path with a last slash as the one without it.
            let matches = best.is_none_or(|best| position < best)
                && (!route.exact || matches!(rest, b"" | b"/"))
                && segments.all(|(own, sent)| parameter_name(own).is_some() || same(own.as_bytes(), sent))
                && route.host.as_deref().is_none_or(|wanted| host_matches(wanted, host))
                && (route.methods.is_empty() || route.methods.iter().any(|listed| listed.eq_ignore_ascii_case(method)));
            if matches {
                best = Some(position);
            }
        });
        best
    }
}

/// CGI-style servers read `_` in a header's name as `-`.
fn is_method_override(name: &str) -> bool {
    name.contains("method") && METHOD_OVERRIDES.contains(&name.replace('_', "-").as_str())
}
