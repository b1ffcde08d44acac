//! One connection to a primary. Commands, invalidations and the heartbeat share it, so an answered
//! heartbeat proves that every earlier invalidation has arrived.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use redis::aio::MultiplexedConnection;
use redis::{InfoDict, RedisError, Value};

use super::topology::Address;
use super::writer::Writes;
use crate::clock::Millis;
use crate::config::RedisMode;
use crate::store::error::StoreError;
use crate::store::key::{FLEET, KEYS, USER_PREFIX};

/// Nodes of format 1 give their connections no name.
pub const CLIENT_NAME: &str = "tokenward";

/// A replica reports once a second, and INFO counts its lag in whole seconds.
const MAX_LAG_SECONDS: u64 = 2;

#[derive(Clone)]
pub struct NodeLink {
    pub address: Arc<Address>,
    pub connection: MultiplexedConnection,
    pub is_resp3: bool,
    /// For writes that wait for replicas.
    pub writes: Option<Writes>,
    pub may_have_older_nodes: Arc<AtomicBool>,
}

pub struct Role {
    pub is_replica: bool,
    pub is_in_cluster: bool,
}

impl NodeLink {
    /// HELLO tells the role and, unlike ROLE, no ACL withholds it. A proxy that tells none stands for a primary.
    pub async fn role(&self) -> Result<Role, StoreError> {
        if !self.is_resp3 {
            let role = self.info("replication").await?.get::<String>("role");
            let is_in_cluster = self.info("cluster").await?.get::<u8>("cluster_enabled") == Some(1);
            return Ok(Role { is_replica: role.is_some_and(|role| role != "master"), is_in_cluster });
        }
        let hello: HashMap<String, Value> =
            redis::cmd("HELLO").arg(3).query_async(&mut self.connection.clone()).await?;
        let field = |name| hello.get(name).and_then(|value| redis::from_redis_value_ref::<String>(value).ok());
        Ok(Role {
            is_replica: field("role").is_some_and(|role| role != "master"),
            is_in_cluster: field("mode").as_deref() == Some("cluster"),
        })
    }

    /// The addresses of the replicas that have reported lately, or `None` where the server withholds them. Across a
    /// partition, one stays listed until `repl-timeout`.
    pub async fn following_replicas(&self) -> Result<Option<Vec<String>>, StoreError> {
        let info = self.info("replication").await?;
        let address_if_following = |line: String| {
            let field = |name| line.split(',').find_map(|field| field.strip_prefix(name));
            let (address, lag) =
                (format!("{}:{}", field("ip=")?, field("port=")?), field("lag=")?.parse::<u64>().ok()?);
            (field("state=")? == "online" && lag <= MAX_LAG_SECONDS).then_some(address)
        };
        let lines = (0..).map_while(|number: usize| info.get::<String>(&format!("slave{number}")));
        Ok(info.contains_key(&"connected_slaves").then(|| lines.filter_map(address_if_following).collect()))
    }

    /// Asks for changes to be reported. The inner error says why this server reports none.
    pub async fn track(&self, prefix: &str) -> Result<Result<(), String>, StoreError> {
        if !self.is_resp3 {
            return Ok(Err("it does not support the RESP3 protocol".to_owned()));
        }
        let mut name = redis::cmd("HELLO");
        name.arg(3).arg("SETNAME").arg(CLIENT_NAME);
        let mut track = redis::cmd("CLIENT");
        track.arg(&["TRACKING", "ON", "BCAST"]);
        for watched in [USER_PREFIX, KEYS, FLEET] {
            track.arg("PREFIX").arg(format!("{prefix}{watched}"));
        }
        for command in [name, track] {
            match command.exec_async(&mut self.connection.clone()).await {
                Err(error) if is_refusal(&error) => return Ok(Err(error.to_string())),
                outcome => outcome?,
            }
        }
        Ok(Ok(()))
    }

    /// One section, since Redis 6 takes no more. It is empty where the server withholds it.
    pub async fn info(&self, section: &str) -> Result<InfoDict, StoreError> {
        match redis::cmd("INFO").arg(section).query_async(&mut self.connection.clone()).await {
            Err(error) if is_refusal(&error) => Ok(InfoDict::new("")),
            info => Ok(info?),
        }
    }

    /// From INFO and not from TIME, which the ACL line in the manual does not allow.
    pub async fn time(&self) -> Option<Millis> {
        Some(self.info("server").await.ok()?.get::<i64>("server_time_usec")? / 1000)
    }

    /// Settings under which Redis can forget a revocation.
    pub async fn hazards(&self, mode: RedisMode) -> Result<Vec<&'static str>, StoreError> {
        let mut hazards = Vec::new();
        if self.info("memory").await?.get::<String>("maxmemory_policy").is_some_and(|policy| policy != "noeviction") {
            hazards.push(
                "Redis may evict records, which logs users out and makes revoked external tokens valid again; \
                 set maxmemory-policy noeviction",
            );
        }
        if self.info("persistence").await?.get::<u8>("aof_enabled") == Some(0) {
            hazards.push("a Redis crash would undo recent revocations; set appendonly yes and appendfsync always");
        }
        if mode == RedisMode::Sentinel && self.following_replicas().await?.is_none() {
            hazards.push("Redis refuses INFO, so this node may go on using a primary that has been replaced; allow it");
        }
        Ok(hazards)
    }
}

/// The server answered, and would answer the same later.
fn is_refusal(error: &RedisError) -> bool {
    error
        .code()
        .is_some_and(|code| !["LOADING", "BUSY", "NOAUTH", "MASTERDOWN", "CLUSTERDOWN", "TRYAGAIN"].contains(&code))
}
