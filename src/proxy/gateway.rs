//! The running gateway, and the config that is in effect.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::ArcSwap;

use super::rewriting::owned_headers::OwnedHeaders;
use crate::auth::{Auth, Node, Peers, Reason};
use crate::config::{Config, ConfigError, Limits};
use crate::route::RouteTable;
use crate::telemetry::{Metrics, RouteMetrics, Throttle};
use crate::upstream::Group;

/// The running gateway. A request takes one [`ActiveConfig`] at its start and keeps it, whatever is reloaded meanwhile.
pub struct Gateway {
    active: ArcSwap<ActiveConfig>,
    pub(super) draining: AtomicBool,
    pub(super) upstream_log: Throttle,
}

pub struct ActiveConfig {
    pub auth: Arc<Auth>,
    pub routing: Routing,
}

/// A config with its keys and routes built. Nothing has been opened or started yet.
pub struct Prepared {
    pub config: Arc<Config>,
    pub peers: Peers,
    pub routing: Routing,
}

pub struct Routing {
    pub groups: Vec<Arc<Group>>,
    pub(super) routes: RouteTable,
    pub(super) owned: OwnedHeaders,
    pub(super) own_endpoints: RouteMetrics,
    pub(super) unrouted: RouteMetrics,
}

impl Prepared {
    /// What is configured as in `previous` keeps its state: fetched keys, server health, rate limit counts.
    pub fn new(config: Config, metrics: &Arc<Metrics>, previous: Option<&ActiveConfig>) -> Result<Self, ConfigError> {
        let peers = Peers::new(&config, metrics, previous.map(|active| &active.auth.peers))?;
        let previous = previous.map(|active| &active.routing);
        let groups = config.upstreams.iter().map(|(name, upstream)| {
            let known = previous.and_then(|routing| routing.groups.iter().find(|group| group.name == *name));
            match known {
                Some(group) if group.config == *upstream => Ok(group.clone()),
                _ => Group::new(name, upstream, metrics.clone(), known.map(Arc::as_ref)).map(Arc::new),
            }
        });
        let groups: Vec<_> = groups.collect::<Result<_, _>>().map_err(|problem| config.source.locate(problem))?;
        let routing = Routing {
            routes: RouteTable::new(&config, &groups, metrics, previous.map(|routing| &routing.routes)),
            owned: OwnedHeaders::new(&config),
            own_endpoints: metrics.route("(gateway)"),
            unrouted: metrics.route("(none)"),
            groups,
        };
        Ok(Self { config: Arc::new(config), peers, routing })
    }

    pub async fn start(self, node: Arc<Node>) -> ActiveConfig {
        futures_util::future::join_all(self.routing.groups.iter().map(Group::start)).await;
        ActiveConfig { auth: Auth::start(self.config, self.peers, node), routing: self.routing }
    }
}

#[cfg(any(fuzzing, test))]
impl Routing {
    pub fn route_of(&self, path: &str) -> Option<&crate::config::Route> {
        crate::telemetry::path_for_log(path);
        self.routes.find("", path, "GET", &http::HeaderMap::new()).ok().map(|(_, entry)| &entry.route)
    }
}

impl ActiveConfig {
    pub fn forget_other_series(&self) {
        let unrouted = [&self.routing.own_endpoints.name, &self.routing.unrouted.name];
        let routes = self.auth.config.routes.iter().map(|route| &route.name).chain(unrouted).map(String::as_str);
        let upstreams = self.auth.config.upstreams.keys().map(String::as_str);
        self.auth.node.metrics.keep_only(&routes.collect(), &upstreams.collect());
    }
}

impl Gateway {
    pub fn new(active: ActiveConfig) -> Arc<Self> {
        Arc::new(Self {
            active: ArcSwap::from_pointee(active),
            draining: AtomicBool::new(false),
            upstream_log: Throttle::default(),
        })
    }

    pub fn active_config(&self) -> Arc<ActiveConfig> {
        self.active.load_full()
    }

    pub fn limits(&self) -> Limits {
        self.active.load().auth.config.limits
    }

    pub fn replace(&self, active: ActiveConfig) {
        let kept = active.routing.groups.clone();
        for group in &self.active.swap(Arc::new(active)).routing.groups {
            if !kept.iter().any(|other| Arc::ptr_eq(other, group)) {
                group.stop();
            }
        }
        self.active.load().auth.node.store.alert_watchers();
    }

    /// For a request that was refused before the proxy saw it.
    pub fn count_unrouted(&self, reason: Reason) {
        self.active.load().routing.unrouted.record(reason.status().as_u16(), Some(reason.label()), None);
    }

    /// From now on every response closes its connection.
    pub fn start_draining(&self) {
        self.draining.store(true, Ordering::Relaxed);
    }
}
