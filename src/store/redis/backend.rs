//! Load and swap on Redis.
//!
//! A value is 16 hex digits of version and then the document. No command is ever sent twice, except
//! where Redis answers that it belongs on another node, or does not compile, and was not run.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use redis::{Cmd, FromRedisValue, RedisError, Value};
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::dialer::Dialer;
use super::follower::Shared;
use super::link::NodeLink;
use super::routes::Routes;
use super::supervisor::supervise;
use super::topology::{Address, Slots};
use crate::clock::Millis;
use crate::config::{self, RedisMode};
use crate::store::backend::{Backend, PAGE_SIZE, Page, Swap, Version, Versioned, Write};
use crate::store::cache::Cache;
use crate::store::error::StoreError;
use crate::store::key::StoreKey;

const VERSION_DIGITS: usize = 16;
const MAX_REDIRECTS: usize = 4;
/// How long a call waits for a connection that is being made.
const CONNECT_WAIT: Duration = Duration::from_millis(400);

macro_rules! swap_script {
    ($first_line:literal, $before_writing:literal) => {
        concat!(
            $first_line,
            "
local found = redis.call('GETRANGE', KEYS[1], 0, 15)
if found == string.sub(ARGV[2], 1, 16) then return 1 end
if found ~= ARGV[1] then return 0 end
",
            $before_writing,
            "if ARGV[3] then redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3]) else redis.call('SET', KEYS[1], ARGV[2]) end
return 1"
        )
    };
}

fn swap_script(has_flags: bool, even_if_full: bool) -> &'static str {
    match (has_flags, even_if_full) {
        (true, true) => swap_script!("#!lua flags=allow-oom", ""),
        (true, false) => swap_script!("#!lua", ""),
        // A full Redis 6 lets a script go on once it has made a write that needs no memory.
        (false, true) => swap_script!("", "redis.pcall('PERSIST', KEYS[1])\n"),
        (false, false) => swap_script!("", ""),
    }
}

pub struct Redis {
    shared: Arc<Shared>,
    prefix: String,
    /// Until a server fails to compile the `#!lua` line, which came with Redis 7.
    has_script_flags: AtomicBool,
    supervisor: JoinHandle<()>,
}

impl Redis {
    /// Without a cache, no changes are followed.
    pub fn open(config: &config::Store, cache: Option<Arc<Cache>>) -> Result<Self, StoreError> {
        let shared = Arc::new(Shared {
            config: config.clone(),
            dialer: Arc::new(Dialer::new(config)?),
            assurances: Arc::default(),
            cache,
            routes: watch::Sender::new(Routes::default()),
            evictions: Default::default(),
            has_announced_fallback: AtomicBool::new(false),
        });
        Ok(Self {
            supervisor: tokio::spawn(supervise(shared.clone())),
            shared,
            prefix: config.key_prefix.clone(),
            has_script_flags: AtomicBool::new(true),
        })
    }

    /// Gives the command's answer, and false if it had to `wait` for replicas and too few confirmed it.
    async fn run(&self, key: &str, command: Cmd, wait: bool) -> Result<(Value, bool), StoreError> {
        let mut link = self.link(|routes| routes.for_key(key)).await?;
        let mut asking = false;
        for _ in 0..MAX_REDIRECTS {
            let (answer, is_confirmed) = match link.writes.as_ref().filter(|_| wait) {
                Some(writes) => writes.send(command.clone(), asking).await?,
                None => {
                    let mut pipeline = redis::pipe();
                    if asking {
                        pipeline.cmd("ASKING").ignore();
                    }
                    pipeline.add_command(command.clone()).ignore_errors();
                    let mut answers: Vec<Value> = pipeline.query_async(&mut link.connection).await?;
                    (answers.pop().unwrap_or(Value::Nil), true)
                }
            };
            let error = match answer.extract_error() {
                Ok(answer) => return Ok((answer, is_confirmed)),
                Err(error) => error,
            };
            let Some(mut address) = error.redirect_node().and_then(|(address, _)| Address::parse(address)) else {
                return Err(error.into());
            };
            if address.host.is_empty() {
                address.host.clone_from(&link.address.host);
            }
            // The cache may rest this key on another feed than that of the server which will answer.
            if let Some(cache) = &self.shared.cache {
                cache.invalidate(key.strip_prefix(&self.prefix).unwrap_or(key));
            }
            asking = error.code() == Some("ASK");
            link = self.link(|routes| routes.at(&address)).await?;
        }
        Err(StoreError::Unavailable("the cluster keeps redirecting".to_owned()))
    }

