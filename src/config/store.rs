//! `[store]`: SQLite by default, or Redis.

use std::path::PathBuf;

use serde::Deserialize;
use url::Url;

use super::checker::Checker;
use super::problem::{At, Problem};
use super::secret::Secret;
use super::server::Pem;
use super::units::{Size, Span};

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Store {
    url: Option<Secret>,
    /// After the check this holds `url` too. Empty means SQLite.
    pub urls: Vec<Secret>,
    pub mode: RedisMode,
    pub master_name: Option<String>,
    pub username: Option<String>,
    pub password: Option<Secret>,
    ca_file: Option<PathBuf>,
    #[serde(skip)]
    pub ca_pem: Option<Vec<u8>>,
    cert_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
    /// The client certificate and its key.
    #[serde(skip)]
    pub client_pem: Option<(Vec<u8>, Pem)>,
    pub key_prefix: String,
    pub wait_for_replicas: u8,
    pub lock_urls: Vec<Secret>,
    pub max_staleness: Span,
    pub timeout: Span,
    pub cache_size: Size,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum RedisMode {
    Single,
    Sentinel,
    Cluster,
}

impl Default for Store {
    fn default() -> Self {
        Self {
            url: None,
            urls: Vec::new(),
            mode: RedisMode::Single,
            master_name: None,
            username: None,
            password: None,
            ca_file: None,
            ca_pem: None,
            cert_file: None,
            key_file: None,
            client_pem: None,
            key_prefix: "tokenward:".to_owned(),
            wait_for_replicas: 0,
            lock_urls: Vec::new(),
            max_staleness: Span::seconds(1),
            timeout: Span::seconds(2),
            cache_size: Size::mib(64),
        }
    }
}

impl Store {
    pub fn is_redis(&self) -> bool {
        !self.urls.is_empty()
    }

    /// The settings for one of `lock_urls`: a server on its own, with its credentials in the URL.
    pub fn for_lock_server(&self, url: &Secret) -> Self {
        Self {
            urls: vec![url.clone()],
            ca_pem: self.ca_pem.clone(),
            client_pem: self.client_pem.clone(),
            key_prefix: self.key_prefix.clone(),
            ..Self::default()
        }
    }

    pub(super) fn check(&mut self, checker: &mut Checker) -> Result<(), Problem> {
        let at = At::of(["store"]);
        for (key, urls) in [("urls", &mut self.urls), ("lock_urls", &mut self.lock_urls)] {
            for (index, url) in urls.iter_mut().enumerate() {
                check_url(url, checker, &at.key(key).key(index))?;
            }
        }
        if let Some(mut url) = self.url.take() {
            check_url(&mut url, checker, &at.key("url"))?;
            self.urls.insert(0, url);
        }
        if let Some(password) = &mut self.password {
            password.resolve_text(checker, &at.key("password"))?;
        }
        self.ca_pem = checker.read_optional(self.ca_file.as_deref(), &at.key("ca_file"))?;
        let certificate = checker.read_optional(self.cert_file.as_deref(), &at.key("cert_file"))?;
        let key = checker.read_optional(self.key_file.as_deref(), &at.key("key_file"))?;
        at.key(if key.is_some() { "key_file" } else { "cert_file" }).require(
            certificate.is_some() == key.is_some(),
            "cert_file and key_file go together",
            "set both, or neither",
        )?;
        at.key("cert_file").require(
            key.is_none() || self.urls.iter().chain(&self.lock_urls).any(|url| url.text().starts_with("rediss:")),
            "a client certificate needs TLS",
            "write the URL as \"rediss://...\"",
        )?;
        self.client_pem = certificate.zip(key.map(Pem));

        at.require(
            self.is_redis()
                || (self.mode == RedisMode::Single && self.wait_for_replicas == 0 && self.password.is_none()),
            "these settings are for Redis, but no server is named",
            "add url = \"redis://...\"",
        )?;
        at.key("urls").require(
            self.mode != RedisMode::Single || self.urls.len() <= 1,
            "several servers are named",
            "set mode = \"sentinel\" or mode = \"cluster\"",
        )?;
        at.key("mode").require(
            (self.mode == RedisMode::Sentinel) == self.master_name.is_some(),
            "mode = \"sentinel\" and master_name must be set together",
            "set both, or neither",
        )?;
        at.key("lock_urls").require(
            self.lock_urls.is_empty() || self.lock_urls.len() >= 3,
            "with fewer than three lock servers, locking stops working when one of them fails",
            "list three or five independent servers, or remove the line to keep the locks in the store",
        )?;
        at.key("key_prefix").require(
            !self.key_prefix.contains(['{', '}']),
            "braces in the prefix would put every user in one cluster slot",
            "remove them",
        )?;
        at.key("max_staleness").require(
            self.max_staleness.ms() >= 100,
            "this is too short for the heartbeat that checks the store",
            "make it at least \"100ms\"",
        )?;
        at.key("timeout").require_positive(self.timeout.ms())
    }
}

fn check_url(url: &mut Secret, checker: &mut Checker, at: &At) -> Result<(), Problem> {
    url.resolve_text(checker, at)?;
    at.require(
        Url::parse(url.text()).is_ok_and(|url| matches!(url.scheme(), "redis" | "rediss") && url.has_host()),
        "this is not a Redis URL",
        "write \"redis://host:6379\", or \"rediss://...\" for TLS; without `url` the store is SQLite in data_dir",
    )
}
