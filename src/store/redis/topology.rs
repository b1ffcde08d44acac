//! Which servers are primaries now, and which slots each one holds.

use std::ops::RangeInclusive;

use redis::ConnectionInfo;
use redis::aio::MultiplexedConnection;

use super::link::{Address, Dialer};
use crate::config::{self, RedisMode};
use crate::store::error::StoreError;

/// Sorted by address. A primary that is only just receiving keys has no slots, and must be followed too.
pub type Topology = Vec<(Address, Vec<RangeInclusive<u16>>)>;

pub struct Finder {
    mode: RedisMode,
    master_name: String,
    /// Whom to ask: the sentinels, or the seeds and every cluster primary seen since.
    sources: Vec<ConnectionInfo>,
    connection: Option<MultiplexedConnection>,
}

impl Finder {
    pub fn new(config: &config::Store, dialer: &Dialer) -> Self {
        let sources = dialer.seeds.iter().filter_map(|seed| match config.mode {
            RedisMode::Sentinel => Some(seed.clone().set_redis_settings(seed.redis_settings().clone().set_db(0))),
            _ => Address::of(seed).map(|address| dialer.data_node(&address)),
        });
        let master_name = config.master_name.clone().unwrap_or_default();
        Self { mode: config.mode, master_name, sources: sources.collect(), connection: None }
    }

    /// Asks each source in turn until one answers.
    pub async fn find(&mut self, dialer: &Dialer) -> Result<Topology, StoreError> {
        let mut result = Err(StoreError::Unavailable("no server is configured".to_owned()));
        for _ in 0..self.sources.len() {
            result = self.ask(dialer).await;
            if result.is_ok() {
                break;
            }
            self.next_source();
        }
        result
    }

    /// For when the last answer led nowhere: its source may be out of date.
    pub fn next_source(&mut self) {
        self.connection = None;
        self.sources.rotate_left(1);
    }

    async fn ask(&mut self, dialer: &Dialer) -> Result<Topology, StoreError> {
        let source = self.sources[0].clone();
        let odd = |what: &str| StoreError::Unavailable(what.to_owned());
        let asked = Address::of(&source).ok_or_else(|| odd("the Redis URL has no host"))?;
        let whole = |address| vec![(address, vec![0..=u16::MAX])];
        if self.mode == RedisMode::Single {
            return Ok(whole(asked));
        }
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => dialer.plain(source).await?,
        };
        let topology = if self.mode == RedisMode::Sentinel {
            let mut ask = redis::cmd("SENTINEL");
            let answer: Option<(String, u16)> =
                ask.arg("GET-MASTER-ADDR-BY-NAME").arg(&self.master_name).query_async(&mut connection).await?;
            let (host, port) = answer.ok_or_else(|| odd("the sentinel does not know store.master_name"))?;
            whole(Address { host, port })
        } else {
            let nodes: String = redis::cmd("CLUSTER").arg("NODES").query_async(&mut connection).await?;
            let topology = parse_nodes(&nodes, &asked);
            for (address, _) in &topology {
                if self.sources.len() < 256
                    && !self.sources.iter().any(|known| Address::of(known).as_ref() == Some(address))
                {
                    self.sources.push(dialer.data_node(address));
                }
            }
            topology
        };
        self.connection = Some(connection);
        if topology.is_empty() { Err(odd("the cluster has no primary")) } else { Ok(topology) }
    }
}

/// The Cluster specification: CRC16 of the hash tag, or of the whole key if it has none.
pub fn slot_of(key: &str) -> u16 {
    let tag = key.split_once('{').and_then(|(_, rest)| rest.split_once('}')).map(|(tag, _)| tag);
    crc16::State::<crc16::XMODEM>::calculate(tag.filter(|tag| !tag.is_empty()).unwrap_or(key).as_bytes()) % 16384
}

/// A line is `<id> <ip:port@bus[,hostname]> <flags> <primary> <ping> <pong> <epoch> <link> <slots>...`.
fn parse_nodes(nodes: &str, asked: &Address) -> Topology {
    let primaries = nodes.lines().filter_map(|line| {
        let fields: Vec<&str> = line.split(' ').collect();
        let has = |flag| fields.get(2).is_some_and(|flags| flags.split(',').any(|one| one == flag));
        let mut address = Address::parse(fields.get(1)?.split('@').next()?)?;
        // A node that has met no other does not know its own address.
        if address.host.is_empty() {
            address.host.clone_from(&asked.host);
        }
        let slots = fields.iter().skip(8).filter_map(|range| {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            Some(first.parse().ok()?..=last.parse().ok()?)
        });
        let slots: Vec<_> = slots.collect();
        let gone = slots.is_empty() && (has("fail") || has("noaddr") || has("handshake"));
        (has("master") && !gone).then_some((address, slots))
    });
    let mut topology: Topology = primaries.collect();
    topology.sort_by(|a, b| a.0.cmp(&b.0));
    topology
}
