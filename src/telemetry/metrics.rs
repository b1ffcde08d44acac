//! Every series that the gateway exports. Label values come from the config or from fixed lists, never from a request.

use std::collections::{HashMap, HashSet};
use std::sync::OnceLock;
use std::time::Duration;

use prometheus::core::{Collector, MetricVec, MetricVecBuilder};
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, Result,
    TextEncoder,
};

use super::store_up::StoreUp;

const LATENCY: [f64; 14] = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0];
const INTERVALS: [f64; 13] =
    [1.0, 5.0, 15.0, 30.0, 60.0, 120.0, 300.0, 600.0, 1200.0, 1800.0, 3600.0, 21600.0, 86400.0];
const STATUS_CLASSES: [&str; 6] = ["none", "1xx", "2xx", "3xx", "4xx", "5xx"];

pub struct Metrics {
    registry: Registry,
    requests: IntCounterVec,
    request_duration: HistogramVec,
    token_checks: IntCounterVec,
    valid_checks: [IntCounter; 3],
    pub streams_open: IntGauge,
    pub streams_ended: IntCounterVec,
    pub refreshes: IntCounterVec,
    pub refresh_interval: HistogramVec,
    pub refresh_reuse: IntCounter,
    pub refresh_recoveries: IntCounterVec,
    pub refresh_anomalies: IntCounterVec,
    pub delayed_observations: IntGauge,
    pub renewal_queue_depth: IntGauge,
    pub renewal_queue_full: IntCounter,
    pub sessions_opened: IntCounterVec,
    pub sessions_ended: IntCounterVec,
    pub step_ups: IntCounterVec,
    pub relayed: IntCounterVec,
    pub backchannel_logouts: IntCounterVec,
    pub sign_ins: IntCounterVec,
    pub observations: IntCounterVec,
    pub rechecks: IntCounterVec,
    pub recheck_breaker_open: IntGaugeVec,
    pub sessions_active: IntGauge,
    pub store_up: StoreUp,
    pub store_lost_at: IntGauge,
    pub store_evictions: IntCounter,
    pub store_operations: IntCounterVec,
    pub store_duration: Histogram,
    pub feed_up: IntGauge,
    pub feed_resets: IntCounter,
    pub signing_key_age: IntGauge,
    pub signing_key_overdue: IntGauge,
    pub key_rotations: IntCounter,
    pub issuer_keys: IntGaugeVec,
    pub key_set_fetches: IntCounterVec,
    pub auth_center_calls: IntCounterVec,
    pub auth_center_breaker_open: IntGauge,
    pub upstream_servers: IntGaugeVec,
    pub upstream_failures: IntCounterVec,
    pub config_reloads: IntCounterVec,
    pub log_lines_dropped: IntCounterVec,
    pub spans: IntCounterVec,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CheckPath {
    Cache,
    Local,
    AuthCenter,
}

impl CheckPath {
    pub(super) fn label(self) -> &'static str {
        match self {
            Self::Cache => "cache",
            Self::Local => "local",
            Self::AuthCenter => "auth_center",
        }
    }
}

