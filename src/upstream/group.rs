//! A group of servers: which addresses it has now, which are healthy, and how to connect to them.

use std::net::SocketAddr;
use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock, OnceLock, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use http::StatusCode;
use parking_lot::Mutex;
use pingora_core::connectors::TransportConnector;
use pingora_core::protocols::Stream;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_load_balancing::Backend;
use tokio::task::JoinHandle;

use super::attempt::Attempt;
use super::balancer::{Balancer, Member};
use super::discovery::{self, DnsDiscovery};
use super::health_check::HealthProbe;
use super::idle_pool::IdlePool;
use super::in_flight::{InFlight, Slot};
use super::peer_template::PeerTemplate;
use super::server_state::ServerState;
use super::system_roots::connector_options;
use crate::config::{At, Problem, Upstream, UpstreamServer};
use crate::telemetry::Metrics;

/// The longest that a start, a reload or a look-up waits for the first checks of new addresses.
const FIRST_CHECK_WAIT: Duration = Duration::from_secs(3);
const SECOND: Duration = Duration::from_secs(1);

pub struct Group {
    pub name: String,
    pub config: Upstream,
    pub idle: IdlePool,
    balancer: ArcSwap<Balancer>,
    discovery: DnsDiscovery,
    in_flight: InFlight,
    health: Arc<HealthProbe>,
    template: Arc<PeerTemplate>,
    /// Held to eject, so that two servers cannot each count on the other to stay.
    ejecting: Mutex<()>,
    tasks: OnceLock<[JoinHandle<()>; 3]>,
    metrics: Arc<Metrics>,
}

#[derive(Clone, Copy)]
enum BackgroundTask {
    Resolve,
    CheckHealth,
    CloseIdle,
}

impl Group {
    /// Takes over what `previous`, the upstream of this name before a reload, knows about the servers that stay.
    pub fn new(name: &str, config: &Upstream, metrics: Arc<Metrics>, previous: Option<&Self>) -> Result<Self, Problem> {
        let template = PeerTemplate::new(config).map(Arc::new).ok_or_else(|| {
            At::of(["upstreams", name, "ca_file"])
                .problem("the file holds no readable certificate", "give the CA's certificate as PEM")
        })?;
        let members = previous.map(|group| group.balancer.load().members.clone()).unwrap_or_default();
        if previous.is_some_and(|group| group.config.health_check.is_none()) {
            // It dates from before the checks were turned off.
            members.iter().for_each(|member| member.state.forget_health());
        }
        Ok(Self {
            name: name.to_owned(),
            config: config.clone(),
            idle: IdlePool::new(config.idle_timeout.duration()),
            balancer: ArcSwap::from_pointee(Balancer::new(members)),
            discovery: DnsDiscovery::new(name, config, previous.map(|group| &group.discovery)),
            in_flight: previous.map(|group| group.in_flight.clone()).unwrap_or_default(),
            health: Arc::new(HealthProbe::new(name, config, template.clone())),
            template,
            ejecting: Mutex::default(),
            tasks: OnceLock::new(),
            metrics,
        })
    }

    /// Resolves the names, checks the new addresses, and leaves the rest to tasks.
    pub async fn start(self: &Arc<Self>) {
        // A group that a reload has kept is running already.
        if self.tasks.get().is_some() {
            return;
        }
        self.resolve().await;
        self.publish_health();
        let tasks = [BackgroundTask::Resolve, BackgroundTask::CheckHealth, BackgroundTask::CloseIdle];
        self.tasks.get_or_init(|| tasks.map(|task| tokio::spawn(Self::repeat(Arc::downgrade(self), task))));
    }

    /// For a group that a reload has dropped. One open stream could otherwise keep its tasks running for days.
    pub fn stop(&self) {
        self.tasks.get().into_iter().flatten().for_each(JoinHandle::abort);
        self.idle.close();
    }

    /// A place under `max_in_flight`, for all the attempts of one request.
    pub fn enter(&self) -> pingora_core::Result<Slot> {
        self.in_flight.enter(&self.config).inspect_err(|_| self.count_failure("busy"))
    }

    /// A healthy server that is not among `skipped`. An ejected one is better than none.
    pub fn pick(&self, skipped: &[SocketAddr], user: &str) -> Option<(Attempt, Backend)> {
        let (balancer, balance) = (self.balancer.load(), self.config.balance);
        let is_left = |server: &ServerState| self.is_healthy(server) && !skipped.contains(&server.address);
        let member = balancer.pick(balance, user, |server| is_left(server) && !self.is_ejected(server));
        let member = member.or_else(|| balancer.pick(balance, user, is_left))?;
        Some((Attempt::new(member.state.clone()), member.backend.clone()))
    }

    /// A 500 is not held against a server, since a client can often cause one at will.
    pub fn note_answer(&self, attempt: &Attempt, status: StatusCode) {
        if matches!(status.as_u16(), 502..=504) {
            self.note_failure(attempt);
        } else if self.config.eject.is_some()
            && let Some(server) = attempt.judge()
        {
            server.failures.store(0, Ordering::Relaxed);
        }
    }

    pub fn note_failure(&self, attempt: &Attempt) {
        let (Some(eject), Some(server)) = (&self.config.eject, attempt.judge()) else { return };
        let _ejecting = self.ejecting.lock();
        if server.is_ejected() || server.failures.fetch_add(1, Ordering::Relaxed) + 1 < eject.failures.into() {
            return;
        }
        let can_stand_in =
            |other: &ServerState| other.address != server.address && self.is_healthy(other) && !other.is_ejected();
        if self.balancer.load().members.iter().any(|member| can_stand_in(&member.state)) {
            server.eject(eject.pause.duration());
            tracing::warn!(upstream = self.name, server = %server.address, "a failing server was ejected");
        }
    }

