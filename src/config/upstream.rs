//! `[upstreams.*]`: groups of servers that requests are proxied to.

use std::path::PathBuf;
use std::sync::Arc;

use http::uri::{Authority, PathAndQuery};
use rustls::pki_types::PrivateKeyDer;
use serde::Deserialize;

use super::certificates::certified_key;
use super::checker::Checker;
use super::header_text::check_host_header;
use super::problem::{At, Problem};
use super::units::Span;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Upstream {
    pub servers: Vec<UpstreamServer>,
    pub protocol: Protocol,
    pub tls: bool,
    pub server_name: Option<String>,
    ca_file: Option<PathBuf>,
    #[serde(skip)]
    pub ca_pem: Option<Vec<u8>>,
    cert_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
    #[serde(skip)]
    pub identity: Option<ClientIdentity>,
    pub host: Option<String>,
    pub connect_timeout: Span,
    pub response_timeout: Span,
    pub idle_timeout: Span,
    pub resolve_every: Span,
    pub health_check: Option<HealthCheck>,
    pub max_in_flight: Option<usize>,
    pub balance: Balance,
    pub eject: Option<Eject>,
}

/// The certificate that the gateway shows to an upstream, and its key, as DER.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClientIdentity {
    pub chain: Vec<Vec<u8>>,
    pub key: Arc<PrivateKeyDer<'static>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum Balance {
    RoundRobin,
    LeastRequests,
    User,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Eject {
    pub failures: u16,
    pub pause: Span,
}

impl Default for Eject {
    fn default() -> Self {
        Self { failures: 5, pause: Span::seconds(30) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(untagged, expecting = "this is not a server\nwrite \"host:port\" or { address = \"host:port\", weight = 2 }")]
pub enum UpstreamServer {
    Plain(String),
    Weighted(Weighted),
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Weighted {
    address: String,
    weight: usize,
}

impl UpstreamServer {
    pub fn address(&self) -> &str {
        match self {
            Self::Plain(address) | Self::Weighted(Weighted { address, .. }) => address,
        }
    }

    pub fn weight(&self) -> usize {
        match self {
            Self::Plain(_) => 1,
            Self::Weighted(server) => server.weight,
        }
    }

    pub fn host(&self) -> &str {
        self.address().rsplit_once(':').map_or("", |(host, _)| host.trim_matches(['[', ']']))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Http1,
    Http2,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct HealthCheck {
    /// Without a path the check only connects.
    pub path: Option<String>,
    pub interval: Span,
    pub timeout: Span,
    pub failures: u8,
    pub successes: u8,
}

impl Default for HealthCheck {
    fn default() -> Self {
        Self { path: None, interval: Span::seconds(5), timeout: Span::seconds(2), failures: 2, successes: 1 }
    }
}

impl Default for Upstream {
    fn default() -> Self {
        Self {
            servers: Vec::new(),
            protocol: Protocol::Http1,
            tls: false,
            server_name: None,
            ca_file: None,
            ca_pem: None,
            cert_file: None,
            key_file: None,
            identity: None,
            host: None,
            connect_timeout: Span::seconds(5),
            response_timeout: Span::seconds(60),
            // Under the 5 s after which Node.js, Apache and uvicorn close an idle connection.
            idle_timeout: Span::seconds(4),
            resolve_every: Span::seconds(10),
            health_check: None,
            max_in_flight: None,
            balance: Balance::RoundRobin,
            eject: None,
        }
    }
}

impl Upstream {
    pub(super) fn check(&mut self, checker: &mut Checker, name: &str) -> Result<(), Problem> {
        let at = At::of(["upstreams", name]);
        at.key("servers").require(
            !self.servers.is_empty(),
            "no server is listed",
            "add servers = [\"127.0.0.1:3000\"]",
        )?;
        for (index, server) in self.servers.iter().enumerate() {
            let at = at.key("servers").key(index);
            let authority = server.address().parse::<Authority>().ok().filter(|_| !server.address().contains('@'));
            at.require(
                authority.is_some_and(|authority| authority.port_u16().is_some() && !authority.host().is_empty()),
                "this is not a host and a port",
                "write it like \"127.0.0.1:3000\" or \"app.internal:443\", with no scheme; `tls = true` turns on TLS",
            )?;
            at.require((1..=1000).contains(&server.weight()), "the weight is out of range", "use 1 to 1000")?;
        }
        at.key("tls").require(
            self.tls || (self.ca_file.is_none() && self.server_name.is_none()),
            "`ca_file` and `server_name` are for TLS, which is off",
            "add tls = true",
        )?;
        // Pingora takes an empty name to mean that certificates are not to be checked.
        at.key("server_name").require(
            self.server_name.as_deref() != Some(""),
            "the name is empty",
            "remove the line",
        )?;
        check_host_header(self.host.as_deref(), &at.key("host"))?;
        self.ca_pem = checker.read_optional(self.ca_file.as_deref(), &at.key("ca_file"))?;
        at.key("connect_timeout").require_positive(self.connect_timeout.ms())?;
        at.key("response_timeout").require_positive(self.response_timeout.ms())?;
        at.key("resolve_every").require_positive(self.resolve_every.ms())?;
        if let Some(health) = &self.health_check {
            health.check(&at.key("health_check"))?;
        }
        at.key("max_in_flight").require(
            self.max_in_flight != Some(0),
            "with this limit, every request would be refused",
            "make it 1 or more",
        )?;
        if let Some(eject) = &self.eject {
            at.key("eject").key("failures").require_positive(eject.failures.into())?;
            at.key("eject").key("pause").require_positive(eject.pause.ms())?;
        }
        self.identity = self.read_identity(checker, &at)?;
        Ok(())
    }

    fn read_identity(&self, checker: &mut Checker, at: &At) -> Result<Option<ClientIdentity>, Problem> {
        let (cert_file, key_file) = match (&self.cert_file, &self.key_file) {
            (None, None) => return Ok(None),
            (Some(cert_file), Some(key_file)) => (cert_file, key_file),
            (Some(_), None) => return Err(at.key("cert_file").problem("the certificate has no key", "add key_file")),
            (None, Some(_)) => return Err(at.key("key_file").problem("the key has no certificate", "add cert_file")),
        };
        at.key("cert_file").require(self.tls, "a client certificate is for TLS, which is off", "add tls = true")?;
        let chain_pem = checker.read(cert_file, &at.key("cert_file"))?;
        let (certified, key) = certified_key(&chain_pem, &checker.read(key_file, &at.key("key_file"))?, at)?;
        // Pingora tells the key's format from its bytes, and panics if it cannot.
        let is_known = PrivateKeyDer::try_from(key.secret_der()).is_ok();
        at.key("key_file").require(is_known, "the key's format is not known", "convert it to PKCS #8")?;
        let chain = certified.cert.iter().map(|der| der.to_vec()).collect();
        Ok(Some(ClientIdentity { chain, key: Arc::new(key) }))
    }
}

impl HealthCheck {
    fn check(&self, at: &At) -> Result<(), Problem> {
        at.key("path").require(
            self.path.as_ref().is_none_or(|path| path.starts_with('/') && path.parse::<PathAndQuery>().is_ok()),
            "this is not a path",
            "write it like \"/healthz\"",
        )?;
        at.key("interval").require_positive(self.interval.ms())?;
        at.key("timeout").require_positive(self.timeout.ms())?;
        at.key("failures").require_positive(self.failures.into())?;
        at.key("successes").require_positive(self.successes.into())
    }
}