impl Metrics {
    pub fn new() -> Result<Self> {
        let registry = Registry::new();
        #[cfg(target_os = "linux")]
        registry.register(Box::new(prometheus::process_collector::ProcessCollector::for_self()))?;
        let add = Adder(&registry);
        add.gauges("build_info", "The running version.", &["version"])?
            .with_label_values(&[env!("CARGO_PKG_VERSION")])
            .set(1);
        let token_checks =
            add.counters("token_checks_total", "Tokens checked, by what decided them.", &["path", "outcome"])?;
        Ok(Self {
            requests: add.counters(
                "requests_total",
                "Requests on the public listeners.",
                &["route", "status", "reason"],
            )?,
            request_duration: add.histograms(
                "request_duration_seconds",
                "From request head to last byte, streams apart.",
                &["route"],
                &LATENCY,
            )?,
            valid_checks: [CheckPath::Cache, CheckPath::Local, CheckPath::AuthCenter]
                .map(|path| token_checks.with_label_values(&[path.label(), "valid"])),
            token_checks,
            streams_open: add.gauge("streams_open", "Open WebSocket, event and gRPC streams.")?,
            streams_ended: add.counters("streams_ended_total", "Streams that the gateway cut.", &["reason"])?,
            refreshes: add.counters("refreshes_total", "Renewals and refreshes.", &["policy", "kind", "outcome"])?,
            refresh_interval: add.histograms(
                "refresh_interval_seconds",
                "Time between a session's refreshes.",
                &["policy"],
                &INTERVALS,
            )?,
            refresh_reuse: add
                .counter("refresh_reuse_total", "Sessions ended because an old refresh token came back.")?,
            refresh_recoveries: add.counters(
                "refresh_recoveries_total",
                "Successors handed out again after a lost reply.",
                &["policy"],
            )?,
            refresh_anomalies: add.counters(
                "refresh_anomalies_total",
                "Refreshes that no well-made client sends.",
                &["kind"],
            )?,
            delayed_observations: add
                .gauge("delayed_observations", "Logins, refreshes and logouts of the app that wait for the store.")?,
            renewal_queue_depth: add
                .gauge("renewal_queue_depth", "Background renewals and activity writes under way.")?,
            renewal_queue_full: add
                .counter("renewal_queue_full_total", "Background work put off because the queue was full.")?,
            sessions_opened: add.counters("sessions_opened_total", "Sessions opened.", &["policy", "via"])?,
            sessions_ended: add.counters("sessions_ended_total", "Sessions ended.", &["reason"])?,
            step_ups: add.counters(
                "step_ups_total",
                "Step-up codes sent, wrong guesses and elevations.",
                &["outcome"],
            )?,
            relayed: add.counters("relayed_refreshes_total", "Requests on refresh relay routes.", &["outcome"])?,
            backchannel_logouts: add.counters(
                "backchannel_logouts_total",
                "Valid logout tokens, by whether they named a known login.",
                &["issuer", "outcome"],
            )?,
            sign_ins: add.counters(
                "sign_ins_total",
                "Browsers that came back from a provider, by what came of it.",
                &["issuer", "outcome"],
            )?,
            observations: add.counters(
                "observations_total",
                "Requests on observed routes.",
                &["observe", "outcome"],
            )?,
            rechecks: add.counters(
                "rechecks_total",
                "Calls to a recheck URL and refreshes at a provider, made or refused.",
                &["policy", "outcome"],
            )?,
            recheck_breaker_open: add.gauges(
                "recheck_breaker_open",
                "1 while calls to a recheck URL or refreshes at a provider are paused.",
                &["policy"],
            )?,
            sessions_active: add
                .gauge("sessions_active", "Sessions with a request on this node in the last five minutes.")?,
            store_up: StoreUp::new(add.gauge("store_up", "1 while the store answers and takes writes.")?),
            store_lost_at: add.gauge("store_lost_timestamp_seconds", "When the store last lost data, or 0.")?,
            store_evictions: add.counter("store_evictions_total", "Keys that Redis has evicted.")?,
            store_operations: add.counters(
                "store_operations_total",
                "Calls to the store.",
                &["operation", "outcome"],
            )?,
            store_duration: add
                .histograms("store_duration_seconds", "Time of a call to the store.", &[], &LATENCY)?
                .with_label_values::<&str>(&[]),
            feed_up: add.gauge("feed_up", "1 while change notifications are working and the cache is trusted.")?,
            feed_resets: add
                .counter("feed_resets_total", "Times the cache was emptied after a gap or a new connection.")?,
            signing_key_age: add
                .gauge("signing_key_age_seconds", "How long the generated signing key has been signing.")?,
            signing_key_overdue: add
                .gauge("signing_key_overdue_seconds", "How far the signing key is past signing.rotate_every.")?,
            key_rotations: add.counter("key_rotations_total", "Signing keys that this node generated.")?,
            issuer_keys: add.gauges("issuer_keys", "Keys in an issuer's key set.", &["issuer", "state"])?,
            key_set_fetches: add.counters(
                "key_set_fetches_total",
                "Fetches of an issuer's key set.",
                &["issuer", "outcome"],
            )?,
            auth_center_calls: add.counters(
                "auth_center_calls_total",
                "Introspection calls, made or refused.",
                &["outcome"],
            )?,
            auth_center_breaker_open: add
                .gauge("auth_center_breaker_open", "1 while calls to the auth center are paused.")?,
            upstream_servers: add.gauges(
                "upstream_servers",
                "Addresses in an upstream group.",
                &["upstream", "state"],
            )?,
            upstream_failures: add.counters(
                "upstream_failures_total",
                "Failed attempts to reach an upstream.",
                &["upstream", "kind"],
            )?,
            config_reloads: add.counters("config_reloads_total", "Reloads of the config file.", &["outcome"])?,
            log_lines_dropped: add.counters(
                "log_lines_dropped_total",
                "Log lines that were never written.",
                &["kind"],
            )?,
            spans: add.counters("spans_total", "Sampled spans, by what became of them.", &["outcome"])?,
            registry,
        })
    }

