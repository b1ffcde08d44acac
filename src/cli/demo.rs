//! `tokenward demo`: the repository's `gateway.toml` in front of built-in services, with nothing left behind.

mod provider;
mod services;

use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};

use super::admin_client::reachable;
use super::data_dir;
use super::failure::Failure;
use super::output::say;
use super::runtime::start_runtime;
use super::serve::{Mode, Process};
use crate::config::Config;
use crate::listener::Listeners;
use crate::token::random;

const CONFIG: &str = concat!(include_str!("../../gateway.toml"), include_str!("demo/roles.toml"));
/// Every address in that config.
const ADDRESSES: [&str; 6] =
    ["127.0.0.1:8080", "127.0.0.1:9901", "127.0.0.1:9464", "127.0.0.1:3001", "127.0.0.1:3002", "127.0.0.1:3003"];

pub fn run(named: Option<&Path>, free_ports: bool) -> Result<(), Failure> {
    let folder = Scratch(std::env::temp_dir().join(format!("tokenward-demo-{}", hex::encode(random::<4>()))));
    data_dir::prepare(&folder.0)?;
    let path = named.map_or_else(|| write_config(&folder.0, free_ports), |path| Ok(path.to_owned()))?;
    let mut config = Config::load(&path)?;
    config.server.data_dir = folder.0.join("data");
    // Anyone can log in as anyone here.
    if super::sockets::wanted(&config).iter().any(|listener| !listener.address.ip().is_loopback()) {
        return Err(Failure::new("the demo listens on loopback only", "use 127.0.0.1 in every `listen`"));
    }

    let runtime = start_runtime(config.server.threads)?;
    let ran = runtime.block_on(async {
        let process = Process::start(config, Mode::Demo).await?;
        let (config, examples) =
            (process.gateway.active_config().auth.config.clone(), Listeners::new(process.gateway.clone()));
        let scheme = if config.admin.tls.is_some() { "https" } else { "http" };
        services::start(&config, &examples, format!("{scheme}://{}/", address_of(&process, "admin")))?;
        // The lines of the start-up must not land inside the introduction.
        crate::telemetry::flush_logs();
        introduce(&process, &path, &data_dir::ensure_admin_token(&config)?);
        process.wait().await;
        Ok(())
    });
    runtime.shutdown_background();
    ran
}

/// A port that is taken is swapped for a free one, so that a newcomer's first run works.
fn write_config(folder: &Path, free_ports: bool) -> Result<PathBuf, Failure> {
    let (mut text, mut held) = (CONFIG.to_owned(), Vec::new());
    for usual in ADDRESSES {
        let if_free = (!free_ports).then(|| TcpListener::bind(usual).ok()).flatten();
        let listener = if_free.map_or_else(|| TcpListener::bind("127.0.0.1:0"), Ok)?;
        for end in ['"', '/'] {
            text = text.replace(&format!("{usual}{end}"), &format!("{}{end}", listener.local_addr()?));
        }
        held.push(listener);
    }
    let path = folder.join("gateway.toml");
    std::fs::write(&path, text)?;
    Ok(path)
}

fn address_of(process: &Process, table: &str) -> SocketAddr {
    let socket = process.sockets.iter().find(|socket| socket.wanted.table == table);
    socket.map_or(SocketAddr::from(([127, 0, 0, 1], 0)), |socket| reachable(socket.address))
}

fn introduce(process: &Process, config: &Path, admin_token: &str) {
    let address = |table: &str| address_of(process, table);
    let (public, admin, metrics, config) = (address("server"), address("admin"), address("metrics"), config.display());
    say(format_args!(
        r#"
Tokenward is running. Open http://{public}/ to watch it work, or paste this into another terminal:

  # Log in on a phone, and call the API.
  login() {{ curl -si http://{public}/login -d user=alice -H 'X-Device-Type: mobile' | tr -d '\r' | sed -n 's/^x-new-token: //ip'; }}
  TOKEN=$(login)
  curl -s http://{public}/api/me -H "Authorization: Bearer $TOKEN"

  # Tokens last 10 s here. Near the end, the gateway asks the login service, and a response carries the next one.
  sleep 7; for try in 1 2 3 4; do sleep 0.5; curl -si http://{public}/api/me -H "Authorization: Bearer $TOKEN" | grep -i x-new-token && break; done

  # A second phone logs in, and the first is told session_replaced.
  SECOND=$(login)
  curl -s http://{public}/api/me -H "Authorization: Bearer $TOKEN"

  # Prometheus sees the refresh.
  curl -s http://{metrics}/metrics | grep 'refreshes_total.*sliding'

Browser sign-in: http://{public}/portal
Console: http://{admin}/ with the admin token {admin_token}
Config:  {config} (edits apply at once)
Ctrl-C stops the demo and removes its data.
"#
    ));
}

struct Scratch(PathBuf);

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}
