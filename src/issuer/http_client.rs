//! An HTTP client for one configured service: a deadline, a size limit, no redirects, and only the proxy that the config names.

use http::header::{ACCEPT, CONTENT_TYPE, HOST};
use http::{Method, StatusCode};
use reqwest::{Certificate, Client, Proxy, RequestBuilder, redirect};

use super::outage::Outage;
use crate::config::Endpoint;
use crate::telemetry::with_causes;

pub struct HttpClient {
    client: Client,
    pub endpoint: Endpoint,
    reply_limit: usize,
}

pub struct HttpReply {
    pub status: StatusCode,
    pub body: Vec<u8>,
    is_html: bool,
}

impl HttpClient {
    pub fn new(endpoint: &Endpoint, reply_limit: usize) -> Result<Self, Outage> {
        let roots = match &endpoint.ca_pem {
            Some(pem) => Certificate::from_pem_bundle(pem).ok().filter(|roots| !roots.is_empty()),
            None => Some(Vec::new()),
        };
        let roots = roots.ok_or_else(|| Outage::new("ca_file holds no PEM certificate"))?;
        let proxy = endpoint.proxy_url.as_ref().map(|url| Proxy::all(url.text())).transpose();
        let proxy = proxy.map_err(|_| Outage::new("proxy_url cannot be used"))?;
        let builder = || {
            let mut builder = Client::builder().timeout(endpoint.timeout).redirect(redirect::Policy::none()).no_proxy();
            if let Some(proxy) = &proxy {
                builder = builder.proxy(proxy.clone());
            }
            builder.user_agent(concat!("tokenward/", env!("CARGO_PKG_VERSION")))
        };
        // A machine with no system roots can still call plain HTTP.
        let client =
            builder().tls_certs_merge(roots.clone()).build().or_else(|_| builder().tls_certs_only(roots).build());
        Ok(Self { client: client.map_err(outage)?, endpoint: endpoint.clone(), reply_limit })
    }

    /// For a caller that judges the server's certificate itself, and uses no proxy.
    pub fn with_tls(endpoint: &Endpoint, reply_limit: usize, tls: rustls::ClientConfig) -> Result<Self, Outage> {
        let builder = Client::builder().timeout(endpoint.timeout).redirect(redirect::Policy::none()).no_proxy();
        let client = builder.tls_backend_preconfigured(tls).build().map_err(outage)?;
        Ok(Self { client, endpoint: endpoint.clone(), reply_limit })
    }

    /// The Host override is for the configured service only, not for others that it points to.
    pub fn request(&self, method: Method, url: &url::Url) -> RequestBuilder {
        let request = self.client.request(method, url.clone()).header(ACCEPT, "application/json");
        match &self.endpoint.host {
            Some(host) if url.origin() == self.endpoint.url.origin() => request.header(HOST, host),
            _ => request,
        }
    }

    pub async fn send(&self, request: RequestBuilder) -> Result<HttpReply, Outage> {
        let mut response = request.send().await.map_err(outage)?;
        let is_html =
            response.headers().get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"));
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(outage)? {
            if body.len() + chunk.len() > self.reply_limit {
                return Err(Outage(format!("the reply is over limits.reply_size ({} bytes)", self.reply_limit)));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(HttpReply { status: response.status(), body, is_html })
    }

    pub async fn get_json(&self, url: &url::Url) -> Result<serde_json::Value, Outage> {
        let reply = self.send(self.request(Method::GET, url)).await?;
        reply.require_success()?;
        serde_json::from_slice(&reply.body).map_err(|_| reply.not_json())
    }
}

impl HttpReply {
    pub fn require_success(&self) -> Result<(), Outage> {
        let hint = match self.status.as_u16() {
            200..=299 => return Ok(()),
            300..=399 => ", a redirect, which is never followed; configure the final URL",
            401 | 403 => ", so it does not accept the gateway's credentials",
            _ => "",
        };
        Err(Outage(format!("it answered {}{hint}", self.status)))
    }

    pub fn not_json(&self) -> Outage {
        let looks_like_html = self.is_html || self.body.trim_ascii_start().starts_with(b"<");
        Outage::new(if looks_like_html { "the reply is HTML, not JSON" } else { "the reply is not a JSON object" })
    }
}

/// RFC 6749 section 2.3.1: each half is form-encoded first.
pub(super) fn with_client_secret(request: RequestBuilder, id: &str, secret: &str) -> RequestBuilder {
    let encode = |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
    request.basic_auth(encode(id), Some(encode(secret)))
}

fn outage(error: reqwest::Error) -> Outage {
    if error.is_timeout() {
        return Outage::new("it timed out");
    }
    Outage(with_causes(&error.without_url()))
}
