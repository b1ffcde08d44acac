//! A folder, a store and a service, in front of which any number of gateways start.

use std::path::{Path, PathBuf};

use nix::sys::signal::Signal;
use tempfile::TempDir;
use toml::{Table, Value};

use super::{ADMIN_TOKEN, Gateway, Output, Program, Redis, SECRET, Service, eventually, run, tokenward};

const BASE: &str = r#"
server = { listen = "127.0.0.1:0", threads = 2, watch_files = false }
admin = { listen = "127.0.0.1:0", token = "$ADMIN" }
metrics = { listen = "127.0.0.1:0" }
log = { format = "json", level = "debug" }
# A busy test machine must not look like an outage. Tests of outages set their own.
store = { timeout = "10s" }
upstreams.app = { servers = ["$APP"] }
routes = [{ path = "/login", upstream = "app", auth = "none", login = "default" }, { path = "/", upstream = "app" }]
"#;

#[derive(Clone, Copy, PartialEq)]
pub enum Store {
    Sqlite,
    Redis,
}

pub struct Site {
    pub app: Service,
    pub redis: Option<Redis>,
    folder: TempDir,
}

impl Site {
    pub async fn new() -> Self {
        Self::on(Store::Sqlite).await
    }

    pub async fn on(store: Store) -> Self {
        let redis = if store == Store::Redis { Some(Redis::start("").await) } else { None };
        Self { app: Service::start().await, redis, folder: TempDir::new().unwrap() }
    }

    pub fn redis(&self) -> &Redis {
        self.redis.as_ref().unwrap()
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Replaces the file at once, as a deploy tool does.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let (scratch, path) = (self.folder().join("scratch"), self.folder().join(name));
        std::fs::write(&scratch, content).and_then(|()| std::fs::rename(scratch, &path)).unwrap();
        path
    }

    /// Writes `gateway.toml`: `config` laid over the base, with `$APP` and `$SECRET` filled in.
    pub fn configure(&self, config: &str) {
        let redis = self.redis.as_ref().map(|redis| format!("store.url = '{}'", redis.url())).unwrap_or_default();
        let mut text = merge(&[BASE, &redis, config]);
        if text.contains("redis") {
            text = merge(&["signing.master_secret = 'the-master-secret-of-the-test-fleet'", &text]);
        }
        let text = text.replace("$APP", &self.app.address.to_string()).replace("$SECRET", SECRET);
        self.write("gateway.toml", text.replace("$ADMIN", ADMIN_TOKEN));
    }

    pub async fn start(&self, config: &str) -> Gateway {
        let gateway = self.start_unready(config).await;
        gateway.until_ready().await;
        gateway
    }

    pub async fn start_unready(&self, config: &str) -> Gateway {
        self.configure(config);
        Gateway::listening(Program::start(tokenward(self.folder(), &["serve"]))).await
    }

    /// With another build of the gateway, or with a program that runs it.
    pub async fn start_with(&self, mut command: std::process::Command, config: &str) -> Gateway {
        self.configure(config);
        command.arg("serve").current_dir(self.folder());
        let gateway = Gateway::listening(Program::start(command)).await;
        gateway.until_ready().await;
        gateway
    }

    /// Two nodes on one store. On SQLite they share the file, as during an upgrade.
    pub async fn pair(&self, config: &str) -> (Gateway, Gateway) {
        (self.start(config).await, self.start(config).await)
    }

    pub async fn reload(&self, gateway: &Gateway, config: &str) {
        let before = gateway.metric("config_reloads_total", &["ok"]).await;
        self.configure(config);
        gateway.signal(Signal::SIGHUP);
        eventually("the reload", async || gateway.metric("config_reloads_total", &["ok"]).await > before).await;
    }

    pub async fn run(&self, arguments: &[&str]) -> Output {
        run(tokenward(self.folder(), arguments)).await
    }
}

/// Until a gateway has written the marker by which it notices a loss of data.
pub async fn until_marked(redis: &Redis) {
    eventually("the store is marked", async || redis.says("GET tokenward:fleet", "deployment")).await;
}

/// Later texts win. Tables are joined, and everything else is replaced.
pub fn merge(texts: &[&str]) -> String {
    fn join(into: &mut Table, from: Table) {
        for (key, value) in from {
            match (into.get_mut(&key), value) {
                (Some(Value::Table(old)), Value::Table(new)) => join(old, new),
                (_, value) => drop(into.insert(key, value)),
            }
        }
    }
    let mut merged = Table::new();
    texts.iter().for_each(|text| join(&mut merged, text.parse().unwrap()));
    merged.to_string()
}

/// The first config after `heading`.
pub fn config_in(page: &str, heading: &str) -> String {
    let text = std::fs::read_to_string(super::repository().join(page)).unwrap();
    let (_, section) = text.split_once(&format!("{heading}\n")).unwrap();
    let (_, block) = section.split_once("```toml\n").unwrap();
    block.split_once("```").unwrap().0.to_owned()
}