    async fn link(&self, pick: impl Fn(&Routes) -> Result<NodeLink, StoreError>) -> Result<NodeLink, StoreError> {
        if let Ok(link) = pick(&self.shared.routes.borrow()) {
            return Ok(link);
        }
        let mut routes = self.shared.routes.subscribe();
        let _ =
            tokio::time::timeout(CONNECT_WAIT, async { routes.wait_for(|routes| pick(routes).is_ok()).await.is_ok() })
                .await;
        pick(&self.shared.routes.borrow())
    }

    async fn run_swap(&self, key: &str, swap: &Swap, has_flags: bool) -> Result<(Value, bool), StoreError> {
        // EVAL, not EVALSHA: the script is short, and a failover cannot lose it.
        let mut eval = redis::cmd("EVAL");
        // A full Redis must neither block a revocation nor let active sessions idle out.
        let even_if_full = swap.kind == Write::Revocation || (swap.kind == Write::Note && swap.expected.is_some());
        eval.arg(swap_script(has_flags, even_if_full))
            .arg(1)
            .arg(key)
            .arg(swap.expected.map(|version| format!("{version:016x}")).unwrap_or_default())
            .arg([format!("{:016x}", swap.version).as_bytes(), &swap.body].concat())
            .arg(swap.ttl.map(|ttl| ttl.as_millis().max(1) as u64));
        self.run(key, eval, swap.kind != Write::Note).await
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
        let has_flags = self.has_script_flags.load(Ordering::Relaxed);
        let mut outcome = self.run_swap(&key, &swap, has_flags).await;
        let is_about_flags =
            |cause: &str| ["Error compiling script", "near '#'"].iter().any(|words| cause.contains(words));
        if has_flags && matches!(&outcome, Err(StoreError::Unavailable(cause)) if is_about_flags(cause)) {
            self.has_script_flags.store(false, Ordering::Relaxed);
            outcome = self.run_swap(&key, &swap, false).await;
        }
        match outcome? {
            (Value::Int(0), _) => Ok(false),
            (Value::Int(1), true) => Ok(true),
            (Value::Int(1), false) => Err(StoreError::Unconfirmed(self.shared.config.wait_for_replicas)),
            _ => Err(StoreError::Unavailable("Redis returned an unexpected result for the write script".to_owned())),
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
        // A cursor from before the cluster shrank.
        if (1..=primary).contains(&self.shared.routes.borrow().topology.len()) {
            return Ok(Page { names: Vec::new(), next: None });
        }
        let mut connection = self.link(|routes| routes.nth(primary)).await?.connection;
        let mut pattern = String::new();
        for character in self.prefix.chars().chain(prefix.chars()) {
            pattern.extend(['\\', character]);
        }
        let mut scan = redis::cmd("SCAN");
        scan.arg(position).arg("MATCH").arg(pattern + "*").arg("COUNT").arg(PAGE_SIZE);
        let (position, keys): (u64, Vec<Vec<u8>>) = scan.query_async(&mut connection).await?;
        let names = keys.iter().filter_map(|key| str::from_utf8(key).ok()?.strip_prefix(&self.prefix));
        let next = match position {
            0 => (primary + 1 < self.shared.routes.borrow().topology.len()).then(|| format!("{}:0", primary + 1)),
            _ => Some(format!("{primary}:{position}")),
        };
        Ok(Page { names: names.map(str::to_owned).collect(), next })
    }

    async fn time(&self, key: &StoreKey) -> Option<Millis> {
        let key = format!("{}{}", self.prefix, key.as_str());
        self.link(|routes| routes.for_key(&key)).await.ok()?.time().await
    }

    async fn try_write(&self, key: &StoreKey) -> Result<(), StoreError> {
        let key = format!("{}{}", self.prefix, key.as_str());
        let mut eval = redis::cmd("EVAL");
        // With XX and a key that does not exist, SET meets every check and then does nothing.
        eval.arg("redis.call('GETRANGE', KEYS[1], 0, 0) redis.call('SET', KEYS[1], '', 'XX')").arg(1).arg(&key);
        self.run(&key, eval, false).await.map(drop)
    }

    fn is_whole(&self) -> bool {
        self.shared.routes.borrow().is_complete()
    }

    fn shards(&self) -> Vec<Slots> {
        if self.shared.config.mode != RedisMode::Cluster {
            return Vec::new();
        }
        let routes = self.shared.routes.borrow();
        routes.topology.iter().map(|primary| primary.slots.clone()).filter(|slots| !slots.is_empty()).collect()
    }

    fn evicted_keys(&self) -> u64 {
        self.shared.evictions.lock().total
    }

    fn may_have_older_nodes(&self) -> bool {
        self.shared.routes.borrow().may_have_older_nodes()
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