    pub fn render(&self) -> Result<String> {
        TextEncoder::new().encode_to_string(&self.registry.gather())
    }

    pub fn token_checked(&self, path: CheckPath, refusal: Option<&'static str>) {
        match refusal {
            None => self.valid_checks[path as usize].inc(),
            Some(reason) => self.token_checks.with_label_values(&[path.label(), reason]).inc(),
        }
    }

    pub fn route(&self, name: &str) -> RouteMetrics {
        RouteMetrics {
            name: name.to_owned(),
            requests: self.requests.clone(),
            by_class: Default::default(),
            durations: self.request_duration.clone(),
            duration: OnceLock::new(),
        }
    }

    /// After a reload, drops the series of the routes and upstreams that are gone.
    pub fn keep_only(&self, routes: &HashSet<&str>, upstreams: &HashSet<&str>) {
        retain_series(&self.requests, "route", routes);
        retain_series(&self.request_duration, "route", routes);
        retain_series(&self.upstream_servers, "upstream", upstreams);
        retain_series(&self.upstream_failures, "upstream", upstreams);
    }
}

/// A route's series, made at their first use and then kept, so that a request pays for no label hashing.
pub struct RouteMetrics {
    pub name: String,
    requests: IntCounterVec,
    by_class: [OnceLock<IntCounter>; STATUS_CLASSES.len()],
    durations: HistogramVec,
    duration: OnceLock<Histogram>,
}

impl RouteMetrics {
    /// A status of 0 means that the client left before any answer.
    pub fn record(&self, status: u16, refusal: Option<&'static str>, duration: Option<Duration>) {
        let class = usize::from(status / 100).min(STATUS_CLASSES.len() - 1);
        let series = |reason| self.requests.with_label_values(&[self.name.as_str(), STATUS_CLASSES[class], reason]);
        match refusal {
            None => self.by_class[class].get_or_init(|| series("none")).inc(),
            Some(reason) => series(reason).inc(),
        }
        if let Some(duration) = duration {
            self.duration
                .get_or_init(|| self.durations.with_label_values(&[&self.name]))
                .observe(duration.as_secs_f64());
        }
    }
}

fn retain_series<T: MetricVecBuilder>(series: &MetricVec<T>, label: &str, kept: &HashSet<&str>) {
    for metric in series.collect().iter().flat_map(|family| family.get_metric()) {
        let labels: HashMap<&str, &str> = metric.get_label().iter().map(|pair| (pair.name(), pair.value())).collect();
        if labels.get(label).is_some_and(|value| !kept.contains(value)) {
            let _ = series.remove(&labels);
        }
    }
}

struct Adder<'a>(&'a Registry);

impl Adder<'_> {
    fn counter(&self, name: &str, help: &str) -> Result<IntCounter> {
        self.register(IntCounter::with_opts(options(name, help))?)
    }

    fn counters(&self, name: &str, help: &str, labels: &[&str]) -> Result<IntCounterVec> {
        self.register(IntCounterVec::new(options(name, help), labels)?)
    }

    fn gauge(&self, name: &str, help: &str) -> Result<IntGauge> {
        self.register(IntGauge::with_opts(options(name, help))?)
    }

    fn gauges(&self, name: &str, help: &str, labels: &[&str]) -> Result<IntGaugeVec> {
        self.register(IntGaugeVec::new(options(name, help), labels)?)
    }

    fn histograms(&self, name: &str, help: &str, labels: &[&str], buckets: &[f64]) -> Result<HistogramVec> {
        self.register(HistogramVec::new(HistogramOpts::from(options(name, help)).buckets(buckets.into()), labels)?)
    }

    fn register<C: Collector + Clone + 'static>(&self, collector: C) -> Result<C> {
        self.0.register(Box::new(collector.clone())).map(|()| collector)
    }
}

fn options(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("tokenward")
}
