//! What the devices saw, and what was done to the store meanwhile. Times are milliseconds on one monotonic clock.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::LazyLock;
use std::time::{Instant, SystemTime};

use super::device::SCHEMES;
use super::setup::Fault;

#[allow(clippy::disallowed_methods)]
static START: LazyLock<(Instant, SystemTime)> = LazyLock::new(|| (Instant::now(), SystemTime::now()));

pub fn clock() -> f64 {
    START.0.elapsed().as_secs_f64() * 1000.0
}

/// For the time of a log line.
pub fn clock_at(time: SystemTime) -> f64 {
    time.duration_since(START.1).unwrap_or_default().as_secs_f64() * 1000.0
}

#[derive(Default)]
pub struct History {
    pub operations: Vec<Operation>,
    /// Each with its start.
    pub faults: Vec<(f64, Fault)>,
    pub failovers: Vec<Failover>,
    pub losses: Vec<Loss>,
    /// The sessions for which the app answers a recheck with no.
    pub withdrawn: HashSet<String>,
    /// A token is adopted again by a primary that lacks its first adoption. From the later session to the first.
    pub readopted: HashMap<String, String>,
}

#[derive(Clone, Debug)]
pub struct Operation {
    pub kind: Kind,
    pub scheme: &'static str,
    /// A user and a device type, which has room for one session.
    pub place: String,
    /// Empty for a login that got no answer.
    pub session: String,
    pub node: usize,
    pub start: f64,
    pub end: f64,
    pub outcome: Outcome,
    /// A credential and the successor that it was given.
    pub rotation: Option<(String, String)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Login,
    Call,
    Refresh,
    Logout,
    /// The app begins to answer rechecks with no. It is not a request to a gateway.
    Withdrawal,
    /// With a token whose session its device knows to be over.
    Probe,
    /// The number of sessions that the admin API lists in the place.
    Count(usize),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Accepted,
    Refused(String),
    /// A 503 or no answer: a write may or may not have happened.
    Unknown,
}

/// A change of primary, and what the new one held afterwards.
#[derive(Default)]
pub struct Failover {
    pub start: f64,
    pub end: f64,
    pub known: HashSet<String>,
    pub logged_out: HashSet<String>,
}

/// A primary was emptied between `start` and `end`.
pub struct Loss {
    pub start: f64,
    pub end: f64,
    /// By then every gateway had reported it.
    pub noticed: f64,
    /// Those whose records that primary held.
    pub users: HashSet<String>,
    /// Whether it held the generated signing keys.
    pub took_keys: bool,
}

impl Operation {
    pub fn is_answered(&self) -> bool {
        self.outcome != Outcome::Unknown && self.kind != Kind::Withdrawal
    }

    pub fn user(&self) -> &str {
        self.place.split(' ').next().unwrap()
    }
}

impl History {
    pub fn users(&self) -> HashSet<String> {
        self.operations.iter().map(Operation::user).collect::<HashSet<_>>().into_iter().map(str::to_owned).collect()
    }

    /// A run in which some kind never succeeded would pass for having tried nothing.
    pub fn has_every_kind(&self) -> bool {
        let accepted = || self.operations.iter().filter(|operation| operation.outcome == Outcome::Accepted);
        let renews = |scheme| accepted().any(|operation| operation.scheme == scheme && operation.kind == Kind::Refresh);
        let kinds = self.answered_by_kind();
        SCHEMES.into_iter().all(renews)
            && [Kind::Login, Kind::Call, Kind::Logout, Kind::Probe, Kind::Count(1)]
                .iter()
                .all(|kind| kinds.contains_key(kind))
    }

    pub fn answered_by_kind(&self) -> BTreeMap<Kind, usize> {
        let mut counts = BTreeMap::new();
        for operation in self.operations.iter().filter(|operation| operation.is_answered()) {
            *counts.entry(operation.kind).or_default() += 1;
        }
        counts
    }
}
