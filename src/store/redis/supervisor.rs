//! Keeps a link to every primary, proves the feed alive, and starts over when anything is in doubt.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{join_all, select_all, try_join_all};
use tokio::sync::{Notify, watch};
use tokio::time::sleep;

use super::link::{Address, Dialer, NodeLink};
use super::older_nodes::OlderNodes;
use super::topology::{Finder, Topology, slot_of};
use crate::config;
use crate::store::cache::Cache;
use crate::store::error::StoreError;

const RETRY: Duration = Duration::from_millis(100);
const SLOWEST_BEAT: Duration = Duration::from_millis(250);

/// What calls are routed by. A primary that could not be reached has no link.
#[derive(Default)]
pub struct NodeLinks {
    topology: Topology,
    links: Vec<NodeLink>,
    failure: Option<StoreError>,
    pub may_have_older_nodes: bool,
}

impl NodeLinks {
    pub fn for_key(&self, key: &str) -> Option<NodeLink> {
        let (address, _) = match self.topology.as_slice() {
            [only] => only,
            all => {
                let slot = slot_of(key);
                all.iter().find(|(_, slots)| slots.iter().any(|range| range.contains(&slot)))?
            }
        };
        self.find(address)
    }

    pub fn nth(&self, primary: usize) -> Option<NodeLink> {
        self.find(&self.topology.get(primary)?.0)
    }

    pub fn at(&self, address: &str) -> Option<NodeLink> {
        self.find(&Address::parse(address)?)
    }

    pub fn failure(&self) -> StoreError {
        self.failure.clone().unwrap_or_else(|| StoreError::Unavailable("not connected to Redis".to_owned()))
    }

    fn find(&self, address: &Address) -> Option<NodeLink> {
        self.links.iter().find(|link| *link.address == *address).cloned()
    }
}

pub struct Supervisor {
    dialer: Dialer,
    finder: Finder,
    cache: Option<Arc<Cache>>,
    links: watch::Sender<NodeLinks>,
    reported: Option<StoreError>,
    warned: bool,
}

impl Supervisor {
    pub fn new(
        config: &config::Store,
        dialer: Dialer,
        cache: Option<Arc<Cache>>,
    ) -> (Self, watch::Receiver<NodeLinks>) {
        let (links, receiver) = watch::channel(NodeLinks::default());
        (Self { finder: Finder::new(config, &dialer), dialer, cache, links, reported: None, warned: false }, receiver)
    }

    pub async fn run(mut self) {
        loop {
            let Err(cause) = self.connect_and_follow().await;
            if let Some(cache) = &self.cache {
                cache.metrics.store_up.set(0);
            }
            if self.reported.replace(cause.clone()).as_ref() != Some(&cause) {
                tracing::warn!(%cause, "no connection to Redis; trying again");
            }
            // In a cluster the other primaries still serve their users.
            self.links.send_modify(|links| {
                links.failure = Some(cause);
                if links.topology.len() == 1 {
                    links.links.clear();
                }
            });
            sleep(RETRY).await;
        }
    }

    async fn connect_and_follow(&mut self) -> Result<std::convert::Infallible, StoreError> {
        let topology = self.finder.find(&self.dialer).await?;
        let closed = Arc::new(Notify::new());
        let started = Instant::now();
        let attempts = join_all(topology.iter().map(|(address, _)| self.connect(address, closed.clone()))).await;
        let links: Vec<NodeLink> = attempts.iter().flatten().cloned().collect();
        let failure = attempts.into_iter().find_map(Result::err);

        // New links first, so that whatever is loaded after the reset is followed by them.
        let mut older_nodes = OlderNodes::default();
        let may_have_older_nodes = match links.first() {
            Some(link) => self.cache.is_some() && older_nodes.may_exist(link.connection.clone()).await,
            None => false,
        };
        self.links.send_replace(NodeLinks {
            topology: topology.clone(),
            links: links.clone(),
            failure: failure.clone(),
            may_have_older_nodes,
        });
        if let Some(failure) = failure {
            self.finder.next_source();
            return Err(failure);
        }
        if let Some(cache) = &self.cache {
            cache.reset();
            cache.confirm(started);
        }
        self.announce(&links).await;

        let cause = tokio::select! {
            () = closed.notified() => StoreError::Unavailable("Redis closed the connection".to_owned()),
            cause = beat(&links, self.cache.as_deref(), &self.links) => cause,
            (cause, ..) = select_all(links.iter().map(|link| Box::pin(link.keep_waiting_open()))) => cause,
            cause = follow_older_nodes(older_nodes, &links, &self.links), if self.cache.is_some() => cause,
            cause = follow_topology(&mut self.finder, &self.dialer, topology, &self.links) => cause,
        };
        Err(cause)
    }

