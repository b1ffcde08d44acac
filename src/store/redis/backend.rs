//! Load and swap on Redis.
//!
//! A value is 16 hex digits of version and then the document. No command is ever sent twice, except
//! where Redis answers that it belongs on another node and was not run.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use redis::{Cmd, FromRedisValue, RedisError, Value};
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::link::{Dialer, NodeLink};
use super::supervisor::{NodeLinks, Supervisor};
use crate::clock::Millis;
use crate::config;
use crate::store::backend::{Backend, PAGE_SIZE, Page, Swap, Version, Versioned, Write};
use crate::store::cache::Cache;
use crate::store::error::StoreError;
use crate::store::key::StoreKey;

const VERSION_DIGITS: usize = 16;
const MAX_REDIRECTS: usize = 4;
/// How long a call waits for a connection that is being made.
const CONNECT_WAIT: Duration = Duration::from_millis(400);

macro_rules! swap_script {
    ($flags:literal) => {
        concat!(
            "#!lua",
            $flags,
            "
local found = redis.call('GETRANGE', KEYS[1], 0, 15)
if found == string.sub(ARGV[2], 1, 16) then return 1 end
if found ~= ARGV[1] then return 0 end
if ARGV[3] then redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3]) else redis.call('SET', KEYS[1], ARGV[2]) end
return 1"
        )
    };
}

pub struct Redis {
    links: watch::Receiver<NodeLinks>,
    prefix: String,
    replicas: u8,
    replica_wait: Duration,
    supervisor: JoinHandle<()>,
}

impl Redis {
    /// Without a cache, no changes are followed.
    pub fn open(config: &config::Store, cache: Option<Arc<Cache>>) -> Result<Self, StoreError> {
        let (supervisor, links) = Supervisor::new(config, Dialer::new(config)?, cache);
        Ok(Self {
            links,
            prefix: config.key_prefix.clone(),
            replicas: config.wait_for_replicas,
            replica_wait: config.timeout.duration() / 2,
            supervisor: tokio::spawn(supervisor.run()),
        })
    }

    /// Gives the command's answer, and the number of replicas that have the write if `wait` is set.
    async fn run(&self, key: &str, command: Cmd, wait: bool) -> Result<(Value, Option<Value>), StoreError> {
        let mut link = self.link(|links| links.for_key(key)).await?;
        let mut asking = false;
        for _ in 0..MAX_REDIRECTS {
            let mut pipeline = redis::pipe();
            if asking {
                pipeline.cmd("ASKING").ignore();
            }
            pipeline.add_command(command.clone());
            if wait {
                pipeline.cmd("WAIT").arg(self.replicas).arg(self.replica_wait.as_millis().max(1) as u64);
            }
            let mut connection = if wait { link.for_waiting() } else { link.connection.clone() };
            let mut answers = pipeline.ignore_errors().query_async::<Vec<Value>>(&mut connection).await?;
            let replicas = if wait { answers.pop() } else { None };
            let error = match answers.pop().unwrap_or(Value::Nil).extract_error() {
                Ok(answer) => return Ok((answer, replicas)),
                Err(error) => error,
            };
            let Some((address, _)) = error.redirect_node() else { return Err(error.into()) };
            asking = error.code() == Some("ASK");
            link = self.link(|links| links.at(address)).await?;
        }
        Err(StoreError::Unavailable("the cluster keeps redirecting".to_owned()))
    }

    async fn link(&self, pick: impl Fn(&NodeLinks) -> Option<NodeLink>) -> Result<NodeLink, StoreError> {
        if let Some(link) = pick(&self.links.borrow()) {
            return Ok(link);
        }
        let mut links = self.links.clone();
        let _ =
            tokio::time::timeout(CONNECT_WAIT, async { links.wait_for(|links| pick(links).is_some()).await.is_ok() })
                .await;
        let links = links.borrow();
        pick(&links).ok_or_else(|| links.failure())
    }
}

