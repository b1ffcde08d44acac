//! Finding a request's route, such that no reading of the request falls under a stricter one.

use std::cmp::Reverse;
use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;

use super::host::{host_matches, host_name};
use super::path_readings;
use super::rate_limit::Limiter;
use crate::auth::{Reason, Refusal};
use crate::config::{Config, Policy, Route};
use crate::telemetry::{Metrics, RouteMetrics};
use crate::upstream::Group;

/// Frameworks let these stand in for the method.
const METHOD_OVERRIDES: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];

/// Most specific first: the longest path, then the host, then the method.
pub struct RouteTable {
    entries: Vec<RouteEntry>,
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

impl RouteTable {
    pub fn new(config: &Config, groups: &[Arc<Group>], metrics: &Metrics, previous: Option<&Self>) -> Self {
        let mut entries = Vec::new();
        for route in &config.routes {
            let limiter = match previous.and_then(|table| table.limiter_for(route)) {
                Some(kept) => kept,
                None => Arc::new(Limiter::new(route)),
            };
            let claim_headers =
                route.claim_headers.iter().map(|(name, claim)| (Bytes::from(name.clone()), claim.clone()));
            entries.push(RouteEntry {
                group: groups.iter().find(|group| Some(&group.name) == route.upstream.as_ref()).cloned(),
                login: route.login.as_ref().and_then(|name| config.policies.get(name)).cloned(),
                claim_headers: claim_headers.collect(),
                limiter,
                metrics: metrics.route(&route.name),
                route: route.clone(),
            });
        }
        entries.sort_by_key(|RouteEntry { route, .. }| {
            let host = route.host.as_ref().map(|host| (!host.starts_with('*'), host.len()));
            Reverse((route.path.len(), host, !route.methods.is_empty()))
        });
        Self {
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
        let ambiguous = || Reason::PathAmbiguous.because("servers could read this request as one for another route");
        let host = if self.has_hosts { host_name(host).ok_or_else(ambiguous)? } else { "" };
        let primary = path_readings::primary(path);
        let others = path_readings::other_readings(&primary).ok_or_else(ambiguous)?;
        let index = self.position(host, &primary, method, <[u8]>::eq);
        let index = index.ok_or_else(|| Reason::NoRoute.because("no route matches the request"))?;

        let chosen = &self.entries[index];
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

    /// A reload keeps the counts of a route whose requests and limits are unchanged.
    fn limiter_for(&self, route: &Route) -> Option<Arc<Limiter>> {
        let same = self.entries.iter().find(|entry| {
            entry.route.host == route.host
                && entry.route.path == route.path
                && entry.route.methods == route.methods
                && entry.route.rate_limit == route.rate_limit
        })?;
        Some(same.limiter.clone())
    }

    fn position(&self, host: &str, path: &[u8], method: &str, same: fn(&[u8], &[u8]) -> bool) -> Option<usize> {
        self.entries.iter().position(|RouteEntry { route, .. }| {
            let prefix = route.path.trim_end_matches('/').as_bytes();
            let Some((head, rest)) = path.split_at_checked(prefix.len()) else { return false };
            same(head, prefix)
                && matches!(rest.first(), None | Some(b'/'))
                && route.host.as_deref().is_none_or(|wanted| host_matches(wanted, host))
                && (route.methods.is_empty() || route.methods.iter().any(|listed| listed.eq_ignore_ascii_case(method)))
        })
    }
}

/// CGI-style servers read `_` in a header's name as `-`.
fn is_method_override(name: &str) -> bool {
    name.contains("method") && METHOD_OVERRIDES.contains(&name.replace('_', "-").as_str())
}
