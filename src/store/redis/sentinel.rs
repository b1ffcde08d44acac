//! What one sentinel says: which server is the primary, and how well it is in touch with its group.

use std::collections::HashMap;
use std::sync::Once;
use std::time::{Duration, Instant};

use redis::FromRedisValue;
use redis::aio::MultiplexedConnection;

use super::assurance::{Assurance, Contacts, Peer};
use super::topology::{Address, Claim, Primary};
use crate::store::error::StoreError;

/// Bounds what a peer can make this node allocate.
const MAX_REPLICAS: u64 = 1024;

/// A sentinel's fields about one member of its group.
type Member = HashMap<String, String>;

pub async fn ask(connection: &mut MultiplexedConnection, name: &str) -> Result<(Claim, Assurance), StoreError> {
    let asked_at = Instant::now();
    let peers: Vec<Member> = ask_if_allowed(connection, "SENTINELS", name).await?;
    let replicas: Vec<Member> = ask_if_allowed(connection, "REPLICAS", name).await?;
    // In a failover MASTER has the new epoch beside the old address, so the address comes from a later question.
    let primary: Member = ask_if_allowed(connection, "MASTER", name).await?;
    let named: Option<(String, u16)> =
        redis::cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(name).query_async(connection).await?;
    let unknown = || StoreError::Unavailable("the sentinel does not know store.master_name".to_owned());
    let (host, port) = named.ok_or_else(unknown)?;
    let address = Address { host, port, hostname: None };

    let assurance = Assurance::new(address.clone(), &contacts(&primary, &peers, &replicas), asked_at);
    let (id, epoch) = (address.to_string(), number(&primary, "config-epoch"));
    Ok((Claim { id, epoch, primary: Primary::of_everything(address), exporting: Vec::new() }, assurance))
}

/// An answer that is withheld counts as empty.
async fn ask_if_allowed<T: FromRedisValue + Default>(
    connection: &mut MultiplexedConnection,
    question: &str,
    name: &str,
) -> Result<T, StoreError> {
    static WARNING: Once = Once::new();
    match redis::cmd("SENTINEL").arg(question).arg(name).query_async(connection).await {
        Err(error) if error.code().is_none() => Err(error.into()),
        Err(error) if error.code() == Some("NOPERM") => {
            WARNING.call_once(|| {
                tracing::warn!(
                    "a sentinel refuses SENTINEL {question}, so this node may not notice when its primary is cut off; \
                     allow SENTINEL MASTER, SENTINELS and REPLICAS"
                );
            });
            Ok(T::default())
        }
        answer => Ok(answer.unwrap_or_default()),
    }
}

fn contacts(primary: &Member, peers: &[Member], replicas: &[Member]) -> Contacts {
    let last_ping = |member: &Member| span(member, "last-ok-ping-reply");
    let peer = |member: &Member| Peer { ping: last_ping(member), hello: span(member, "last-hello-message") };
    let mut replicas: Vec<Duration> = replicas.iter().map(last_ping).collect();
    // One with `replica-announced no` is not listed, and can be promoted all the same.
    let known = number(primary, "num-slaves").min(MAX_REPLICAS) as usize;
    replicas.resize(known.max(replicas.len()), Duration::ZERO);
    Contacts {
        down_after: span(primary, "down-after-milliseconds"),
        primary: last_ping(primary),
        peers: peers.iter().map(peer).collect(),
        replicas,
    }
}

fn number(member: &Member, field: &str) -> u64 {
    member.get(field).and_then(|text| text.parse().ok()).unwrap_or(0)
}

fn span(member: &Member, field: &str) -> Duration {
    Duration::from_millis(number(member, field))
}
