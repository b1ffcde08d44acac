//! A URL that the gateway calls, with its CA and its deadline.

use std::path::Path;

use url::{Host, Url};

use super::checker::Checker;
use super::header_text::check_host_header;
use super::problem::{At, Problem};
use super::secret::Secret;
use super::units::Span;

/// How to reach a service that the gateway calls.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub url: Url,
    pub ca_pem: Option<Vec<u8>>,
    pub host: Option<String>,
    /// A secret, because a proxy's password is part of its URL.
    pub proxy_url: Option<Secret>,
    pub timeout: std::time::Duration,
}

/// An endpoint as its table writes it.
pub(super) struct EndpointSettings<'a> {
    /// The name of the setting that holds the URL.
    pub url_key: &'a str,
    pub url: &'a Url,
    pub ca_file: Option<&'a Path>,
    pub host: Option<&'a str>,
    pub proxy_url: Option<&'a Secret>,
    pub timeout: Span,
}

impl EndpointSettings<'_> {
    pub fn check(self, checker: &mut Checker, table: &At) -> Result<Endpoint, Problem> {
        let Self { url_key, url, ca_file, host, proxy_url, timeout } = self;
        let at = table.key(url_key);
        at.require(matches!(url.scheme(), "http" | "https"), "this is not an HTTP URL", "start it with https://")?;
        at.require(
            url.username().is_empty() && url.password().is_none(),
            "credentials in a URL would appear in the logs",
            "remove them from the URL",
        )?;
        let local = match url.host() {
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            host => host == Some(Host::Domain("localhost")),
        };
        if url.scheme() == "http" && !local {
            let cause = "anyone on the network path can read and forge plain HTTP";
            checker.warnings.push(at.problem(cause, "use https, with `ca_file` for a private CA"));
        }
        check_host_header(host, &table.key("host"))?;
        table.key("timeout").require_positive(timeout.ms())?;
        let mut proxy_url = proxy_url.cloned();
        if let Some(proxy_url) = &mut proxy_url {
            let at = table.key("proxy_url");
            proxy_url.resolve_text(checker, &at)?;
            at.require(
                Url::parse(proxy_url.text()).is_ok_and(|url| matches!(url.scheme(), "http" | "https")),
                "this is not an HTTP URL",
                "write it like \"http://proxy.example.com:3128\"",
            )?;
        }
        Ok(Endpoint {
            proxy_url,
            url: url.clone(),
            ca_pem: checker.read_optional(ca_file, &table.key("ca_file"))?,
            host: host.map(str::to_owned),
            timeout: timeout.duration(),
        })
    }
}
