//! One running `tokenward serve`.

use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};

use serde_json::{Value, json};

use super::{Call, Program, Reply, eventually};

pub const ADMIN_TOKEN: &str = "admin-token-of-the-tests";

pub struct Gateway {
    program: Program,
    pub address: SocketAddr,
    pub admin_address: SocketAddr,
    pub metrics_address: SocketAddr,
    client: reqwest::Client,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Tokens {
    pub access: String,
    pub refresh: String,
    pub session: String,
}

impl Reply {
    #[track_caller]
    pub fn tokens(self) -> Tokens {
        let reply = self.ok();
        assert_eq!(reply.header("cache-control"), "no-store");
        let refresh = reply.json["refresh_token"].as_str().unwrap_or_default().to_owned();
        Tokens { access: reply.field("access_token"), refresh, session: reply.field("session_id") }
    }
}

impl Program {
    pub async fn listener(&self, name: &str) -> SocketAddr {
        self.logs("listener\":\"metrics").await;
        let line: Value = serde_json::from_str(&self.logs(&format!("listener\":\"{name}")).await).unwrap();
        line["address"].as_str().unwrap().parse().unwrap()
    }
}

impl Gateway {
    pub async fn listening(program: Program) -> Self {
        let (address, admin_address, metrics_address) =
            (program.listener("server").await, program.listener("admin").await, program.listener("metrics").await);
        Self { program, address, admin_address, metrics_address, client: super::client::client() }
    }

    pub async fn until_ready(&self) {
        eventually("the gateway is ready", async || self.health("/readyz").await.status == 200).await;
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub fn call(&self, method: &str, path: &str) -> Call {
        Call(self.client.request(method.parse().unwrap(), self.url(path)))
    }

    pub fn get(&self, path: &str) -> Call {
        self.call("GET", path)
    }

    pub fn post(&self, path: &str) -> Call {
        self.call("POST", path)
    }

    /// A request to a protected route.
    pub fn api(&self, token: &str) -> Call {
        self.get("/api").bearer(token)
    }

    pub fn admin(&self, method: &str, path: &str) -> Call {
        Call(self.client.request(method.parse().unwrap(), format!("http://{}{path}", self.admin_address)))
            .bearer(ADMIN_TOKEN)
    }

    pub fn health(&self, path: &str) -> Call {
        Call(self.client.get(format!("http://{}{path}", self.metrics_address)))
    }

    pub fn open(&self, session: Value) -> Call {
        self.admin("POST", "/v1/sessions").json(session)
    }

    pub async fn session(&self, subject: &str) -> Tokens {
        self.open(json!({ "subject": subject })).await.tokens()
    }

    /// Through the login route.
    pub fn login(&self, subject: &str) -> Call {
        self.post("/login").answered_with(&format!("X-Auth-Subject: {subject}"))
    }

    pub fn refresh(&self, token: &str) -> Call {
        self.post("/auth/token").form(&[("grant_type", "refresh_token"), ("refresh_token", token)])
    }

    pub fn renew(&self, token: &str) -> Call {
        self.post("/auth/renew").bearer(token)
    }

    pub fn logout(&self, token: &str) -> Call {
        self.post("/auth/logout").bearer(token)
    }

    pub async fn sessions(&self, subject: &str) -> Vec<Value> {
        self.admin("GET", &format!("/v1/users/{subject}/sessions")).await.ok().json["sessions"]
            .as_array()
            .unwrap()
            .clone()
    }

    /// Calls until a response carries the successor, since one that takes over 20 ms comes with a later one.
    pub async fn successor(&self, token: &str) -> String {
        let mut found = None;
        eventually("a successor comes", async || {
            found = self.api(token).await.ok().new_token();
            found.is_some()
        })
        .await;
        found.unwrap()
    }

    /// For a node that has yet to hear of a revocation. Until then, the token passes.
    pub async fn comes_to_refuse(&self, token: &str, reason: &str) {
        eventually("the token is refused", async || self.api(token).await.status != 200).await;
        self.api(token).await.refused(401, reason);
    }

    /// The sum of the series of this name that have all of `labels`, given by their values.
    pub async fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        let (text, name) = (self.health("/metrics").await.ok().text, format!("tokenward_{name}"));
        let series =
            text.lines().filter(|line| line.strip_prefix(&name).is_some_and(|rest| rest.starts_with(['{', ' '])));
        let matching = series.filter(|line| labels.iter().all(|label| line.contains(&format!("\"{label}\""))));
        matching.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    /// The first audit line of this event.
    pub async fn audit(&self, event: &str) -> Value {
        serde_json::from_str(&self.logs(&format!("\"event\":\"{event}\"")).await).unwrap()
    }
}

impl Deref for Gateway {
    type Target = Program;

    fn deref(&self) -> &Program {
        &self.program
    }
}

impl DerefMut for Gateway {
    fn deref_mut(&mut self) -> &mut Program {
        &mut self.program
    }
}

/// Every test also checks that no token or secret reached the log.
impl Drop for Gateway {
    fn drop(&mut self) {
        let log = self.log();
        let leaks = [
            "eyJhbGci",
            "eyJ0eXAi",
            "twr1.",
            "provider-access",
            "provider-refresh",
            "provider-code",
            ADMIN_TOKEN,
            super::SECRET,
        ];
        let leak = log.lines().find(|line| leaks.iter().any(|leak| line.contains(leak)));
        assert!(leak.is_none() || std::thread::panicking(), "{leak:?}");
    }
}
