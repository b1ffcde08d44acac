//! Whether the sentinels may have replaced a primary without this node hearing of it.
//!
//! Unlike a cluster's, a Sentinel group's primary never notices that it is cut off. A failover needs a majority of the
//! sentinels and a replica. So a primary is still the primary while a sentinel that any majority would have to reach
//! says so, or else while all its replicas follow it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::topology::Address;

/// Sentinels ping once a second, and are asked four times a second.
const SHORTEST_TERM: Duration = Duration::from_secs(2);
/// A hello carries its sender's epoch, so only a hello shows that there has been no failover.
const HELLO_PERIOD: Duration = Duration::from_secs(2);
/// Sentinel promotes no replica that has been away for this many times `down-after-milliseconds`.
const TOO_LONG_AWAY: u32 = 10;

/// How long ago one sentinel last heard from each member of its group.
#[derive(Default)]
pub struct Contacts {
    pub down_after: Duration,
    pub primary: Duration,
    pub peers: Vec<Peer>,
    pub replicas: Vec<Duration>,
}

pub struct Peer {
    pub ping: Duration,
    pub hello: Duration,
}

/// One sentinel's word that `primary` has not been replaced.
#[derive(Clone, Debug)]
pub struct Assurance {
    primary: Address,
    asked_at: Instant,
    lasts: Duration,
    /// How many replicas a failover could choose from.
    candidates: usize,
}

impl Assurance {
    pub fn new(primary: Address, contacts: &Contacts, asked_at: Instant) -> Self {
        let mut peers: Vec<Duration> =
            contacts.peers.iter().map(|peer| peer.ping.max(peer.hello.saturating_sub(HELLO_PERIOD))).collect();
        peers.sort();
        // With this many peers on its side, the other sentinels are no majority.
        let needed = peers.len() / 2;
        let silence = peers.into_iter().take(needed).fold(contacts.primary, Duration::max);
        // No failover starts before `down-after-milliseconds`. The second half is left for this node to act in.
        let term = (contacts.down_after / 2).max(SHORTEST_TERM);
        // Sentinels never forget a replica. One that left long before the others fell silent is taken to be gone.
        let gone_after = silence.saturating_add(contacts.down_after.saturating_mul(TOO_LONG_AWAY));
        let candidates = contacts.replicas.iter().filter(|silence| **silence <= gone_after).count();
        Self { primary, asked_at, lasts: term.saturating_sub(silence), candidates }
    }
}

/// The latest from each sentinel.
#[derive(Default)]
pub struct Assurances(Mutex<BTreeMap<Address, Assurance>>);

impl Assurances {
    pub fn note(&self, sentinel: Address, assurance: Assurance) {
        self.0.lock().insert(sentinel, assurance);
    }

    /// How many replicas must follow `primary` for it to be trusted. None need to while a sentinel's word holds.
    pub fn replicas_needed(&self, primary: &Address, now: Instant) -> usize {
        let all = self.0.lock();
        let given = || all.values().filter(|assurance| assurance.primary == *primary);
        if given().any(|assurance| now.saturating_duration_since(assurance.asked_at) < assurance.lasts) {
            return 0;
        }
        given().max_by_key(|assurance| assurance.asked_at).map_or(0, |newest| newest.candidates)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    fn address(port: u16) -> Address {
        Address { host: "redis".to_owned(), port, hostname: None }
    }

    /// With Sentinel's default of 30 seconds, and a replica that is as silent as the most silent peer.
    fn group(peers: &[u64]) -> Contacts {
        Contacts {
            down_after: seconds(30),
            primary: seconds(0),
            peers: peers.iter().map(|ago| Peer { ping: seconds(*ago), hello: seconds(*ago) }).collect(),
            replicas: vec![seconds(peers.iter().copied().max().unwrap_or(0))],
        }
    }

    fn needed(contacts: &Contacts, seconds_later: u64) -> usize {
        let (assurances, asked_at) = (Assurances::default(), Instant::now());
        assurances.note(address(26379), Assurance::new(address(6379), contacts, asked_at));
        assurances.replicas_needed(&address(6379), asked_at + seconds(seconds_later))
    }

    #[test]
    fn a_word_holds_only_while_the_silent_sentinels_are_no_majority() {
        for total in 1..=9 {
            for silent in 0..total {
                let peers: Vec<u64> = (1..total).map(|peer| if peer <= silent { 20 } else { 0 }).collect();
                assert_eq!(needed(&group(&peers), 0), usize::from(2 * silent > total), "{silent} of {total}");
            }
        }
    }

    #[test]
    fn a_word_lasts_half_of_down_after_from_the_last_contact() {
        assert_eq!([14, 15].map(|later| needed(&group(&[0, 0]), later)), [0, 1]);
        assert_eq!([4, 5].map(|later| needed(&group(&[10, 10]), later)), [0, 1]);
        let losing_the_primary = Contacts { primary: seconds(10), ..group(&[0, 0]) };
        assert_eq!([4, 5].map(|later| needed(&losing_the_primary, later)), [0, 1]);
        let hasty = Contacts { down_after: seconds(1), ..group(&[0, 0]) };
        assert_eq!([1, 2].map(|later| needed(&hasty, later)), [0, 1]);
    }

    #[test]
    fn after_a_partition_a_ping_is_not_enough() {
        let mut healed = group(&[60, 60]);
        healed.peers[0].ping = seconds(0);
        assert_eq!(needed(&healed, 0), 1);
        healed.peers[0].hello = seconds(0);
        assert_eq!(needed(&healed, 0), 0);
    }

    #[test]
    fn a_replica_counts_unless_it_left_long_before_the_sentinels() {
        let contacts = Contacts { replicas: [0, 9000, 9300, 9301].map(seconds).to_vec(), ..group(&[9000, 9000]) };
        assert_eq!(needed(&contacts, 0), 3);
    }

    #[test]
    fn a_word_counts_only_for_the_primary_that_it_names() {
        let (assurances, now) = (Assurances::default(), Instant::now());
        assurances.note(address(26379), Assurance::new(address(6379), &group(&[60, 60]), now));
        assurances.note(address(26380), Assurance::new(address(6380), &group(&[0, 0]), now));
        assert_eq!([6379, 6380].map(|port| assurances.replicas_needed(&address(port), now)), [1, 0]);
    }
}