    async fn connect(&self, address: &Address, closed: Arc<Notify>) -> Result<NodeLink, StoreError> {
        let link = self.dialer.link(address, self.cache.as_ref(), closed).await;
        let link = link.map_err(|cause| StoreError::Unavailable(format!("{address}: {cause}")))?;
        if link.is_primary().await? { Ok(link) } else { Err(demoted(address)) }
    }

    async fn announce(&mut self, links: &[NodeLink]) {
        self.reported = None;
        for link in links {
            tracing::info!(address = %link.address, "connected to Redis");
            if self.cache.is_some() && !self.warned {
                for hazard in link.hazards().await {
                    tracing::warn!(address = %link.address, "{hazard}");
                }
            }
        }
        self.warned = true;
    }
}

async fn beat(links: &[NodeLink], cache: Option<&Cache>, published: &watch::Sender<NodeLinks>) -> StoreError {
    let period = cache.map_or(SLOWEST_BEAT, |cache| SLOWEST_BEAT.min(cache.max_staleness / 4));
    loop {
        let sent = Instant::now();
        let beats = links.iter().map(|link| async move {
            if link.is_primary().await? {
                return Ok(());
            }
            // A replica may be behind, so not even reads may go there.
            published.send_modify(|links| links.links.retain(|other| other.address != link.address));
            Err(demoted(&link.address))
        });
        if let Err(cause) = try_join_all(beats).await {
            return cause;
        }
        if let Some(cache) = cache {
            cache.confirm(sent);
            cache.metrics.store_up.set(1);
        }
        sleep(period).await;
    }
}

async fn follow_older_nodes(
    mut older: OlderNodes,
    links: &[NodeLink],
    published: &watch::Sender<NodeLinks>,
) -> StoreError {
    // Every node follows every primary, so any one of them knows.
    let Some(link) = links.first() else { return std::future::pending().await };
    loop {
        sleep(SLOWEST_BEAT).await;
        let may_exist = older.may_exist(link.connection.clone()).await;
        published.send_if_modified(|links| std::mem::replace(&mut links.may_have_older_nodes, may_exist) != may_exist);
    }
}

/// Moved slots only change the routing. Other primaries need new links and an empty cache.
async fn follow_topology(
    finder: &mut Finder,
    dialer: &Dialer,
    mut known: Topology,
    published: &watch::Sender<NodeLinks>,
) -> StoreError {
    loop {
        sleep(SLOWEST_BEAT).await;
        // Silent sentinels are no reason to leave a primary that still answers.
        let Some(found) = finder.find(dialer).await.ok().filter(|found| *found != known) else { continue };
        let same_primaries = found.iter().map(|(address, _)| address).eq(known.iter().map(|(address, _)| address));
        published.send_modify(|links| links.topology.clone_from(&found));
        if !same_primaries {
            return StoreError::Unavailable("the primaries have changed".to_owned());
        }
        known = found;
    }
}

fn demoted(address: &Address) -> StoreError {
    StoreError::Unavailable(format!("{address} is a replica, not a primary"))
}
