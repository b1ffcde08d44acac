//! From configured names to addresses, off the request path. A name that stops resolving keeps its last addresses.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use pingora_load_balancing::{Backend, Extensions};

use crate::config::{Upstream, UpstreamServer};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);

/// The name that a TLS server's certificate must have.
#[derive(Clone)]
pub struct ServerName(pub String);

pub struct DnsDiscovery {
    upstream: String,
    servers: Vec<UpstreamServer>,
    tls: bool,
    /// By the configured `host:port`.
    known: Mutex<HashMap<String, KnownAddresses>>,
}

#[derive(Clone, Default)]
struct KnownAddresses {
    /// From the last look-up that succeeded.
    addresses: Vec<SocketAddr>,
    /// A failure is logged only when it begins.
    is_failing: bool,
}

impl DnsDiscovery {
    pub fn new(upstream: &str, config: &Upstream, previous: Option<&Self>) -> Self {
        let mut known = previous.map(|previous| previous.known.lock().clone()).unwrap_or_default();
        known.retain(|name, _| config.servers.iter().any(|server| server.address() == name));
        Self { upstream: upstream.to_owned(), servers: config.servers.clone(), tls: config.tls, known: known.into() }
    }

    /// Each address once, in order.
    pub async fn discover(&self) -> Vec<Backend> {
        let lookups = join_all(self.servers.iter().map(look_up)).await;
        let mut known = self.known.lock();
        let mut found = BTreeSet::new();
        for (server, lookup) in self.servers.iter().zip(lookups) {
            let known = known.entry(server.address().to_owned()).or_default();
            match lookup {
                Ok(addresses) => *known = KnownAddresses { addresses, is_failing: false },
                Err(cause) => {
                    if !known.is_failing {
                        let server = server.address();
                        tracing::warn!(upstream = self.upstream, server, %cause, "the name does not resolve");
                    }
                    known.is_failing = true;
                }
            }
            found.extend(known.addresses.iter().map(|address| backend(server, *address, self.tls)));
        }
        let mut backends = Vec::from_iter(found);
        backends.dedup_by(|later, kept| {
            let is_same = later.addr == kept.addr;
            kept.weight += if is_same { later.weight } else { 0 };
            is_same
        });
        backends
    }
}

pub async fn resolve(server: &UpstreamServer, tls: bool) -> io::Result<Vec<Backend>> {
    Ok(look_up(server).await?.into_iter().map(|address| backend(server, address, tls)).collect())
}

async fn look_up(server: &UpstreamServer) -> io::Result<Vec<SocketAddr>> {
    Ok(tokio::time::timeout(LOOKUP_TIMEOUT, tokio::net::lookup_host(server.address())).await??.collect())
}

fn backend(server: &UpstreamServer, address: SocketAddr, tls: bool) -> Backend {
    let mut ext = Extensions::new();
    if tls {
        ext.insert(ServerName(server.host().to_owned()));
    }
    Backend { addr: address.into(), weight: server.weight(), ext }
}
