//! Keeps a link to every primary, proves the feed alive, and starts over when anything is in doubt.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{join_all, select_all, try_join_all};
use tokio::sync::{Notify, watch};
use tokio::time::sleep;

use super::link::{Address, Dialer, Link};
use super::topology::{Finder, Topology, slot_of};
use crate::config;
use crate::store::cache::Cache;
use crate::store::error::StoreError;

const RETRY: Duration = Duration::from_millis(100);
const SLOWEST_BEAT: Duration = Duration::from_millis(250);

/// What calls are routed by. A primary that could not be reached has no link.
#[derive(Default)]
pub struct Links {
    topology: Topology,
    links: Vec<Link>,
    failure: Option<StoreError>,
}

impl Links {
    pub fn for_key(&self, key: &str) -> Option<Link> {
        let (address, _) = match self.topology.as_slice() {
            [only] => only,
            all => {
                let slot = slot_of(key);
                all.iter().find(|(_, slots)| slots.iter().any(|range| range.contains(&slot)))?
            }
        };
        self.find(address)
    }

    pub fn at(&self, address: &str) -> Option<Link> {
        self.find(&Address::parse(address)?)
    }

    pub fn failure(&self) -> StoreError {
        self.failure.clone().unwrap_or_else(|| StoreError::Unavailable("not connected to Redis".to_owned()))
    }

    fn find(&self, address: &Address) -> Option<Link> {
        self.links.iter().find(|link| *link.address == *address).cloned()
    }
}

pub struct Supervisor {
    dialer: Dialer,
    finder: Finder,
    cache: Option<Arc<Cache>>,
    links: watch::Sender<Links>,
    reported: Option<StoreError>,
    warned: bool,
}

impl Supervisor {
    pub fn new(config: &config::Store, dialer: Dialer, cache: Option<Arc<Cache>>) -> (Self, watch::Receiver<Links>) {
        let (links, receiver) = watch::channel(Links::default());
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
        let links: Vec<Link> = attempts.iter().flatten().cloned().collect();
        let failure = attempts.into_iter().find_map(Result::err);

        // New links first, so that whatever is loaded after the reset is followed by them.
        self.links.send_replace(Links { topology: topology.clone(), links: links.clone(), failure: failure.clone() });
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
            cause = follow_topology(&mut self.finder, &self.dialer, topology, &self.links) => cause,
        };
        Err(cause)
    }

    async fn connect(&self, address: &Address, closed: Arc<Notify>) -> Result<Link, StoreError> {
        let link = self.dialer.link(address, self.cache.as_ref(), closed).await;
        let link = link.map_err(|cause| StoreError::Unavailable(format!("{address}: {cause}")))?;
        if link.is_primary().await? { Ok(link) } else { Err(demoted(address)) }
    }

    async fn announce(&mut self, links: &[Link]) {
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

async fn beat(links: &[Link], cache: Option<&Cache>, published: &watch::Sender<Links>) -> StoreError {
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

/// Moved slots only change the routing. Other primaries need new links and an empty cache.
async fn follow_topology(
    finder: &mut Finder,
    dialer: &Dialer,
    mut known: Topology,
    published: &watch::Sender<Links>,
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
