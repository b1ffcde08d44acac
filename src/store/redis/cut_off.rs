//! Whether a Sentinel group may have replaced its primary without this node hearing of it.
//!
//! Unlike a cluster's, such a primary never notices that it is cut off. But a failover needs both the sentinels and a
//! replica. So a primary can be trusted while a sentinel confirms it, or else while its replicas still follow it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::assurance::Standing;

/// A replica that has been away for this long from a confirmed primary is taken to be retired.
const REPLICA_MEMORY: Duration = Duration::from_secs(60);
/// A shorter gap in the sentinels' word may only be a busy machine.
const WARN_AFTER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct CutOffWatch {
    /// When each replica last followed the primary, by address. A new replica does not make up for one that has left.
    replicas: BTreeMap<String, Instant>,
    unconfirmed_since: Option<Instant>,
    has_warned: bool,
}

impl CutOffWatch {
    /// `following` has the addresses of the replicas that follow the primary now.
    pub fn is_cut_off(&mut self, standing: Standing, following: Vec<String>, now: Instant) -> bool {
        match standing {
            Standing::Confirmed => {
                self.replicas.retain(|_, seen_at| now.saturating_duration_since(*seen_at) < REPLICA_MEMORY);
                (self.unconfirmed_since, self.has_warned) = (None, false);
            }
            Standing::Unconfirmed { should_have_replicas } => {
                let has_lost_one = self.replicas.keys().any(|replica| !following.contains(replica));
                if has_lost_one || (should_have_replicas && following.is_empty()) {
                    return true;
                }
                self.warn_if_lasting(now);
            }
        }
        self.replicas.extend(following.into_iter().map(|replica| (replica, now)));
        false
    }

    fn warn_if_lasting(&mut self, now: Instant) {
        let since = *self.unconfirmed_since.get_or_insert(now);
        if now.saturating_duration_since(since) >= WARN_AFTER && !self.has_warned {
            self.has_warned = true;
            tracing::warn!(
                "no sentinel confirms the primary, so this node will stop using it if a replica leaves it; check that \
                 the sentinels are up and reach each other"
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CONFIRMED: Standing = Standing::Confirmed;
    const UNCONFIRMED: Standing = Standing::Unconfirmed { should_have_replicas: true };

    /// Each look is a second, a standing, and one letter for each replica that follows. Gives the last verdict.
    fn is_cut_off(looks: &[(u64, Standing, &str)]) -> bool {
        let (mut watch, start, mut verdict) = (CutOffWatch::default(), Instant::now(), false);
        for (second, standing, replicas) in looks {
            let following = replicas.chars().map(String::from).collect();
            verdict = watch.is_cut_off(*standing, following, start + Duration::from_secs(*second));
        }
        verdict
    }

    #[test]
    fn it_takes_both_the_sentinels_and_a_replica() {
        assert!(!is_cut_off(&[(0, CONFIRMED, "ab"), (1, CONFIRMED, "")]));
        assert!(!is_cut_off(&[(0, CONFIRMED, "ab"), (1, UNCONFIRMED, "ab")]));
        assert!(is_cut_off(&[(0, CONFIRMED, "ab"), (1, CONFIRMED, "a"), (5, UNCONFIRMED, "a")]));
        assert!(!is_cut_off(&[(0, Standing::Unconfirmed { should_have_replicas: false }, "")]));
    }

    #[test]
    fn only_a_sentinel_or_the_same_replica_ends_the_doubt() {
        let after = |look| is_cut_off(&[(0, CONFIRMED, "a"), (1, UNCONFIRMED, ""), look]);
        assert!(after((9000, UNCONFIRMED, "b")));
        assert!(!after((9000, UNCONFIRMED, "a")));
        assert!(!after((9000, CONFIRMED, "")));
    }

    #[test]
    fn a_retired_replica_is_forgotten_unless_it_was_the_last() {
        assert!(!is_cut_off(&[(0, CONFIRMED, "ab"), (60, CONFIRMED, "a"), (61, UNCONFIRMED, "a")]));
        assert!(is_cut_off(&[(0, CONFIRMED, "a"), (60, CONFIRMED, ""), (61, UNCONFIRMED, "")]));
    }
}
