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
    /// For each server, its last good addresses and whether it is failing now.
    known: Mutex<Vec<(Vec<Backend>, bool)>>,
}

impl DnsDiscovery {
    pub fn new(upstream: &str, config: &Upstream) -> Self {
        let known = Mutex::new(vec![(Vec::new(), false); config.servers.len()]);
        Self { upstream: upstream.to_owned(), servers: config.servers.clone(), tls: config.tls, known }
    }
}

#[async_trait]
impl ServiceDiscovery for DnsDiscovery {
    async fn discover(&self) -> pingora_core::Result<(BTreeSet<Backend>, HashMap<u64, bool>)> {
        let found = join_all(self.servers.iter().map(|server| resolve(server, self.tls))).await;
        let mut known = self.known.lock();
        for ((server, found), (backends, failing)) in self.servers.iter().zip(found).zip(known.iter_mut()) {
            match found {
                Ok(found) => (*backends, *failing) = (found, false),
                Err(cause) if !std::mem::replace(failing, true) => {
                    tracing::warn!(upstream = self.upstream, server = server.address(), %cause, "the name does not resolve");
                }
                Err(_) => {}
            }
        }
        Ok((known.iter().flat_map(|(backends, _)| backends.clone()).collect(), HashMap::new()))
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