#[async_trait]
impl Backend for Redis {
    async fn load(&self, key: &StoreKey) -> Result<Option<Versioned>, StoreError> {
        let key = format!("{}{}", self.prefix, key.as_str());
        let mut get = redis::cmd("GET");
        get.arg(&key);
        let (answer, _) = self.run(&key, get, false).await?;
        let Some(mut value) = Option::<Vec<u8>>::from_redis_value(answer).map_err(|_| StoreError::Damaged)? else {
            return Ok(None);
        };
        let digits = value.get(..VERSION_DIGITS).and_then(|digits| str::from_utf8(digits).ok());
        let version = digits.and_then(|digits| Version::from_str_radix(digits, 16).ok()).ok_or(StoreError::Damaged)?;
        value.drain(..VERSION_DIGITS);
        Ok(Some(Versioned { version, body: value }))
    }

    async fn swap(&self, key: &StoreKey, swap: Swap) -> Result<bool, StoreError> {
        let key = format!("{}{}", self.prefix, key.as_str());
        // EVAL, not EVALSHA: the script is short, and a failover cannot lose it.
        let mut eval = redis::cmd("EVAL");
        // A full Redis must neither block a revocation nor let active sessions idle out.
        let even_if_full = swap.kind == Write::Revocation || (swap.kind == Write::Note && swap.expected.is_some());
        eval.arg(if even_if_full { swap_script!(" flags=allow-oom") } else { swap_script!("") })
            .arg(1)
            .arg(&key)
            .arg(swap.expected.map(|version| format!("{version:016x}")).unwrap_or_default())
            .arg([format!("{:016x}", swap.version).as_bytes(), &swap.body].concat())
            .arg(swap.ttl.map(|ttl| ttl.as_millis().max(1) as u64));
        match self.run(&key, eval, self.replicas > 0 && swap.kind != Write::Note).await? {
            (Value::Int(0), _) => Ok(false),
            (Value::Int(1), None) => Ok(true),
            (Value::Int(1), Some(Value::Int(replicas))) if replicas >= self.replicas.into() => Ok(true),
            (Value::Int(1), _) => Err(StoreError::Unconfirmed(self.replicas)),
            _ => Err(StoreError::Unavailable("Redis gave an answer that the script cannot give".to_owned())),
        }
    }

    async fn time_to_live(&self, key: &StoreKey) -> Result<Option<Duration>, StoreError> {
        let key = format!("{}{}", self.prefix, key.as_str());
        let mut pttl = redis::cmd("PTTL");
        pttl.arg(&key);
        match self.run(&key, pttl, false).await?.0 {
            Value::Int(-1) => Ok(None),
            Value::Int(left) => Ok(Some(crate::clock::duration(left))),
            _ => Err(StoreError::Damaged),
        }
    }

    /// The cursor is the number of a primary, a colon, and that primary's own cursor.
    async fn scan(&self, prefix: &str, cursor: &str) -> Result<Page, StoreError> {
        let (primary, position) = cursor.split_once(':').unwrap_or_default();
        let (primary, position): (usize, u64) = (primary.parse().unwrap_or(0), position.parse().unwrap_or(0));
        let mut connection = self.link(|links| links.nth(primary)).await?.connection;
        let mut pattern = String::new();
        for character in self.prefix.chars().chain(prefix.chars()) {
            pattern.extend(['\\', character]);
        }
        let mut scan = redis::cmd("SCAN");
        scan.arg(position).arg("MATCH").arg(pattern + "*").arg("COUNT").arg(PAGE_SIZE);
        let (position, keys): (u64, Vec<Vec<u8>>) = scan.query_async(&mut connection).await?;
        let names = keys.iter().filter_map(|key| str::from_utf8(key).ok()?.strip_prefix(&self.prefix));
        let next = match position {
            0 => self.links.borrow().nth(primary + 1).map(|_| format!("{}:0", primary + 1)),
            _ => Some(format!("{primary}:{position}")),
        };
        Ok(Page { names: names.map(str::to_owned).collect(), next })
    }

    async fn time(&self, key: &StoreKey) -> Option<Millis> {
        let key = format!("{}{}", self.prefix, key.as_str());
        self.link(|links| links.for_key(&key)).await.ok()?.time().await
    }

    fn may_have_older_nodes(&self) -> bool {
        self.links.borrow().may_have_older_nodes
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.supervisor.abort();
    }
}

impl From<RedisError> for StoreError {
    fn from(error: RedisError) -> Self {
        Self::Unavailable(format!("Redis: {error}"))
    }
}
