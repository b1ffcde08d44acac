//! Where a request really comes from. `X-Forwarded-*` is believed only from a trusted proxy.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use http::HeaderValue;
use http::header::HOST;
use http::request::Parts;
use pingora_proxy::Session;

use crate::config::Server;
use crate::telemetry::push_address;

const MAX_HOPS: usize = 16;

pub struct RequestSource {
    pub client: IpAddr,
    pub https: bool,
    /// The trusted proxies between the client and us, nearest last. Empty for a direct client.
    proxies: Vec<IpAddr>,
    is_trusted: bool,
}

impl Default for RequestSource {
    fn default() -> Self {
        Self { client: Ipv4Addr::UNSPECIFIED.into(), https: false, proxies: Vec::new(), is_trusted: false }
    }
}

impl RequestSource {
    pub fn of(session: &Session, server: &Server) -> Self {
        let peer = session.client_addr().and_then(|address| address.as_inet());
        let client = peer.map_or(Ipv4Addr::UNSPECIFIED.into(), |peer| peer.ip().to_canonical());
        let https = session.digest().is_some_and(|digest| digest.ssl_digest.is_some());
        let mut source = Self { client, https, proxies: Vec::new(), is_trusted: server.trusts(client) };
        if !source.is_trusted {
            return source;
        }
        let request: &Parts = session.req_header();
        // From the right: everything left of the first untrusted hop is the client's own claim.
        for hop in list_items(request, "x-forwarded-for").rev().take(MAX_HOPS) {
            if !server.trusts(source.client) {
                break;
            }
            let address = hop.parse::<IpAddr>().or_else(|_| hop.parse::<SocketAddr>().map(|address| address.ip()));
            let Ok(address) = address else { break };
            source.proxies.insert(0, source.client);
            source.client = address.to_canonical();
        }
        if let Some(scheme) = list_items(request, "x-forwarded-proto").next_back() {
            source.https = scheme == "https" || scheme == "wss";
        }
        source
    }

    pub fn forwarded_for(&self) -> String {
        let mut chain = String::with_capacity(16);
        push_address(&mut chain, self.client);
        for proxy in &self.proxies {
            chain.push_str(", ");
            push_address(&mut chain, *proxy);
        }
        chain
    }

    /// The host that the client asked for.
    pub fn public_host<'a>(&self, request: &'a Parts) -> &'a str {
        let forwarded = if self.is_trusted { list_items(request, "x-forwarded-host").next_back() } else { None };
        forwarded.unwrap_or_else(|| host_of(request))
    }

    /// A trusted proxy's id is kept, so that one request has one id in every log.
    pub fn request_id(&self, request: &Parts) -> Option<HeaderValue> {
        if !self.is_trusted {
            return None;
        }
        let id = request.headers.get("x-request-id")?;
        let is_plain = (8..=64).contains(&id.len())
            && id.as_bytes().iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'-');
        if is_plain { Some(id.clone()) } else { None }
    }
}

/// Pingora has refused a request whose `Host` and authority differ.
pub fn host_of(request: &Parts) -> &str {
    let host = request.headers.get(HOST).map(|host| host.to_str().unwrap_or("?"));
    host.or_else(|| request.uri.authority().map(|authority| authority.as_str())).unwrap_or_default()
}

fn list_items<'a>(request: &'a Parts, name: &'static str) -> impl DoubleEndedIterator<Item = &'a str> {
    // A field that is not text must stop the walk, not be stepped over.
    let fields = request.headers.get_all(name).into_iter().map(|field| field.to_str().unwrap_or("?"));
    fields.flat_map(|field| field.split(',')).map(str::trim)
}
