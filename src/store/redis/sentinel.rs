//! What one sentinel says: which server is the primary, and how well it is in touch with its group.

use std::collections::HashMap;
use std::sync::Once;
use std::time::{Duration, Instant};

use redis::FromRedisValue;
use redis::aio::MultiplexedConnection;

use super::assurance::{Assurance, Contacts, Peer};
use super::topology::{Address, Claim, Primary};
use crate::store::error::StoreError;

/// A sentinel sends no ping sooner than this after a reply.
const PING_GAP: Duration = Duration::from_millis(50);

/// A sentinel's fields about one member of its group.
type Member = HashMap<String, String>;

pub async fn ask(connection: &mut MultiplexedConnection, name: &str) -> Result<(Claim, Assurance), StoreError> {
    let asked_at = Instant::now();
    let peers: Option<Vec<Member>> = ask_if_allowed(connection, "SENTINELS", name).await?;
    // In a failover MASTER has the new epoch beside the old address, so the address comes from a later question.
    let primary: Option<Member> = ask_if_allowed(connection, "MASTER", name).await?;
    let named: Option<(String, u16)> =
        redis::cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(name).query_async(connection).await?;
    let unknown = || StoreError::Unavailable("the sentinel does not know store.master_name".to_owned());
    let (host, port) = named.ok_or_else(unknown)?;
    let address = Address { host, port, hostname: None };
    if peers.is_none() || primary.is_none() {
        warn_of_withheld_answer();
    }

    let (primary, peers) = (primary.unwrap_or_default(), peers.unwrap_or_default());
    let assurance = Assurance::new(address.clone(), &contacts(&address, &primary, &peers), asked_at);
    let (id, epoch) = (address.to_string(), number(&primary, "config-epoch"));
    Ok((Claim { id, epoch, primary: Primary::of_everything(address), exporting: Vec::new() }, assurance))
}

async fn ask_if_allowed<T: FromRedisValue>(
    connection: &mut MultiplexedConnection,
    question: &str,
    name: &str,
) -> Result<Option<T>, StoreError> {
    match redis::cmd("SENTINEL").arg(question).arg(name).query_async(connection).await {
        Err(error) if error.code().is_none() => Err(error.into()),
        answer => Ok(answer.ok()),
    }
}

fn warn_of_withheld_answer() {
    static WARNING: Once = Once::new();
    WARNING.call_once(|| {
        tracing::warn!(
            "a sentinel refuses SENTINEL MASTER or SENTINEL SENTINELS, so this node may go on using a primary that \
             has been replaced; allow both"
        );
    });
}

fn contacts(named: &Address, primary: &Member, peers: &[Member]) -> Contacts {
    // The sentinel that leads a failover names the new primary, and describes the old one until every replica has moved.
    let describes_it = primary.get("ip") == Some(&named.host) && number(primary, "port") == u64::from(named.port);
    Contacts {
        down_after: span(primary, "down-after-milliseconds"),
        primary: if describes_it { span(primary, "last-ok-ping-reply") } else { Duration::ZERO },
        peers: peers.iter().map(peer).collect(),
        knows_replicas: number(primary, "num-slaves") > 0,
    }
}

fn peer(member: &Member) -> Peer {
    let (answered, unanswered) = (span(member, "last-ok-ping-reply"), span(member, "last-ping-sent"));
    // A sentinel that starts sets both times to that moment, though it has heard from nobody.
    let has_never_answered = !unanswered.is_zero() && answered.saturating_sub(unanswered) < PING_GAP;
    Peer { ping: if has_never_answered { Duration::MAX } else { answered }, hello: span(member, "last-hello-message") }
}

fn number(member: &Member, field: &str) -> u64 {
    member.get(field).and_then(|text| text.parse().ok()).unwrap_or(0)
}

fn span(member: &Member, field: &str) -> Duration {
    Duration::from_millis(number(member, field))
}
