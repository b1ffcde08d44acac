//! For how long the sentinels' answers show that a primary has not been replaced.
//!
//! A failover needs a majority of the sentinels, and one that is in touch with any of that majority hears of it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::topology::Address;

/// Sentinels ping once a second, and are asked four times a second.
const SHORTEST_TERM: Duration = Duration::from_secs(2);
/// The other sentinels may have lost the primary long before this one lost them, and be about to fail over.
const LONGEST_TERM: Duration = Duration::from_secs(5);
/// A hello carries its sender's epoch, so only a hello shows that there has been no failover.
const HELLO_PERIOD: Duration = Duration::from_secs(2);

/// What one sentinel knows of its group. The spans say how long ago it last heard from a member.
pub struct Contacts {
    pub down_after: Duration,
    pub primary: Duration,
    pub peers: Vec<Peer>,
    pub knows_replicas: bool,
}

pub struct Peer {
    pub ping: Duration,
    pub hello: Duration,
}

/// One sentinel's word that `primary` has not been replaced.
pub struct Assurance {
    primary: Address,
    asked_at: Instant,
    lasts: Duration,
    knows_replicas: bool,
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
        let term = (contacts.down_after / 2).clamp(SHORTEST_TERM, LONGEST_TERM);
        Self { primary, asked_at, lasts: term.saturating_sub(silence), knows_replicas: contacts.knows_replicas }
    }
}

/// What the sentinels say of one primary.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    Confirmed,
    Unconfirmed { should_have_replicas: bool },
}

/// The latest from each sentinel.
#[derive(Default)]
pub struct Assurances(Mutex<BTreeMap<Address, Assurance>>);

impl Assurances {
    pub fn note(&self, sentinel: Address, assurance: Assurance) {
        self.0.lock().insert(sentinel, assurance);
    }

    pub fn standing_of(&self, primary: &Address, now: Instant) -> Standing {
        let all = self.0.lock();
        let given = || all.values().filter(|assurance| assurance.primary == *primary);
        if given().any(|assurance| now.saturating_duration_since(assurance.asked_at) < assurance.lasts) {
            return Standing::Confirmed;
        }
        let newest = given().max_by_key(|assurance| assurance.asked_at);
        Standing::Unconfirmed { should_have_replicas: newest.is_some_and(|assurance| assurance.knows_replicas) }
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

    fn group(peers: &[u64]) -> Contacts {
        Contacts {
            down_after: seconds(8),
            primary: seconds(0),
            peers: peers.iter().map(|ago| Peer { ping: seconds(*ago), hello: seconds(*ago) }).collect(),
            knows_replicas: true,
        }
    }

    /// For how many seconds the sentinel's word holds.
    fn term(contacts: &Contacts) -> usize {
        let (assurances, asked_at) = (Assurances::default(), Instant::now());
        assurances.note(address(26379), Assurance::new(address(6379), contacts, asked_at));
        let standing = |later| assurances.standing_of(&address(6379), asked_at + seconds(later));
        (0..60).take_while(|later| standing(*later) == Standing::Confirmed).count()
    }

    #[test]
    fn a_word_holds_only_while_the_silent_sentinels_are_no_majority() {
        for total in 1..=9 {
            for silent in 0..total {
                let peers: Vec<u64> = (1..total).map(|peer| if peer <= silent { 20 } else { 0 }).collect();
                assert_eq!(term(&group(&peers)) == 0, 2 * silent > total, "{silent} of {total}");
            }
        }
    }

    #[test]
    fn a_word_lasts_half_of_down_after_from_the_last_contact_within_bounds() {
        assert_eq!(term(&group(&[0, 0])), 4);
        assert_eq!(term(&group(&[3, 3])), 1);
        assert_eq!(term(&Contacts { primary: seconds(3), ..group(&[0, 0]) }), 1);
        assert_eq!(term(&Contacts { down_after: seconds(1), ..group(&[0, 0]) }), 2);
        assert_eq!(term(&Contacts { down_after: seconds(30), ..group(&[0, 0]) }), 5);
    }

    #[test]
    fn after_a_partition_a_ping_is_not_enough() {
        let mut healed = group(&[60, 60]);
        healed.peers[0].ping = seconds(0);
        assert_eq!(term(&healed), 0);
        healed.peers[0].hello = seconds(0);
        assert_eq!(term(&healed), 4);
    }

    #[test]
    fn a_word_counts_only_for_the_primary_that_it_names() {
        let (assurances, now) = (Assurances::default(), Instant::now());
        assurances.note(address(26379), Assurance::new(address(6379), &group(&[60, 60]), now));
        assurances.note(address(26380), Assurance::new(address(6380), &group(&[0, 0]), now));
        assert_eq!(assurances.standing_of(&address(6379), now), Standing::Unconfirmed { should_have_replicas: true });
        assert_eq!(assurances.standing_of(&address(6380), now), Standing::Confirmed);
    }
}
