//! Asks every sentinel, or every seed and primary of a cluster, since any one of them may be cut off and out of date.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use redis::aio::MultiplexedConnection;
use tokio::time::{Instant, sleep, timeout_at};

use super::assurance::Assurances;
use super::dialer::Dialer;
use super::sentinel;
use super::topology::{Address, Claim, Primary, Topology, believe_newest, parse_nodes};
use crate::config::{self, RedisMode};
use crate::store::error::StoreError;

const PERIOD: Duration = Duration::from_millis(250);
/// How long the very first answer waits for those that may contradict it.
const SECOND_OPINION: Duration = Duration::from_millis(200);
/// How long a silent sentinel's word counts. Not for ever, since a group that is set up anew counts epochs from zero.
const SENTINEL_MEMORY: Duration = Duration::from_secs(60);
const MAX_SOURCES: usize = 256;

type Answer = Result<(MultiplexedConnection, Vec<Claim>), StoreError>;

struct Source {
    address: Address,
    claims: Vec<Claim>,
    /// `None` until it has answered or failed.
    outcome: Option<Result<(), StoreError>>,
    answered_at: Instant,
}

pub struct Finder {
    dialer: Arc<Dialer>,
    assurances: Arc<Assurances>,
    mode: RedisMode,
    master_name: String,
    sources: Vec<Source>,
    questions: FuturesUnordered<BoxFuture<'static, (Address, Answer)>>,
    known: Topology,
}

impl Finder {
    pub fn new(config: &config::Store, dialer: Arc<Dialer>, assurances: Arc<Assurances>) -> Self {
        let (mode, master_name) = (config.mode, config.master_name.clone().unwrap_or_default());
        Self {
            dialer,
            assurances,
            mode,
            master_name,
            sources: Vec::new(),
            questions: FuturesUnordered::new(),
            known: Vec::new(),
        }
    }

    /// Completes when the topology has changed. It fails only while none is known: silent sentinels are no reason to
    /// leave a primary that still answers.
    pub async fn next(&mut self) -> Result<Topology, StoreError> {
        if self.mode == RedisMode::Single {
            if !self.known.is_empty() {
                return std::future::pending().await;
            }
            self.known = self.dialer.seeds().map(Primary::of_everything).collect();
            return Ok(self.known.clone());
        }
        for seed in self.dialer.clone().seeds() {
            self.add_source(seed);
        }
        loop {
            if !self.hear_one().await && !self.known.is_empty() {
                continue;
            }
            if self.known.is_empty() {
                let deadline = Instant::now() + SECOND_OPINION;
                while self.sources.iter().any(|source| source.outcome.is_none())
                    && timeout_at(deadline, self.hear_one()).await.is_ok()
                {}
            }
            // Among equal epochs, a source that still answers comes first.
            let mut sources: Vec<&Source> = self.sources.iter().collect();
            sources.sort_by_key(|source| source.outcome != Some(Ok(())));
            let found = believe_newest(sources.iter().flat_map(|source| &source.claims));
            if !found.is_empty() && found != self.known {
                self.known.clone_from(&found);
                return Ok(found);
            }
            if self.known.is_empty() {
                let failure = sources.iter().find_map(|source| source.outcome.clone()?.err());
                return Err(failure.unwrap_or_else(|| StoreError::Unavailable("the cluster has no primary".to_owned())));
            }
        }
    }

    /// Gives whether the answer changed anything.
    async fn hear_one(&mut self) -> bool {
        let Some((address, answer)) = self.questions.next().await else { return std::future::pending().await };
        let is_wanted = self.dialer.seeds().any(|seed| seed == address)
            || self.known.iter().any(|primary| primary.address == address);
        let Some(source) = self.sources.iter_mut().find(|source| source.address == address) else { return false };
        let before = std::mem::take(&mut source.claims);
        let connection = match answer {
            Ok((connection, claims)) => {
                (source.claims, source.outcome, source.answered_at) = (claims, Some(Ok(())), Instant::now());
                Some(connection)
            }
            Err(_) if !is_wanted && !self.known.is_empty() => {
                self.sources.retain(|source| source.address != address);
                return !before.is_empty();
            }
            Err(cause) => {
                source.outcome = Some(Err(StoreError::Unavailable(format!("{address}: {cause}"))));
                if self.mode == RedisMode::Sentinel && source.answered_at.elapsed() < SENTINEL_MEMORY {
                    source.claims.clone_from(&before);
                }
                None
            }
        };
        let claims = source.claims.clone();
        self.ask_after(PERIOD, address, connection);
        if self.mode == RedisMode::Cluster {
            claims.iter().for_each(|claim| self.add_source(claim.primary.address.clone()));
        }
        claims != before
    }

    fn add_source(&mut self, address: Address) {
        if self.sources.len() < MAX_SOURCES && !self.sources.iter().any(|source| source.address == address) {
            self.ask_after(Duration::ZERO, address.clone(), None);
            self.sources.push(Source { address, claims: Vec::new(), outcome: None, answered_at: Instant::now() });
        }
    }

    fn ask_after(&mut self, pause: Duration, address: Address, connection: Option<MultiplexedConnection>) {
        let (dialer, mode, name) = (self.dialer.clone(), self.mode, self.master_name.clone());
        let assurances = self.assurances.clone();
        self.questions.push(Box::pin(async move {
            sleep(pause).await;
            let answer = match mode {
                RedisMode::Sentinel => ask_sentinel(&dialer, &address, connection, &name, &assurances).await,
                _ => ask_cluster_node(&dialer, &address, connection).await,
            };
            (address, answer)
        }));
    }
}

async fn ask_sentinel(
    dialer: &Dialer,
    address: &Address,
    open: Option<MultiplexedConnection>,
    name: &str,
    assurances: &Assurances,
) -> Answer {
    let mut connection = match open {
        Some(connection) => connection,
        None => dialer.sentinel(address).await?,
    };
    let (claim, assurance) = sentinel::ask(&mut connection, name).await?;
    assurances.note(address.clone(), assurance);
    Ok((connection, vec![claim]))
}

async fn ask_cluster_node(dialer: &Dialer, address: &Address, open: Option<MultiplexedConnection>) -> Answer {
    let mut connection = match open {
        Some(connection) => connection,
        None => dialer.data_node(address, None).await?.connection,
    };
    let nodes: String = redis::cmd("CLUSTER").arg("NODES").query_async(&mut connection).await?;
    Ok((connection, parse_nodes(&nodes, address)))
}
