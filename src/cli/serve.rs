//! The life of the process: start, listen, follow signals, drain.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
use http::request::Parts;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use super::failure::Failure;
use super::known_store::{recall_known_store, watch_store};
use super::last_terms::{put_terms_into_effect, read_last_terms};
use super::reload::Reloader;
use super::runtime::start_runtime;
use super::sockets::{self, ListenerSetting, Socket};
use super::span_export::SpanExport;
use super::{data_dir, store_copy, upgrade};
use crate::api::{self, Reply};
use crate::auth::{GeneratedKeysError, Node};
use crate::config::Config;
use crate::listener::{BoundSocket, Certificates, Handler, Listeners};
use crate::proxy::{Gateway, Prepared};
use crate::store::StoreError;
use crate::telemetry::{Metrics, RequestTrace, note_for_trace, start_logging};
use crate::token::Id;

/// Time for a connection that was accepted at the last moment to be counted as open.
const LAST_ACCEPTS: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Serve,
    Upgrade,
    Demo,
}

pub fn run(config: Config, upgrade: bool) -> Result<(), Failure> {
    let runtime = start_runtime(config.server.threads)?;
    let served = runtime.block_on(async {
        Process::start(config, if upgrade { Mode::Upgrade } else { Mode::Serve }).await?.wait().await;
        Ok(())
    });
    runtime.shutdown_background();
    served
}

pub struct Process {
    pub gateway: Arc<Gateway>,
    pub sockets: Vec<Socket>,
    public: Listeners,
    /// Admin and metrics, which stay up while the public listeners drain.
    private: Listeners,
    stopping: Arc<AtomicBool>,
    signals: Signals,
    spans: SpanExport,
}

struct Signals {
    terminate: Signal,
    interrupt: Signal,
    quit: Signal,
}

impl Signals {
    async fn stop(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}

impl Process {
    pub async fn start(config: Config, mode: Mode) -> Result<Self, Failure> {
        if let Some(error) = config.demo_secret.clone().filter(|_| mode != Mode::Demo) {
            return Err(error.into());
        }
        // First of all: a signal that nothing listens for kills the process.
        let hangup = signal(SignalKind::hangup())?;
        let mut signals = Signals {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            quit: signal(SignalKind::quit())?,
        };
        // At a limit on file size a write must fail, as on a full disk, and not kill the process.
        let _ = signal(SignalKind::from_raw(nix::libc::SIGXFSZ))?;
        let metrics = Arc::new(Metrics::new()?);
        start_logging(&config.log, &metrics)?;
        config.warnings.iter().for_each(|warning| tracing::warn!("{warning:#}"));
        if let Some(warning) = store_copy::move_warning(&config) {
            tracing::warn!("{warning}");
        }
        if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
            // The usual soft limit of 1024 is 500 proxied connections.
            let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
        }

        let prepared = Prepared::new(config, &metrics, None)?;
        let certificates = Arc::new(ArcSwap::from_pointee(Certificates::load(&prepared.config)?.unwrap_or_default()));
        let (wanted, folder) = (sockets::wanted(&prepared.config), prepared.config.server.data_dir.clone());
        let to_bind = wanted.iter().copied().filter(|_| mode != Mode::Upgrade);
        let mut sockets: Vec<Socket> = to_bind.map(ListenerSetting::bind).collect::<Result<_, _>>()?;
        let token = data_dir::ensure_admin_token(&prepared.config)?;
        let token = Arc::new(ArcSwap::from_pointee(Id::of(&[token.as_bytes()])));
        let node = open_node(&prepared.config, metrics).await?;
        recall_known_store(&prepared.config, &node);
        let gateway = Gateway::new(prepared.start(node).await);
        let auth = gateway.active_config().auth.clone();
        for ending in put_terms_into_effect(&auth, read_last_terms(&auth.config)) {
            tracing::warn!("since the last run, {ending}");
        }
        tokio::spawn(watch_store(gateway.clone()));
        tokio::spawn(auth.node.store.clone().alert_watchers_while_deaf());
        let reloader = Reloader::new(gateway.clone(), token.clone(), certificates.clone(), mode == Mode::Demo);
        if mode == Mode::Upgrade {
            let folder = folder.clone();
            // A process that has been told to stop must not take the sockets and stop with them.
            sockets = tokio::select! {
                biased;
                () = signals.stop() => return Err(Failure("the upgrade was cancelled".to_owned())),
                inherited = spawn_blocking(move || upgrade::inherit(&folder, &wanted)) => inherited??,
            };
        }

