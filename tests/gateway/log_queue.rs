//! A reader of the log that stops reading.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, ChildStdout, Stdio};

use futures_util::{StreamExt, stream};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::harness::*;

/// A gateway whose log is read no further than its start-up.
struct Unread {
    child: Child,
    log: BufReader<ChildStdout>,
    origin: String,
    metrics: String,
    client: reqwest::Client,
}

impl Unread {
    fn start(site: &Site) -> Self {
        site.configure("");
        let mut child = tokenward(site.folder(), &["serve"]).stdout(Stdio::piped()).spawn().unwrap();
        let mut log = BufReader::new(child.stdout.take().unwrap());
        let mut lines = log.by_ref().lines().map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
        let [origin, metrics] = ["server", "metrics"].map(|name| {
            format!("http://{}", lines.find(|line| line["listener"] == name).unwrap()["address"].as_str().unwrap())
        });
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        let client = reqwest::Client::builder().no_proxy().timeout(PATIENCE).build().unwrap();
        Self { child, log, origin, metrics, client }
    }

    /// Each request is refused, and has a long access line.
    async fn flood(&self, requests: usize) {
        let url = format!("{}/{}", self.origin, "x".repeat(500));
        let call = async |_| drop(Call(self.client.get(&url)).await.is(401));
        stream::iter(0..requests).for_each_concurrent(8, call).await;
    }

    async fn dropped(&self, kind: &str) -> usize {
        let text = Call::to("GET", &format!("{}/metrics", self.metrics)).await.ok().text;
        let series = format!("tokenward_log_lines_dropped_total{{kind=\"{kind}\"}} ");
        text.lines().find_map(|line| line.strip_prefix(&series)).unwrap().parse().unwrap()
    }

    fn stop(&self) {
        kill(Pid::from_raw(self.child.id() as i32), Signal::SIGTERM).unwrap();
    }
}

impl Drop for Unread {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[tokio::test]
async fn a_full_queue_drops_and_counts_access_lines_keeps_audit_lines_and_is_written_at_exit() {
    let site = Site::new().await;
    let mut gateway = Unread::start(&site);
    gateway.flood(4000).await;
    for user in 0..20 {
        let login = Call::to("POST", &format!("{}/login", gateway.origin));
        login.answered_with(&format!("X-Auth-Subject: user-{user}")).await.ok();
    }
    let dropped = gateway.dropped("access").await;
    assert!(dropped > 0 && gateway.dropped("audit").await == 0);

    gateway.stop();
    let public = gateway.origin.trim_start_matches("http://");
    eventually("it stops listening", async || std::net::TcpStream::connect(public).is_err()).await;
    let mut log = String::new();
    gateway.log.read_to_string(&mut log).unwrap();
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let count = |field: &str, value: &str| lines.iter().filter(|line| line[field] == value).count();
    assert_eq!((count("event", "login"), count("message", "stopped")), (20, 1));
    // The last request's line may come after the counter was read.
    assert!((4019..=4020).contains(&(count("target", "access") + dropped)));
}

#[tokio::test]
async fn a_stalled_reader_does_not_keep_the_process_alive() {
    let site = Site::new().await;
    let mut gateway = Unread::start(&site);
    gateway.flood(300).await;
    gateway.stop();
    eventually("it exits", async || gateway.child.try_wait().unwrap().is_some()).await;
    assert!(gateway.child.wait().unwrap().success());
    let mut log = String::new();
    gateway.log.read_to_string(&mut log).unwrap();
    assert!(!log.contains("stopped"), "the pipe was never full");
}
