//! A group of servers: which addresses it has now, which are healthy, and how to connect to them.

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

use pingora_core::connectors::TransportConnector;
use pingora_core::protocols::Stream;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_load_balancing::selection::RoundRobin;
use pingora_load_balancing::{Backend, Backends, LoadBalancer};

use super::discovery::{self, DnsDiscovery};
use super::health_check::HealthProbe;
use super::idle_pool::IdlePool;
use super::peer_template::PeerTemplate;
use crate::config::{At, Problem, Upstream, UpstreamServer};
use crate::telemetry::Metrics;

pub struct Group {
    pub name: String,
    pub config: Upstream,
    pub idle: IdlePool,
    balancer: LoadBalancer<RoundRobin>,
    template: Arc<PeerTemplate>,
    metrics: Arc<Metrics>,
}

#[derive(Clone, Copy)]
enum BackgroundTask {
    Resolve,
    CheckHealth,
    CloseIdle,
}

impl Group {
    pub fn new(name: &str, config: &Upstream, metrics: Arc<Metrics>) -> Result<Self, Problem> {
        let template = PeerTemplate::new(config).map(Arc::new).ok_or_else(|| {
            At::of(["upstreams", name, "ca_file"])
                .problem("the file holds no readable certificate", "give the CA's certificate as PEM")
        })?;
        let mut backends = Backends::new(Box::new(DnsDiscovery::new(name, config)));
        if config.health_check.is_some() {
            backends.set_health_check(Box::new(HealthProbe::new(name, config, template.clone())));
        }
        Ok(Self {
            name: name.to_owned(),
            config: config.clone(),
            idle: IdlePool::new(config.idle_timeout.duration()),
            balancer: LoadBalancer::from_backends(backends),
            template,
            metrics,
        })
    }

    /// Resolves the names once, and leaves the rest to tasks that end when a reload drops the group.
    pub async fn start(self: &Arc<Self>) {
        // A group that a reload has kept is running already: only its tasks hold weak handles.
        if Arc::weak_count(self) > 0 {
            return;
        }
        self.resolve().await;
        for task in [BackgroundTask::Resolve, BackgroundTask::CheckHealth, BackgroundTask::CloseIdle] {
            tokio::spawn(Self::repeat(Arc::downgrade(self), task));
        }
    }

    /// The next healthy server that is not among `skipped`.
    pub fn pick(&self, skipped: &[SocketAddr]) -> Option<(SocketAddr, Backend)> {
        let is_usable =
            |backend: &Backend, healthy| healthy && backend.as_inet().is_some_and(|address| !skipped.contains(address));
        let backend = self.balancer.select_with(b"", 1024, is_usable)?;
        Some((*backend.as_inet()?, backend))
    }

    pub fn peer(&self, backend: &Backend) -> HttpPeer {
        self.template.peer(backend)
    }

    pub async fn connect(&self, backend: &Backend) -> pingora_core::Result<Stream> {
        static CONNECTOR: LazyLock<TransportConnector> = LazyLock::new(|| TransportConnector::new(None));
        CONNECTOR.new_stream(&self.peer(backend)).await
    }

    pub fn has_other_than(&self, skipped: &[SocketAddr]) -> bool {
        let backends = self.balancer.backends();
        backends.get_backend().iter().any(|backend| {
            backends.ready(backend) && backend.as_inet().is_some_and(|address| !skipped.contains(address))
        })
    }

    pub fn count_failure(&self, kind: &str) {
        self.metrics.upstream_failures.with_label_values(&[self.name.as_str(), kind]).inc();
    }

    /// Tries every configured server once, and gives each one's address and fault.
    pub async fn probe(&self) -> Vec<(String, Result<(), String>)> {
        let probe = HealthProbe::new(&self.name, &self.config, self.template.clone());
        let mut outcomes = Vec::new();
        for server in &self.config.servers {
            let outcome = self.probe_server(&probe, server).await;
            outcomes.push((server.address().to_owned(), outcome));
        }
        outcomes
    }

    /// One address that answers is enough: `localhost` has two, of which a service often listens on one.
    async fn probe_server(&self, probe: &HealthProbe, server: &UpstreamServer) -> Result<(), String> {
        let resolved = discovery::resolve(server, self.config.tls).await;
        let backends = resolved.map_err(|cause| format!("the name does not resolve: {cause}"))?;
        let mut outcome = Err("the name has no address".to_owned());
        for backend in backends {
            outcome = outcome.or(probe.run(&backend).await);
        }
        outcome
    }

    async fn repeat(group: Weak<Self>, task: BackgroundTask) {
        const SECOND: Duration = Duration::from_secs(1);
        while let Some(group) = group.upgrade() {
            let pause = match (task, &group.config.health_check) {
                (BackgroundTask::CheckHealth, None) => return,
                (BackgroundTask::CheckHealth, Some(health)) => {
                    group.balancer.backends().run_health_check(true).await;
                    health.interval.duration()
                }
                (BackgroundTask::Resolve, _) => {
                    group.resolve().await;
                    let period = group.config.resolve_every.duration();
                    if group.balancer.backends().get_backend().is_empty() { period.min(SECOND) } else { period }
                }
                (BackgroundTask::CloseIdle, _) => {
                    group.idle.close_stale();
                    SECOND
                }
            };
            group.publish_health();
            drop(group);
            tokio::time::sleep(pause).await;
        }
    }

    async fn resolve(&self) {
        // Discovery logs its own faults, and never fails as a whole.
        let _ = self.balancer.update().await;
    }

    fn publish_health(&self) {
        let backends = self.balancer.backends();
        let all = backends.get_backend();
        let healthy = all.iter().filter(|backend| backends.ready(backend)).count();
        for (state, count) in [("healthy", healthy), ("unhealthy", all.len() - healthy)] {
            self.metrics.upstream_servers.with_label_values(&[self.name.as_str(), state]).set(count as i64);
        }
    }
}