    pub fn peer(&self, backend: &Backend) -> HttpPeer {
        self.template.peer(backend)
    }

    pub async fn connect(&self, backend: &Backend) -> pingora_core::Result<Stream> {
        static CONNECTOR: LazyLock<TransportConnector> = LazyLock::new(|| TransportConnector::new(connector_options()));
        CONNECTOR.new_stream(&self.peer(backend)).await
    }

    pub fn has_other_than(&self, skipped: &[SocketAddr]) -> bool {
        let members = &self.balancer.load().members;
        members.iter().any(|member| self.is_healthy(&member.state) && !skipped.contains(&member.state.address))
    }

    pub fn count_failure(&self, kind: &str) {
        self.metrics.upstream_failures.with_label_values(&[self.name.as_str(), kind]).inc();
    }

    /// Tries every configured server once, and gives each one's address and fault.
    pub async fn probe(&self) -> Vec<(String, Result<(), String>)> {
        let mut outcomes = Vec::new();
        for server in &self.config.servers {
            let outcome = self.probe_server(server).await;
            outcomes.push((server.address().to_owned(), outcome));
        }
        outcomes
    }

    /// One address that answers is enough: `localhost` has two, of which a service often listens on one.
    async fn probe_server(&self, server: &UpstreamServer) -> Result<(), String> {
        let resolved = discovery::resolve(server, self.config.tls).await;
        let backends = resolved.map_err(|cause| format!("the name does not resolve: {cause}"))?;
        let mut outcome = Err("the name has no address".to_owned());
        for backend in backends {
            outcome = outcome.or(self.health.run(&backend).await.map_err(|fault| fault.cause));
        }
        outcome
    }

    fn is_healthy(&self, server: &ServerState) -> bool {
        self.config.health_check.is_none() || server.is_healthy() == Some(true)
    }

    fn is_ejected(&self, server: &ServerState) -> bool {
        self.config.eject.is_some() && server.is_ejected()
    }

    async fn repeat(group: Weak<Self>, task: BackgroundTask) {
        while let Some(pause) = group.upgrade().and_then(|group| group.pause_before(task)) {
            tokio::time::sleep(pause).await;
            let Some(group) = group.upgrade() else { return };
            match task {
                BackgroundTask::Resolve => group.resolve().await,
                BackgroundTask::CheckHealth => {
                    let balancer = group.balancer.load_full();
                    join_all(balancer.members.iter().map(|member| group.health.check(member))).await;
                }
                BackgroundTask::CloseIdle => group.idle.close_stale(),
            }
            group.publish_health();
        }
    }

    /// An upstream with no server to use is looked at every second, as when it starts a moment after the gateway.
    fn pause_before(&self, task: BackgroundTask) -> Option<Duration> {
        let (period, is_urgent) = match task {
            BackgroundTask::Resolve => (self.config.resolve_every.duration(), self.balancer.load().members.is_empty()),
            BackgroundTask::CheckHealth => {
                (self.config.health_check.as_ref()?.interval.duration(), !self.has_other_than(&[]))
            }
            BackgroundTask::CloseIdle => (SECOND, false),
        };
        Some(if is_urgent { period.min(SECOND) } else { period })
    }

    /// New addresses are checked while the old ones still serve, so a name that moves leaves no gap.
    async fn resolve(&self) {
        let (backends, current) = (self.discovery.discover().await, self.balancer.load_full());
        let members = backends.into_iter().filter_map(|backend| {
            let address = *backend.as_inet()?;
            let known = current.members.iter().find(|member| member.state.address == address);
            let state = known.map_or_else(|| Arc::new(ServerState::new(address)), |member| member.state.clone());
            Some(Member { backend, state })
        });
        let members: Vec<_> = members.collect();
        if self.config.health_check.is_some() {
            let mut first_checks = Vec::new();
            for member in &members {
                let is_new = member.state.is_healthy().is_none();
                // A reload checks the known ones too, or frequent reloads would put their checks off for ever.
                if is_new || self.tasks.get().is_none() {
                    let (health, member) = (self.health.clone(), member.clone());
                    let check = tokio::spawn(async move { health.check(&member).await });
                    first_checks.extend(is_new.then_some(check));
                }
            }
            let _ = tokio::time::timeout(FIRST_CHECK_WAIT, join_all(first_checks)).await;
        }
        // A new balancer would begin its turns afresh. The first look-up may bring new TLS names, which `eq` ignores.
        let is_same = members.iter().map(|new| &new.backend).eq(current.members.iter().map(|old| &old.backend));
        if !is_same || self.tasks.get().is_none() {
            self.balancer.store(Arc::new(Balancer::new(members)));
        }
    }

    fn publish_health(&self) {
        let all = &self.balancer.load().members;
        let in_use = |member: &&Member| self.is_healthy(&member.state) && !self.is_ejected(&member.state);
        let healthy = all.iter().filter(in_use).count();
        for (state, count) in [("healthy", healthy), ("unhealthy", all.len() - healthy)] {
            self.metrics.upstream_servers.with_label_values(&[self.name.as_str(), state]).set(count as i64);
        }
    }
}
