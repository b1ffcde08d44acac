//! Keeps one follower for each primary as the topology changes, so that one primary's trouble leaves the others alone.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::future::{AbortHandle, abortable};
use futures_util::stream::{FuturesUnordered, unfold};

use super::finder::Finder;
use super::follower::{Follower, Shared};
use super::topology::{Address, SLOTS, Slots, Topology, holds};
use crate::store::trust::Feed;

/// The followers run on this one task, so none of them acts while the topology is half changed.
pub async fn supervise(shared: Arc<Shared>) {
    let finder = Finder::new(&shared.config, shared.dialer.clone(), shared.assurances.clone());
    let mut findings = Box::pin(unfold(finder, |mut finder| async move { Some((finder.next().await, finder)) }));
    let mut followed: BTreeMap<Address, (Arc<Feed>, AbortHandle)> = BTreeMap::new();
    let mut followers = FuturesUnordered::new();
    loop {
        let found = tokio::select! {
            Some(found) = findings.next() => found,
            Some(_) = followers.next() => continue,
            else => return,
        };
        let topology = match found {
            Ok(topology) => topology,
            Err(cause) => {
                if shared.routes.borrow().failure.as_ref() != Some(&cause) {
                    tracing::warn!(%cause, "no connection to Redis; trying again");
                    shared.routes.send_modify(|routes| routes.failure = Some(cause));
                }
                continue;
            }
        };
        followed.retain(|address, (_, follower)| {
            let stays = topology.iter().any(|primary| primary.address == *address);
            if !stays {
                tracing::info!(%address, "this server is no longer a primary");
                follower.abort();
            }
            stays
        });
        let mut feeds = Vec::new();
        for primary in &topology {
            let (feed, _) = followed.entry(primary.address.clone()).or_insert_with(|| {
                let feed = Arc::new(Feed::new());
                let (follower, handle) =
                    abortable(Follower::new(shared.clone(), primary.address.clone(), feed.clone()).run());
                followers.push(follower);
                (feed, handle)
            });
            feeds.push((primary.written_slots(), feed.clone()));
        }
        let moved = moved_slots(&shared.routes.borrow().topology, &topology);
        // The routes first, so that whatever is loaded from here on comes from its new primary.
        shared.routes.send_modify(|routes| {
            routes.links.retain(|address, _| followed.contains_key(address));
            (routes.topology, routes.failure) = (topology, None);
        });
        if let Some(cache) = &shared.cache {
            cache.trust.void(&moved);
            cache.trust.rest_on(feeds);
            if !moved.is_empty() {
                cache.watchers.alert_all();
            }
        }
    }
}

/// Slots that a primary has gained or lost. It may have changed keys there that its feed has yet to report.
fn moved_slots(old: &Topology, new: &Topology) -> Slots {
    let written = |topology: &Topology, address: &Address| {
        topology
            .iter()
            .find(|primary| primary.address == *address)
            .map(|primary| primary.written_slots())
            .unwrap_or_default()
    };
    let mut moved = Vec::new();
    for primary in old.iter().chain(new) {
        let (before, after) = (written(old, &primary.address), written(new, &primary.address));
        if before != after {
            moved.extend(
                (0..SLOTS).filter(|slot| holds(&before, *slot) != holds(&after, *slot)).map(|slot| slot..=slot),
            );
        }
    }
    moved
}
