//! Everything that one config decides about tokens. The subfolders give `Auth` its methods.

use std::sync::Arc;

use super::checking::token_cache::VerifiedCache;
use super::lifecycle::labels::declare_series;
use super::node::Node;
use super::peers::Peers;
use crate::config::Config;
use crate::issuer::IssuerKeys;

/// A reload builds a new one around the same [`Node`].
pub struct Auth {
    pub config: Arc<Config>,
    pub node: Arc<Node>,
    pub peers: Peers,
    pub(super) verified: VerifiedCache,
}

impl Auth {
    /// Puts a config into effect, and starts the background work of the issuers that are new in it.
    pub fn start(config: Arc<Config>, peers: Peers, node: Arc<Node>) -> Arc<Self> {
        // A weak handle is held only by the task that keeps the issuer fresh.
        for issuer in peers.issuers.iter().filter(|issuer| Arc::weak_count(issuer) == 0) {
            tokio::spawn(IssuerKeys::keep_fresh(Arc::downgrade(issuer)));
        }
        node.generated_keys.configure(&config);
        declare_series(&config, &node.metrics);
        Arc::new(Self { verified: VerifiedCache::new(config.tokens.cache_size.bytes()), config, node, peers })
    }

    /// Whether requests can be decided: the feed is alive and there is a key to sign with.
    pub fn readiness(&self) -> Result<(), &'static str> {
        if !self.node.store.is_feed_alive() {
            return Err("the store is not reachable");
        }
        self.signer().map(drop).map_err(|_| "there is no signing key")
    }
}
