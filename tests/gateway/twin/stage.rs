//! The gateway's side of the run: the app on a socket, the binary before it, and a wall clock that only the story moves.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::app::{App, Request, Response};
use super::design::Design;
use crate::harness::*;

/// Late in its second, so that the gateway need not wait long for the next one after a revocation.
const USUAL_MILLISECOND: u32 = 940;

pub struct Stage {
    pub gateway: Gateway,
    pub app: Arc<Mutex<App>>,
    design: Design,
    /// Makes the app cut the link to the store before its next answer to a POST.
    pub cuts_store_next: Arc<AtomicBool>,
    store: Option<(Redis, Arc<Link>)>,
    site: Site,
    millisecond: AtomicU32,
    /// The config, less what `Design` gives.
    surroundings: String,
    app_address: SocketAddr,
    _server: JoinSet<()>,
}

impl Stage {
    pub async fn start(design: Design) -> Self {
        let mut store = None;
        if design.is_on_redis {
            // Without `INFO` the gateway goes by its own clock, which is the story's.
            let redis = Redis::start("user default on nopass ~* &* +@all -info").await;
            let link = Arc::new(Link::to(redis.port).await);
            store = Some((redis, link));
        }
        let url = store.iter().map(|(_, link)| format!("store.url = 'redis://{}'", link.address)).collect::<String>();
        let surroundings = format!("{url}\nserver.threads = 1\nlog = {{ level = 'info', access = false }}");
        let (site, app) = (Site::new().await, Arc::new(Mutex::new(App::new(design, now()))));
        let (listener, cuts_store_next) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::default());
        let (app_address, mut server) = (listener.local_addr().unwrap(), JoinSet::new());
        server.spawn(serve(
            listener,
            app.clone(),
            Arc::clone(&cuts_store_next),
            store.as_ref().map(|(_, link)| link.clone()),
        ));

        site.app.stub("/introspect", Stub::json(json!({ "active": false })));
        let command = with_clock_file(&site.write("clock", clock_text(app.lock().now, USUAL_MILLISECOND)));
        let gateway = site.start_with(command, &config(design, "app", &surroundings, app_address)).await;
        Self {
            gateway,
            app,
            design,
            cuts_store_next,
            store,
            site,
            millisecond: USUAL_MILLISECOND.into(),
            surroundings,
            app_address,
            _server: server,
        }
    }

    pub fn set_time(&self, now: i64) {
        self.app.lock().now = now;
        self.millisecond.store(USUAL_MILLISECOND, Ordering::SeqCst);
        self.site.write("clock", clock_text(now, USUAL_MILLISECOND));
    }

    /// A lock in SQLite that has been given up is free a millisecond later, so the clock creeps on during a wait.
    async fn while_clock_creeps<T>(&self, work: impl IntoFuture<Output = T>) -> T {
        let creep = async {
            loop {
                tokio::time::sleep(Duration::from_millis(40)).await;
                let millisecond = (self.millisecond.fetch_add(2, Ordering::SeqCst) + 2).min(999);
                self.site.write("clock", clock_text(self.app.lock().now, millisecond));
            }
        };
        tokio::select! {
            output = work.into_future() => output,
            never = creep => never,
        }
    }

    pub async fn send(&self, request: &Request) -> Response {
        let call = match &request.body {
            Some(body) => self.gateway.post(&request.path).json(body.clone()),
            None => self.gateway.get(&request.path),
        };
        let call = request.headers.iter().fold(call, |call, (name, value)| call.header(name, value));
        let reply = self.while_clock_creeps(call).await;
        let headers = reply.headers.iter().map(|(name, value)| (name.to_string(), value.to_str().unwrap().to_owned()));
        Response { status: reply.status, headers: headers.collect(), body: reply.json }
    }

    /// Until the work behind earlier requests is done. Hours must not pass in the middle of a recheck.
    pub async fn settle(&self) {
        self.until_none("renewal_queue_depth").await;
    }

    async fn until_none(&self, gauge: &str) {
        let line = format!("\ntokenward_{gauge} 0\n");
        let is_none = async || self.gateway.health("/metrics").await.text.contains(&line);
        self.while_clock_creeps(eventually(gauge, is_none)).await;
    }

    pub fn vouch_for_keys(&self, is_active: bool) {
        self.site.app.stub("/introspect", Stub::json(json!({ "active": is_active, "sub": "robot" })));
    }

    pub async fn rename_policy(&self, name: &str) {
        self.site.reload(&self.gateway, &config(self.design, name, &self.surroundings, self.app_address)).await;
    }

    pub async fn cut_store(&self) {
        let Some((_, link)) = &self.store else { return };
        link.set(Mode::Cut);
        eventually("the outage begins", async || {
            self.gateway.admin("GET", "/v1/users/nobody/sessions").await.status == 503
        })
        .await;
    }

    pub async fn mend_store(&self) {
        let Some((_, link)) = &self.store else { return };
        self.cuts_store_next.store(false, Ordering::SeqCst);
        link.set(Mode::Open);
        past_outage(|| self.gateway.admin("GET", "/v1/users/nobody/sessions")).await;
        self.gateway.until_ready().await;
        self.until_none("delayed_observations").await;
        self.settle().await;
    }
}

fn config(design: Design, policy: &str, surroundings: &str, app: SocketAddr) -> String {
    merge(&[surroundings, &design.config(policy).replace("$TWIN", &app.to_string())])
}

fn clock_text(now: i64, millisecond: u32) -> String {
    let time = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(now as u64));
    time.to_string().replace('T', " ").replace('Z', &format!(".{millisecond}"))
}

async fn serve(listener: TcpListener, app: Arc<Mutex<App>>, cuts_store: Arc<AtomicBool>, link: Option<Arc<Link>>) {
    let mut connections = JoinSet::new();
    while let Ok((socket, _)) = listener.accept().await {
        socket.set_nodelay(true).unwrap();
        let (app, cuts_store, link) = (app.clone(), cuts_store.clone(), link.clone());
        let answer = move |request: http::Request<hyper::body::Incoming>| {
            let (app, cuts_store, link) = (app.clone(), cuts_store.clone(), link.clone());
            async move {
                let (head, body) = request.into_parts();
                let body = body.collect().await.ok().and_then(|body| serde_json::from_slice(&body.to_bytes()).ok());
                let headers =
                    head.headers.iter().map(|(name, value)| (name.to_string(), value.to_str().unwrap().to_owned()));
                let is_whole_post = body.is_some();
                let response =
                    app.lock().answer(&Request { path: head.uri.path().to_owned(), headers: headers.collect(), body });
                if let Some(link) = link.filter(|_| is_whole_post && cuts_store.swap(false, Ordering::SeqCst)) {
                    link.set(Mode::Cut);
                    // The link's own tasks close its sockets.
                    tokio::task::yield_now().await;
                }
                let start =
                    http::Response::builder().status(response.status).header("content-type", "application/json");
                let built = response.headers.iter().fold(start, |built, (name, value)| built.header(name, value));
                Ok::<_, Infallible>(built.body(Full::<Bytes>::from(response.body.to_string())).unwrap())
            }
        };
        let service = hyper::service::service_fn(answer);
        connections.spawn(hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(socket), service));
    }
}
