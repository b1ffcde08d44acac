//! A route's request limits, counted on each node and, if they are shared, in the store too.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, OnceLock};

use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use quick_cache::sync::Cache;

use super::shared_limit::take_shared;
use crate::auth::Refusal;
use crate::clock::Millis;
use crate::config::{Rate, Route};
use crate::store::Store;
use crate::token::Id;

/// Past this many senders the quietest are forgotten, so a flood of addresses cannot fill memory.
const MAX_SENDERS: usize = 100_000;

pub struct Limiter {
    by_address: Option<Buckets<IpAddr>>,
    by_user: Option<Buckets<String>>,
    /// The route's name in the store, if its limits are shared.
    shared_as: Option<String>,
}

struct Buckets<K> {
    rate: Rate,
    quota: Quota,
    /// Made at the first request, since a config may have thousands of routes that get none.
    senders: OnceLock<Cache<K, Arc<DefaultDirectRateLimiter>>>,
}

impl Limiter {
    pub fn new(route: &Route) -> Self {
        Self {
            by_address: route.rate_limit.per_address.and_then(Buckets::new),
            by_user: route.rate_limit.per_user.and_then(Buckets::new),
            shared_as: route.rate_limit.shared.then(|| {
                let host = route.host.as_deref().unwrap_or_default();
                format!("{host} {} {} {}", route.path, route.exact, route.methods.join(","))
            }),
        }
    }

    pub async fn check_address(&self, address: IpAddr, store: &Store) -> Result<(), Refusal> {
        let Some(buckets) = &self.by_address else { return Ok(()) };
        // One IPv6 customer has a whole /64.
        let sender = match address {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() & !u128::from(u64::MAX)).into(),
            address => address,
        };
        self.take(buckets, &sender, "rate_limit.per_address", store).await
    }

    pub async fn check_user(&self, subject: &String, store: &Store) -> Result<(), Refusal> {
        let Some(buckets) = &self.by_user else { return Ok(()) };
        self.take(buckets, subject, "rate_limit.per_user", store).await
    }

    /// The node's own count comes first, so one sender's flood does not reach the store.
    async fn take<K>(&self, buckets: &Buckets<K>, sender: &K, limit: &str, store: &Store) -> Result<(), Refusal>
    where
        K: Clone + Eq + std::hash::Hash + ToString,
    {
        buckets.take(sender, limit)?;
        let Some(route) = &self.shared_as else { return Ok(()) };
        let name = Id::of(&[route.as_bytes(), limit.as_bytes(), sender.to_string().as_bytes()]);
        match Box::pin(take_shared(store, name, buckets.rate)).await? {
            Some(wait) => Err(Refusal::rate_limited(limit, wait)),
            None => Ok(()),
        }
    }
}

impl<K: Clone + Eq + std::hash::Hash> Buckets<K> {
    fn new(rate: Rate) -> Option<Self> {
        let quota = Quota::with_period(rate.period / rate.count.get())?.allow_burst(rate.count);
        Some(Self { rate, quota, senders: OnceLock::new() })
    }

    fn take(&self, sender: &K, limit: &str) -> Result<(), Refusal> {
        let senders = self.senders.get_or_init(|| Cache::new(MAX_SENDERS));
        let bucket =
            senders.get_or_insert_with(sender, || Ok::<_, Refusal>(Arc::new(RateLimiter::direct(self.quota))))?;
        bucket.check().map_err(|denied| {
            let wait = denied.wait_time_from(bucket.clock().now());
            Refusal::rate_limited(limit, wait.as_millis() as Millis)
        })
    }
}