        if let Some(admin) = sockets.iter().find(|socket| socket.wanted.table == "admin") {
            data_dir::note_admin(&auth.config, admin.address);
        }
        let (public, private) = (Listeners::new(gateway.clone()), Listeners::new(gateway.clone()));
        let spans = SpanExport::start(gateway.clone());
        let process = Self { gateway, sockets, public, private, stopping: Arc::default(), signals, spans };
        process.listen(&token, &certificates)?;
        tokio::spawn(reloader.run(hangup));
        if mode == Mode::Upgrade {
            upgrade::confirm(&folder);
        }
        Ok(process)
    }

    /// Returns when the process should exit.
    pub async fn wait(mut self) {
        let is_handed_over = loop {
            tokio::select! {
                _ = self.signals.terminate.recv() => break false,
                _ = self.signals.interrupt.recv() => break false,
                _ = self.signals.quit.recv() => if self.hand_over().await { break true },
            }
        };
        let server = &self.gateway.active_config().auth.config.clone().server;
        let drain = async {
            let mut open = Vec::new();
            if is_handed_over {
                open.push(self.private.stop());
            } else {
                self.stopping.store(true, Ordering::Relaxed);
                tracing::info!("shutting down");
                sleep(server.drain_delay.duration()).await;
            }
            self.gateway.start_draining();
            open.push(self.public.stop());
            sleep(LAST_ACCEPTS).await;
            let closed = futures_util::future::join_all(open.iter().map(|connections| connections.all_closed()));
            let finished = async {
                closed.await;
                self.gateway.active_config().auth.node.finish_work().await;
            };
            if timeout(server.drain_timeout.duration(), finished).await.is_err() {
                tracing::warn!("server.drain_timeout has passed; closing the connections that are still open");
            }
        };
        // A second signal does not wait.
        tokio::select! {
            () = drain => {}
            () = self.signals.stop() => {}
        }
        self.spans.finish().await;
        tracing::info!("stopped");
    }

    fn listen(&self, token: &Arc<ArcSwap<Id>>, certificates: &Arc<ArcSwap<Certificates>>) -> Result<(), Failure> {
        let bound = |socket: &Socket| BoundSocket {
            address: socket.address,
            fd: socket.fd,
            has_probes: socket.has_probes,
            certificates: socket.wanted.is_tls.then(|| certificates.clone()),
        };
        let mut public = Vec::new();
        for socket in self.sockets.iter().filter(|socket| socket.wanted.is_public()) {
            public.push(bound(socket));
        }
        self.public.serve_proxy(&public)?;
        for socket @ Socket { wanted, address, .. } in &self.sockets {
            let gateway = self.gateway.clone();
            match wanted.table {
                "admin" => self.private.serve_handler(bound(socket), Admin { gateway, token: token.clone() })?,
                "metrics" => {
                    self.private.serve_handler(bound(socket), Health { gateway, stopping: self.stopping.clone() })?
                }
                _ => {}
            }
            tracing::info!(listener = wanted.table, %address, tls = wanted.is_tls, "listening");
        }
        Ok(())
    }

    async fn hand_over(&self) -> bool {
        let (folder, sockets) =
            (self.gateway.active_config().auth.config.server.data_dir.clone(), self.sockets.clone());
        let handed = spawn_blocking(move || upgrade::hand_over(&folder, &sockets)).await;
        match handed.unwrap_or_else(|error| Err(error.into())) {
            Ok(()) => tracing::info!("the new process has the sockets; draining"),
            Err(Failure(cause)) => {
                tracing::error!(cause, "the sockets were not handed over; this process goes on");
                return false;
            }
        }
        true
    }
}

async fn open_node(config: &Config, metrics: Arc<Metrics>) -> Result<Arc<Node>, Failure> {
    if !config.store.is_redis() {
        data_dir::prepare(&config.server.data_dir)?;
    }
    let node = Node::open(config, metrics)?;
    match node.generated_keys.prepare().await {
        // Redis or its replica may come up after the gateway.
        Err(GeneratedKeysError::Store(StoreError::Unavailable(_) | StoreError::Unconfirmed(_)))
            if config.store.is_redis() => {}
        outcome => outcome?,
    }
    let kept = node.clone();
    tokio::spawn(async move { kept.generated_keys.keep().await });
    Ok(node)
}

struct Admin {
    gateway: Arc<Gateway>,
    token: Arc<ArcSwap<Id>>,
}

impl Handler for Admin {
    async fn answer(&self, request: &Parts, body: &[u8], request_id: &str) -> Reply {
        note_for_trace(|notes| notes.id = RequestTrace::begin(&request.headers, None).id());
        api::admin(&self.gateway.active_config().auth, &self.token.load_full(), request, body, request_id).await
    }
}

struct Health {
    gateway: Arc<Gateway>,
    stopping: Arc<AtomicBool>,
}

impl Handler for Health {
    async fn answer(&self, request: &Parts, _: &[u8], _: &str) -> Reply {
        api::health(&self.gateway.active_config().auth, request.uri.path(), self.stopping.load(Ordering::Relaxed))
    }
}
