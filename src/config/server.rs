//! The process and its listeners: `[server]`, `[tls]`, `[admin]`, `[metrics]` and `[log]`.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use ipnet::IpNet;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use url::Url;

use super::checker::Checker;
use super::problem::{At, Problem};
use super::secret::Secret;
use super::units::Span;

#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Server {
    pub listen: SocketAddr,
    pub threads: usize,
    pub data_dir: PathBuf,
    pub auth_prefix: String,
    pub public_url: Option<Url>,
    pub trusted_proxies: Vec<Network>,
    pub proxy_protocol: bool,
    pub forward_auth: Option<ForwardAuth>,
    pub watch_files: bool,
    pub drain_delay: Span,
    pub drain_timeout: Span,
}

impl Default for Server {
    fn default() -> Self {
        Self {
            listen: loopback(8080),
            threads: std::thread::available_parallelism().map_or(1, usize::from),
            data_dir: "data".into(),
            auth_prefix: "/auth".to_owned(),
            public_url: None,
            trusted_proxies: Vec::new(),
            proxy_protocol: false,
            forward_auth: None,
            watch_files: true,
            drain_delay: Span::seconds(0),
            drain_timeout: Span::seconds(30),
        }
    }
}

impl Server {
    pub fn trusts(&self, address: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.0.contains(&address))
    }

    pub(super) fn check(&mut self, checker: &Checker) -> Result<(), Problem> {
        let at = At::of(["server"]);
        self.data_dir = checker.path(&self.data_dir);
        at.key("threads").require(
            (1..=1024).contains(&self.threads),
            "this must be between 1 and 1024",
            "remove the line to use every core",
        )?;
        at.key("proxy_protocol").require(
            !self.proxy_protocol || !self.trusted_proxies.is_empty(),
            "the PROXY header is accepted only from `trusted_proxies`, which is empty",
            "list the load balancer's addresses, like trusted_proxies = [\"10.0.0.0/24\"]",
        )?;
        let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/-_.".contains(&byte);
        at.key("auth_prefix").require(
            self.auth_prefix.starts_with('/')
                && !self.auth_prefix.ends_with('/')
                && self.auth_prefix.bytes().all(plain),
            "this is not a path prefix",
            "write it like \"/auth\": a leading slash, and none at the end",
        )?;
        at.key("public_url").require(
            self.public_url.as_ref().is_none_or(|url| url.scheme().starts_with("http") && url.path() == "/"),
            "this is not an origin",
            "write the scheme and host that clients use, such as \"https://api.example.com\"",
        )
    }
}

/// The proxy that calls `/auth/verify`. It fixes which headers describe the original request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum ForwardAuth {
    Nginx,
    Traefik,
    Envoy,
    Caddy,
}

/// An address range, or a single address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(IpNet);

impl Network {
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address)
    }
}

impl<'de> Deserialize<'de> for Network {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = String::deserialize(input)?;
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map(Self).map_err(|_| {
            D::Error::custom("this is not an address or a range\nwrite it like \"10.0.0.5\" or \"10.0.0.0/8\"")
        })
    }
}

#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Tls {
    /// Without it, `server.listen` itself speaks TLS.
    pub listen: Option<SocketAddr>,
    pub certificates: Vec<Certificate>,
    #[serde(default)]
    pub redirect_http: bool,
}

#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Certificate {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    #[serde(skip)]
    pub chain_pem: Vec<u8>,
    #[serde(skip)]
    pub key_pem: Pem,
}

impl Certificate {
    pub(super) fn read_chain(&mut self, checker: &mut Checker, at: &At) -> Result<(), Problem> {
        self.chain_pem = checker.read(&self.cert_file, &at.key("cert_file"))?;
        self.cert_file = checker.path(&self.cert_file);
        Ok(())
    }

    pub(super) fn read_key(&mut self, checker: &mut Checker, at: &At) -> Result<(), Problem> {
        self.key_pem = Pem(checker.read(&self.key_file, &at.key("key_file"))?);
        Ok(())
    }
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Pem(pub Vec<u8>);

impl std::fmt::Debug for Pem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("<secret>")
    }
}

impl Tls {
    pub(super) fn check(&mut self, checker: &mut Checker) -> Result<(), Problem> {
        let at = At::of(["tls", "certificates"]);
        at.require(
            !self.certificates.is_empty(),
            "the list is empty",
            "add { cert_file = \"...\", key_file = \"...\" }",
        )?;
        for (index, certificate) in self.certificates.iter_mut().enumerate() {
            certificate.read_chain(checker, &at.key(index))?;
            certificate.read_key(checker, &at.key(index))?;
        }
        At::of(["tls", "redirect_http"]).require(
            !self.redirect_http || self.listen.is_some(),
            "without tls.listen, no listener accepts plain HTTP",
            "add listen = \"0.0.0.0:443\" to [tls], and leave server.listen for plain HTTP",
        )
    }
}

#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Admin {
    pub listen: SocketAddr,
    pub token: Option<Secret>,
    pub tls: Option<Certificate>,
}

impl Default for Admin {
    fn default() -> Self {
        Self { listen: loopback(9901), token: None, tls: None }
    }
}

impl Admin {
    pub(super) fn check(&mut self, checker: &mut Checker) -> Result<(), Problem> {
        // Not the key, which an operator's shell need not be able to read.
        if let Some(tls) = &mut self.tls {
            tls.read_chain(checker, &At::of(["admin", "tls"]))?;
        } else if !self.listen.ip().is_loopback() {
            checker.warnings.push(At::of(["admin", "listen"]).problem(
                "the admin listener is plain HTTP and can be reached from other machines",
                "keep it on a private network, or set admin.tls",
            ));
        }
        let at = At::of(["admin", "token"]);
        let Some(token) = &mut self.token else { return Ok(()) };
        token.resolve_text(checker, &at)?;
        if token.bytes().len() < 16 {
            let remedy = "make one with `openssl rand -hex 32`, or remove the line to have one generated";
            checker.warnings.push(at.problem("the admin token is short enough to guess", remedy));
        }
        Ok(())
    }
}

#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct MetricsListener {
    pub listen: SocketAddr,
}

impl Default for MetricsListener {
    fn default() -> Self {
        Self { listen: loopback(9464) }
    }
}

#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    pub access: bool,
    pub format: LogFormat,
    pub level: LogLevel,
}

impl Default for Log {
    fn default() -> Self {
        Self { access: true, format: LogFormat::Text, level: LogLevel::Info }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}

fn loopback(port: u16) -> SocketAddr {
    SocketAddr::from(([127, 0, 0, 1], port))
}
