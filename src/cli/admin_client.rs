//! A client for a running gateway's admin API.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use http::Method;
use serde_json::Value;
use url::Url;

use super::failure::Failure;
use super::pinned_tls::pinned_to;
use super::{data_dir, output};
use crate::config::{Admin, Config, Endpoint, Salvaged};
use crate::issuer::HttpClient;

const TOKEN_VARIABLE: &str = "TOKENWARD_ADMIN_TOKEN";
const REPLY_LIMIT: usize = 16 << 20;

pub struct AdminClient {
    client: HttpClient,
    token: String,
}

impl AdminClient {
    /// The config is read only for what the URL and the environment leave open.
    pub fn new(config: &Path, url: Option<Url>) -> Result<Self, Failure> {
        let token = std::env::var(TOKEN_VARIABLE).ok().filter(|token| !token.is_empty());
        let mut certificate = None;
        let (url, token) = match (url, token) {
            (Some(url), Some(token)) => (url, token),
            (url, token) => {
                let (admin, folder) = find_admin(config, token.is_some())?;
                let url = match url {
                    Some(url) => url,
                    None => {
                        certificate = admin.tls.as_ref().map(|tls| tls.chain_pem.clone());
                        let scheme = if certificate.is_some() { "https" } else { "http" };
                        Url::parse(&format!("{scheme}://{}", reachable(admin.listen)))?
                    }
                };
                let token = match token {
                    Some(token) => token,
                    None => data_dir::admin_token(&admin, &folder)?,
                };
                (url, token)
            }
        };
        let endpoint = Endpoint { url, ca_pem: None, host: None, proxy_url: None, timeout: Duration::from_secs(30) };
        let client = match certificate {
            None => HttpClient::new(&endpoint, REPLY_LIMIT)?,
            Some(pem) => {
                let tls = pinned_to(&pem).ok_or_else(|| {
                    Failure::new(
                        "admin.tls.cert_file holds no readable certificate",
                        "name the listener with --admin-url",
                    )
                })?;
                HttpClient::with_tls(&endpoint, REPLY_LIMIT, tls)?
            }
        };
        Ok(Self { client, token })
    }

    /// Gives the reply's text, which is JSON.
    pub async fn call(
        &self,
        method: Method,
        path: &[&str],
        cursor: Option<&str>,
        body: Option<String>,
    ) -> Result<String, Failure> {
        let base = &self.client.endpoint.url;
        let mut url = base.clone();
        // A URL cannot hold these as a segment, and the call would be for another user.
        if path.iter().any(|segment| matches!(*segment, "" | "." | "..")) {
            return Err(Failure("an id must not be empty or consist only of dots".to_owned()));
        }
        url.path_segments_mut()
            .map_err(|()| Failure::new("--admin-url is not an HTTP URL", "write it like http://127.0.0.1:9901"))?
            .pop_if_empty()
            .push("v1")
            .extend(path);
        if let Some(cursor) = cursor {
            url.query_pairs_mut().append_pair("cursor", cursor);
        }
        let request = self.client.request(method, &url).bearer_auth(&self.token).body(body.unwrap_or_default());
        let reply = self.client.send(request).await.map_err(|cause| {
            let remedy = "start the gateway with `tokenward serve`, or name its admin listener with --admin-url";
            Failure::new(
                format!("cannot reach the admin API at {}: {cause}", base.origin().ascii_serialization()),
                remedy,
            )
        })?;
        if reply.status.is_success() {
            let text = String::from_utf8_lossy(reply.body.trim_ascii());
            return Ok(if text.is_empty() { "{}".to_owned() } else { text.into_owned() });
        }
        let refusal: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        Err(match (refusal["reason"].as_str(), refusal["error_description"].as_str()) {
            (Some("admin_unauthorized"), _) => Failure::new(
                "the gateway does not accept the admin token",
                &format!("pass the running gateway's config with --config, or set {TOKEN_VARIABLE}"),
            ),
            (Some(reason), Some(description)) => Failure(output::printable(&format!("{description} ({reason})"))),
            _ => Failure::new(
                format!("the answer was {}", reply.status),
                "check that the URL points to the admin listener",
            ),
        })
    }
}

/// `[admin]` and `data_dir`, from a broken config too.
fn find_admin(config: &Path, has_token: bool) -> Result<(Admin, PathBuf), Failure> {
    let fault = match Config::load_admin(config) {
        Ok(found) => return Ok(found),
        Err(fault) => fault,
    };
    let Some(Salvaged { admin, data_dir: folder, note }) = Salvaged::read(config, data_dir::ADMIN_NOTE) else {
        return Err(Failure(format!("{fault}\n  help: or name the gateway with --admin-url and {TOKEN_VARIABLE}")));
    };
    if !has_token && data_dir::admin_token(&admin, &folder).is_err() {
        return Err(Failure(format!("{fault}\n  help: or put the admin token in {TOKEN_VARIABLE}")));
    }
    let origin = match note {
        Some(note) => format!("what the gateway noted in {}", note.display()),
        None => "what can be read of [admin] and server.data_dir".to_owned(),
    };
    output::complain(format_args!("warning: the config cannot be loaded, so this command uses {origin}: {fault:#}"));
    Ok((admin, folder))
}

pub fn reachable(mut listen: SocketAddr) -> SocketAddr {
    if listen.ip().is_unspecified() {
        listen.set_ip(if listen.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    listen
}
