//! One connection to a primary. Commands, invalidations and the heartbeat share it, so an answered
//! heartbeat proves that every earlier invalidation has arrived.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, ProtocolVersion, PushInfo,
    PushKind, RedisConnectionInfo, TlsCertificates, Value,
};
use tokio::sync::Notify;

use crate::clock::Millis;
use crate::config::{self, RedisMode};
use crate::store::cache::Cache;
use crate::store::error::StoreError;
use crate::store::key::{KEYS, USER_PREFIX};

/// Nodes of format 1 give their connections no name.
pub const CLIENT_NAME: &str = "tokenward";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    pub fn parse(text: &str) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        Some(Self { host: host.trim_matches(['[', ']']).to_owned(), port: port.parse().ok()? })
    }

    pub fn of(info: &ConnectionInfo) -> Option<Self> {
        match info.addr() {
            ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
                Some(Self { host: host.clone(), port: *port })
            }
            _ => None,
        }
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

#[derive(Clone)]
pub struct NodeLink {
    pub address: Arc<Address>,
    pub connection: MultiplexedConnection,
    /// WAIT stalls everything behind it, and counts only its own connection's writes.
    waiting: Option<MultiplexedConnection>,
}

impl NodeLink {
    pub fn for_waiting(&self) -> MultiplexedConnection {
        self.waiting.as_ref().unwrap_or(&self.connection).clone()
    }

    /// The heartbeat. HELLO tells the role and, unlike ROLE, no ACL or managed service withholds it.
    pub async fn is_primary(&self) -> Result<bool, StoreError> {
        let hello: HashMap<String, Value> = redis::cmd("HELLO").query_async(&mut self.connection.clone()).await?;
        let field = |name| hello.get(name).and_then(|value| redis::from_redis_value_ref::<String>(value).ok());
        if field("version").is_some_and(|version| version.starts_with("6.")) {
            return Err(StoreError::Unavailable("this needs Redis 7 or later".to_owned()));
        }
        Ok(field("role").as_deref() == Some("master"))
    }

    /// The connection for WAIT has no heartbeat, and Redis or a NAT would close it while it is idle.
    pub async fn keep_waiting_open(&self) -> StoreError {
        const PATIENCE: u8 = 3;
        let Some(mut waiting) = self.waiting.clone() else { return std::future::pending().await };
        let mut silences = 0;
        loop {
            tokio::time::sleep(Duration::from_millis(500)).await;
            match redis::cmd("HELLO").exec_async(&mut waiting).await {
                Ok(()) => silences = 0,
                // It may only be queued behind writes that wait for a replica.
                Err(error) if error.is_timeout() && silences < PATIENCE => silences += 1,
                Err(error) => return error.into(),
            }
        }
    }

    /// From INFO and not from TIME, which the ACL line in the manual does not allow.
    pub async fn time(&self) -> Option<Millis> {
        let info: redis::InfoDict =
            redis::cmd("INFO").arg("server").query_async(&mut self.connection.clone()).await.ok()?;
        Some(info.get::<i64>("server_time_usec")? / 1000)
    }

    /// Settings under which Redis can forget a revocation.
    pub async fn hazards(&self) -> Vec<&'static str> {
        let info = redis::cmd("INFO").arg("memory").arg("persistence").query_async(&mut self.connection.clone()).await;
        let info: redis::InfoDict = info.unwrap_or_else(|_| redis::InfoDict::new(""));
        let mut hazards = Vec::new();
        if info.get::<String>("maxmemory_policy").is_some_and(|policy| policy != "noeviction") {
            hazards.push("Redis may evict records, which logs users out and revives revoked foreign tokens; set maxmemory-policy noeviction");
        }
        if info.get::<u8>("aof_enabled") == Some(0) {
            hazards.push("a Redis crash would undo recent revocations; set appendonly yes and appendfsync always");
        }
        hazards
    }
}

/// Knows the credentials and trust roots for every server.
pub struct Dialer {
    /// The configured URLs: the server, the sentinels, or some of the cluster's nodes.
    pub seeds: Vec<ConnectionInfo>,
    primary: ConnectionInfo,
    ca_pem: Option<Vec<u8>>,
    prefix: String,
    waits: bool,
    pub timeout: Duration,
}

