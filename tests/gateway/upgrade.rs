//! A released node and one of today share a Redis. `make upgrade-test` builds the former, for each stored format.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde_json::json;

use crate::harness::*;

const CONFIG: &str = "
tokens.leeway = '1s'
policies.default = { access_ttl = '3s', grace = '2s', max_refreshes_per_minute = 999 }
policies.dual = { scheme = 'dual', access_ttl = '3s', max_refreshes_per_minute = 999 }
policies.listed = { scheme = 'single-blacklist', access_ttl = '9s', max_refreshes_per_minute = 999 }";
const KINDS: [&str; 5] = ["adopted", "refreshing", "default", "dual", "listed"];
const TRAFFIC: Duration = Duration::from_secs(24);

/// One user's device. Each of its calls goes to the next node.
struct Device<'a> {
    nodes: std::iter::Cycle<std::slice::Iter<'a, &'a Gateway>>,
    user: String,
    kind: &'a str,
    logins: u32,
    access: String,
    refresh: String,
}

impl<'a> Device<'a> {
    fn node(&mut self) -> &'a Gateway {
        self.nodes.next().unwrap()
    }

    fn providers_token(&self) -> String {
        let sid = (self.kind == "refreshing").then(|| format!("{}-{}", self.user, self.logins));
        foreign(&self.user, json!({ "sid": sid, "exp": now() + 3 }))
    }

    async fn log_in(&mut self) {
        self.logins += 1;
        if matches!(self.kind, "adopted" | "refreshing") {
            self.access = self.providers_token();
        } else {
            let tokens = self.node().open(json!({ "subject": self.user, "policy": self.kind })).await.tokens();
            (self.access, self.refresh) = (tokens.access, tokens.refresh);
        }
    }

    /// Gives how often its token changed.
    async fn work(&mut self, span: Duration) -> u32 {
        let (started, mut renewals) = (Instant::now(), 0);
        while started.elapsed() < span {
            let before = self.access.clone();
            let reply = self.node().api(&self.access).await.ok();
            let is_a_second_old = now() > claims_of(&self.access)["iat"].as_i64().unwrap();
            match self.kind {
                "refreshing" if is_a_second_old => self.access = self.providers_token(),
                "listed" if is_a_second_old => self.access = self.node().renew(&before).await.tokens().access,
                "dual" if is_a_second_old => {
                    let tokens = self.node().refresh(&self.refresh).await.tokens();
                    (self.access, self.refresh) = (tokens.access, tokens.refresh);
                }
                _ => self.access = reply.new_token().unwrap_or(before.clone()),
            }
            renewals += u32::from(self.access != before);
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        self.node().api(&self.access).await.ok();
        renewals
    }
}

async fn traffic(nodes: &[&Gateway], number: usize) {
    let (user, kind) = (format!("user-{number}"), KINDS[number % KINDS.len()]);
    let mut device =
        Device { nodes: nodes.iter().cycle(), user, kind, logins: 0, access: String::new(), refresh: String::new() };
    device.nodes.nth(number / KINDS.len());
    let (started, mut dead) = (Instant::now(), Vec::<String>::new());
    device.log_in().await;
    while started.elapsed() < TRAFFIC {
        assert!(device.work(Duration::from_secs(7)).await >= 2, "{kind}");
        let ended = device.access.clone();
        match device.logins % 3 {
            0 => drop(device.node().logout(&ended).await.is(204)),
            1 => drop(device.node().admin("DELETE", &format!("/v1/users/{}/sessions", device.user)).await.ok()),
            // The next login replaces it, and must be the later one by its `iat`.
            _ => until_second(now() + 1).await,
        }
        device.log_in().await;
        device.node().api(&device.access).await.ok();
        for node in nodes {
            eventually("the token is refused", async || node.api(&ended).await.status == 401).await;
            for token in &dead {
                node.api(token).await.is(401);
            }
        }
        dead.push(ended);
    }
}

#[tokio::test]
#[ignore = "`make upgrade-test` builds the released binary and runs this"]
async fn released_and_new_nodes_log_nobody_out_and_revive_no_token() {
    let released = std::env::var("RELEASED_BINARY").unwrap();
    let own_key = "issuers.legacy = { secret = '$SECRET', adopt = 'default' }";
    for signing in [LEGACY, own_key] {
        let (site, config) = (Site::on(Store::Redis).await, merge(&[CONFIG, signing]));
        let old = site.start_with(command(&released, &[]), &config).await;
        let new = site.start(&config).await;
        // Three, so that a step which takes two calls does not always begin on the same node.
        let nodes = [&old, &new, &new];
        join_all((0..3 * KINDS.len()).map(|number| traffic(&nodes, number))).await;
        for node in [&old, &new] {
            assert!(node.metric("refreshes_total", &["renewed"]).await > 20.0);
        }

        // With the last old node gone, a shared secret gives same-key successors.
        drop(old);
        let has_aud =
            async || claims_of(&new.renew(&foreign("ann", json!({}))).await.tokens().access).get("aud").is_some();
        eventually("the successor's shape", async || has_aud().await == (signing == own_key)).await;
    }
}

#[tokio::test]
#[ignore = "`make upgrade-test` builds the released binary and runs this"]
async fn a_new_node_serves_no_reply_that_a_released_one_has_stored() {
    let (site, released) = (Site::on(Store::Redis).await, std::env::var("RELEASED_BINARY").unwrap());
    let config = "routes = [{ path = '/', upstream = 'app', auth = 'none', refresh_relay = true }]";
    site.app.answer("/", |_| Stub::json(json!({ "access_token": random_token(), "refresh_token": random_token() })));
    let old = site.start_with(command(&released, &[]), config).await;
    let new = site.start(config).await;
    let token = random_token();
    let refresh = async |node: &Gateway| {
        let call = node.post("/").form(&[("grant_type", "refresh_token"), ("refresh_token", &token)]);
        call.await.ok().text
    };
    let stored = refresh(&old).await;
    assert_eq!(refresh(&old).await, stored);
    assert_ne!(refresh(&new).await, stored);
}
