//! From configured names to addresses, off the request path. A name that stops resolving keeps its last addresses.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::join_all;
use parking_lot::Mutex;
use pingora_load_balancing::discovery::ServiceDiscovery;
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
    /// In the order of `servers`.
    known: Mutex<Vec<KnownAddresses>>,
}

#[derive(Clone, Default)]
struct KnownAddresses {
    /// From the last look-up that succeeded.
    backends: Vec<Backend>,
    /// A failure is logged only when it begins.
    is_failing: bool,
}

impl DnsDiscovery {
    pub fn new(upstream: &str, config: &Upstream) -> Self {
        let known = Mutex::new(vec![KnownAddresses::default(); config.servers.len()]);
        Self { upstream: upstream.to_owned(), servers: config.servers.clone(), tls: config.tls, known }
    }
}

#[async_trait]
impl ServiceDiscovery for DnsDiscovery {
    async fn discover(&self) -> pingora_core::Result<(BTreeSet<Backend>, HashMap<u64, bool>)> {
        let lookups = join_all(self.servers.iter().map(|server| resolve(server, self.tls))).await;
        let mut known = self.known.lock();
        let mut backends = Vec::new();
        for (index, lookup) in lookups.into_iter().enumerate() {
            let known = &mut known[index];
            match lookup {
                Ok(found) => {
                    known.backends = found;
                    known.is_failing = false;
                }
                Err(cause) => {
                    if !known.is_failing {
                        let server = self.servers[index].address();
                        tracing::warn!(upstream = self.upstream, server, %cause, "the name does not resolve");
                    }
                    known.is_failing = true;
                }
            }
            backends.extend(known.backends.iter().cloned());
        }
        Ok((BTreeSet::from_iter(backends), HashMap::new()))
    }
}

pub async fn resolve(server: &UpstreamServer, tls: bool) -> io::Result<Vec<Backend>> {
    let addresses = tokio::time::timeout(LOOKUP_TIMEOUT, tokio::net::lookup_host(server.address())).await??;
    let backends = addresses.map(|address| {
        let mut ext = Extensions::new();
        if tls {
            ext.insert(ServerName(server.host().to_owned()));
        }
        Backend { addr: address.into(), weight: server.weight(), ext }
    });
    Ok(backends.collect())
}
