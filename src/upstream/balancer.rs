//! Chooses among the servers that may take a request.
//!
//! Pingora's selectors deal a weight as a run, and give all the share of a server that is out to its neighbour.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::Mutex;
use pingora_load_balancing::Backend;

use super::server_state::ServerState;
use crate::config::Balance;
use crate::token::sha256;

#[derive(Clone)]
pub struct Member {
    pub backend: Backend,
    pub state: Arc<ServerState>,
}

#[derive(Default)]
pub struct Balancer {
    pub members: Vec<Member>,
    /// Of each member's address.
    hashes: Vec<u64>,
    /// How far each member is behind its share.
    credits: Mutex<Vec<i64>>,
}

impl Balancer {
    pub fn new(members: Vec<Member>) -> Self {
        let hashes = members.iter().map(|member| stable_hash(&member.state.address.to_string())).collect();
        Self { hashes, credits: Mutex::new(vec![0; members.len()]), members }
    }

    pub fn pick(&self, balance: Balance, user: &str, is_usable: impl Fn(&ServerState) -> bool) -> Option<&Member> {
        if let [only] = self.members.as_slice() {
            return is_usable(&only.state).then_some(only);
        }
        let usable = (0..self.members.len()).filter(|index| is_usable(&self.members[*index].state));
        let index = match balance {
            Balance::RoundRobin => self.next_in_turn(usable),
            Balance::LeastRequests => self.least_loaded(usable),
            Balance::User => self.for_user(stable_hash(user), usable),
        };
        self.members.get(index?)
    }

    fn weight(&self, index: usize) -> usize {
        self.members[index].backend.weight
    }

    /// The smooth weighted round robin of nginx.
    fn next_in_turn(&self, usable: impl Iterator<Item = usize>) -> Option<usize> {
        let mut credits = self.credits.lock();
        let (mut total, mut best) = (0, None::<usize>);
        for index in usable {
            credits[index] += self.weight(index) as i64;
            total += self.weight(index) as i64;
            if best.is_none_or(|best| credits[index] > credits[best]) {
                best = Some(index);
            }
        }
        credits[best?] -= total;
        best
    }

    /// Equals take turns, or a quiet upstream would use only its first server.
    fn least_loaded(&self, usable: impl Iterator<Item = usize>) -> Option<usize> {
        let requests = |index: usize| self.members[index].state.requests.load(Ordering::Relaxed);
        let loads: Vec<_> = usable.map(|index| (index, requests(index) as f64 / self.weight(index) as f64)).collect();
        let least = loads.iter().map(|(_, load)| *load).reduce(f64::min)?;
        self.next_in_turn(loads.into_iter().filter(|(_, load)| *load <= least).map(|(index, _)| index))
    }

    /// Weighted rendezvous hashing: a server that leaves moves only its own users.
    fn for_user(&self, user: u64, usable: impl Iterator<Item = usize>) -> Option<usize> {
        let score = |index: usize| {
            let fraction = ((mix(user ^ self.hashes[index]) >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
            self.weight(index) as f64 / -fraction.ln()
        };
        usable.map(|index| (index, score(index))).max_by(|a, b| a.1.total_cmp(&b.1)).map(|(index, _)| index)
    }
}

/// The same on every node and in every release.
fn stable_hash(text: &str) -> u64 {
    let digest = sha256(text.as_bytes());
    u64::from_be_bytes(std::array::from_fn(|index| digest[index]))
}

/// The last step of SplitMix64.
fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}