impl Dialer {
    pub fn new(config: &config::Store) -> Result<Self, StoreError> {
        let bad_url = || StoreError::Unavailable("store.url is not a Redis URL".to_owned());
        let seeds = config.urls.iter().map(|url| url.text().into_connection_info().map_err(|_| bad_url()));
        let seeds = seeds.collect::<Result<Vec<_>, _>>()?;
        let first = seeds.first().ok_or_else(bad_url)?.clone();
        // Credentials in a sentinel's URL are the sentinel's own.
        let mut settings = match config.mode {
            RedisMode::Sentinel => RedisConnectionInfo::default().set_db(first.redis_settings().db()),
            _ => first.redis_settings().clone(),
        };
        if let Some(username) = &config.username {
            settings = settings.set_username(username);
        }
        if let Some(password) = &config.password {
            settings = settings.set_password(password.text());
        }
        Ok(Self {
            seeds,
            primary: first.set_redis_settings(settings.set_protocol(ProtocolVersion::RESP3)),
            ca_pem: config.ca_pem.clone(),
            prefix: config.key_prefix.clone(),
            waits: config.wait_for_replicas > 0,
            timeout: config.timeout.duration().max(Duration::from_secs(1)),
        })
    }

    /// `closed` is told when the connection drops.
    pub async fn link(
        &self,
        address: &Address,
        cache: Option<&Arc<Cache>>,
        closed: Arc<Notify>,
    ) -> Result<NodeLink, StoreError> {
        let (listener, prefix) = (cache.cloned(), self.prefix.clone());
        let options = self.options().set_push_sender(move |push: PushInfo| {
            match (&push.kind, &listener) {
                (PushKind::Disconnection, _) => closed.notify_one(),
                (PushKind::Invalidate, Some(cache)) => invalidate(cache, &prefix, &push.data),
                _ => {}
            }
            Ok::<(), ()>(())
        });
        let mut connection = self.connect(self.data_node(address), &options).await?;
        if cache.is_some() {
            redis::cmd("HELLO").arg(3).arg("SETNAME").arg(CLIENT_NAME).exec_async(&mut connection).await?;
            let mut track = redis::cmd("CLIENT");
            track.arg(&["TRACKING", "ON", "BCAST"]);
            for watched in [USER_PREFIX, KEYS] {
                track.arg("PREFIX").arg(format!("{}{watched}", self.prefix));
            }
            track.exec_async(&mut connection).await?;
        }
        let waiting = if self.waits { Some(self.plain(self.data_node(address)).await?) } else { None };
        Ok(NodeLink { address: Arc::new(address.clone()), connection, waiting })
    }

    pub fn data_node(&self, address: &Address) -> ConnectionInfo {
        let (host, port) = (address.host.clone(), address.port);
        self.primary.clone().set_addr(match self.primary.addr() {
            ConnectionAddr::TcpTls { .. } => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
            _ => ConnectionAddr::Tcp(host, port),
        })
    }

    pub async fn plain(&self, info: ConnectionInfo) -> Result<MultiplexedConnection, StoreError> {
        self.connect(info, &self.options()).await
    }

    fn options(&self) -> AsyncConnectionConfig {
        AsyncConnectionConfig::new().set_connection_timeout(Some(self.timeout)).set_response_timeout(Some(self.timeout))
    }

    async fn connect(
        &self,
        info: ConnectionInfo,
        options: &AsyncConnectionConfig,
    ) -> Result<MultiplexedConnection, StoreError> {
        let info = info.set_tcp_settings(TcpSettings::default().set_nodelay(true));
        let client = match (&self.ca_pem, info.addr()) {
            (Some(pem), ConnectionAddr::TcpTls { .. }) => {
                Client::build_with_tls(info, TlsCertificates { client_tls: None, root_cert: Some(pem.clone()) })?
            }
            _ => Client::open(info)?,
        };
        Ok(client.get_multiplexed_async_connection_with_config(options).await?)
    }
}

/// Redis sends a list of keys, or nil after a flush.
fn invalidate(cache: &Cache, prefix: &str, message: &[Value]) {
    let Some(Value::Array(keys)) = message.first() else { return cache.reset() };
    for key in keys {
        match key {
            Value::BulkString(key) => {
                cache.changed(String::from_utf8_lossy(key).get(prefix.len()..).unwrap_or_default())
            }
            _ => cache.reset(),
        }
    }
}
