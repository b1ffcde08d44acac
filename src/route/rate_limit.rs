//! A route's request limits, counted on each node for itself.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use quick_cache::sync::Cache;

use crate::auth::Refusal;
use crate::clock::Millis;
use crate::config::{Rate, Route};

/// Past this many senders the quietest are forgotten, so a flood of addresses cannot fill memory.
const MAX_SENDERS: usize = 100_000;

pub struct Limiter {
    by_address: Option<Buckets<IpAddr>>,
    by_user: Option<Buckets<String>>,
}

struct Buckets<K> {
    quota: Quota,
    senders: Cache<K, Arc<DefaultDirectRateLimiter>>,
}

impl Limiter {
    pub fn new(route: &Route) -> Self {
        Self {
            by_address: route.rate_limit.per_address.and_then(Buckets::new),
            by_user: route.rate_limit.per_user.and_then(Buckets::new),
        }
    }

    pub fn check_address(&self, address: IpAddr) -> Result<(), Refusal> {
        let Some(buckets) = &self.by_address else { return Ok(()) };
        // One IPv6 customer has a whole /64.
        let sender = match address {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() & !u128::from(u64::MAX)).into(),
            address => address,
        };
        buckets.take(&sender, "rate_limit.per_address")
    }

    pub fn check_user(&self, subject: &String) -> Result<(), Refusal> {
        let Some(buckets) = &self.by_user else { return Ok(()) };
        buckets.take(subject, "rate_limit.per_user")
    }
}

impl<K: Clone + Eq + std::hash::Hash> Buckets<K> {
    fn new(rate: Rate) -> Option<Self> {
        let quota = Quota::with_period(rate.period / rate.count.get())?.allow_burst(rate.count);
        Some(Self { quota, senders: Cache::new(MAX_SENDERS) })
    }

    fn take(&self, sender: &K, limit: &str) -> Result<(), Refusal> {
        let bucket =
            self.senders.get_or_insert_with(sender, || Ok::<_, Refusal>(Arc::new(RateLimiter::direct(self.quota))))?;
        bucket.check().map_err(|denied| {
            let wait = denied.wait_time_from(bucket.clock().now());
            Refusal::rate_limited(limit, wait.as_millis() as Millis)
        })
    }
}
