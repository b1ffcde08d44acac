//! A Sentinel group that can be split in two.
//!
//! Its members find each other's real ports, so no link can stand between them. Each logs in to the others under a
//! name of its own, and a split takes all rights from the names of the other side.

use crate::harness::*;

pub async fn start_group(settings: &str) -> Sentinels {
    let (ports, mut members) = ([(); 5].map(|()| free_port()), Vec::<Redis>::new());
    let users = ports.map(|port| format!("user peer-{port} on >peer ~* &* +@all\n")).concat();
    for (index, port) in ports.into_iter().enumerate() {
        let server = format!("{settings}\nmasteruser peer-{port}\nmasterauth peer");
        let own = match index {
            0 => server,
            1 => format!("{server}\nreplicaof 127.0.0.1 {}", ports[0]),
            _ => format!(
                "sentinel monitor main 127.0.0.1 {} 2\nsentinel down-after-milliseconds main 2500
                sentinel failover-timeout main 3000\nsentinel auth-user main peer-{port}\nsentinel auth-pass main peer
                sentinel sentinel-user peer-{port}\nsentinel sentinel-pass peer",
                ports[0]
            ),
        };
        members.push(Redis::start_on(port, Server::Redis, &format!("{users}{own}")).await);
        if index == 1 {
            members[1].until_in_sync().await;
        }
    }
    Sentinels { sentinels: members.split_off(2), servers: members }
}

/// Cuts the primary and the first sentinel off from the rest.
pub fn split(group: &Sentinels, primary: usize) {
    for (member, peer) in pairs(group, primary) {
        member.ask::<()>(&format!("ACL SETUSER peer-{} -@all", peer.port));
        member.ask::<u32>(&format!("CLIENT KILL USER peer-{}", peer.port));
    }
}

pub async fn heal(group: &Sentinels, old_primary: usize) {
    let allow = |(member, peer): (&Redis, &Redis)| member.ask::<()>(&format!("ACL SETUSER peer-{} +@all", peer.port));
    // The first sentinel must hear of the failover before it can reach the new primary, or it might demote it.
    let is_sentinel = |redis: &Redis| group.sentinels.iter().any(|sentinel| sentinel.port == redis.port);
    pairs(group, old_primary).filter(|(member, _)| is_sentinel(member)).for_each(allow);
    eventually("the minority hears of the failover", async || group.primary() != old_primary).await;
    for (member, peer) in pairs(group, old_primary).filter(|(member, _)| !is_sentinel(member)) {
        allow((member, peer));
        // A sentinel whose SUBSCRIBE was refused tries again only on a new connection.
        member.ask::<u32>(&format!("CLIENT KILL USER peer-{}", peer.port));
        // The promotion has saved the split in the config file.
        member.ask::<()>("CONFIG REWRITE");
    }
}

/// Each member with each member of the other side.
fn pairs(group: &Sentinels, primary: usize) -> impl Iterator<Item = (&Redis, &Redis)> {
    let majority = [&group.servers[1 - primary], &group.sentinels[1], &group.sentinels[2]];
    let minority = [&group.servers[primary], &group.sentinels[0]];
    minority.into_iter().flat_map(move |one| majority.into_iter().flat_map(move |other| [(one, other), (other, one)]))
}
