//! The Redis servers of a set-up: who leads, when they are whole, and what they hold.

use serde_json::Value;

use super::history::{Failover, clock};
use super::partition;
use super::setup::Setup;
use crate::harness::*;

const DURABLE: &str = "appendonly yes\nappendfsync always";

/// The first and the last server take turns as primary and replica. In a cluster, two shards lie between them.
pub enum Servers {
    Single(Redis),
    Sentinels(Sentinels),
    Cluster(Cluster),
}

impl Servers {
    pub async fn start(setup: Setup) -> Self {
        match setup {
            Setup::Sentinel | Setup::Confirmed => Self::Sentinels(partition::start_group(DURABLE).await),
            Setup::Fallback => Self::Single(
                Redis::start(&format!("{DURABLE}\nuser default on nopass ~* &* +@all -client|tracking")).await,
            ),
            Setup::Cluster => {
                let settings =
                    format!("{DURABLE}\ncluster-require-full-coverage no\ncluster-replica-validity-factor 0");
                let mut cluster = Cluster::start_each(|_| settings.clone()).await;
                let replica = cluster.add_replica(0).await;
                settings.lines().for_each(|line| cluster.nodes[replica].ask(&format!("CONFIG SET {line}")));
                cluster.nodes[replica].ask::<()>("CONFIG REWRITE");
                Self::Cluster(cluster)
            }
        }
    }

    pub fn all(&self) -> &[Redis] {
        match self {
            Self::Single(redis) => std::slice::from_ref(redis),
            Self::Sentinels(group) => &group.servers,
            Self::Cluster(cluster) => &cluster.nodes,
        }
    }

    pub fn at(&mut self, index: usize) -> &mut Redis {
        match self {
            Self::Single(redis) => redis,
            Self::Sentinels(group) => &mut group.servers[index],
            Self::Cluster(cluster) => &mut cluster.nodes[index],
        }
    }

    /// One gateway's `[store]` settings, and its links: to the servers, and then to the sentinels.
    pub async fn connect(&self) -> (String, Vec<Link>) {
        let url = |link: &Link| format!("redis://{}", link.address);
        match self {
            Self::Single(redis) => {
                let link = Link::to(redis.port).await;
                (format!("url = '{}'", url(&link)), vec![link])
            }
            Self::Sentinels(group) => {
                let mut links = vec![Link::to(group.servers[0].port).await, Link::to(group.servers[1].port).await];
                let renamed: Vec<_> =
                    group.servers.iter().zip(&links).map(|(server, link)| (server.port, link.address.port())).collect();
                for sentinel in &group.sentinels {
                    links.push(Link::renaming(sentinel.port, renamed.clone()).await);
                }
                let urls: Vec<_> = links[2..].iter().map(url).collect();
                (format!("mode = 'sentinel', master_name = 'main', urls = {urls:?}"), links)
            }
            Self::Cluster(cluster) => {
                let urls: Vec<_> = cluster.nodes.iter().map(Redis::url).collect();
                (format!("mode = 'cluster', urls = {urls:?}"), Vec::new())
            }
        }
    }

    /// The primary that has a replica, if any has.
    pub fn primary(&self) -> usize {
        match self {
            Self::Single(_) => 0,
            Self::Sentinels(group) => group.primary(),
            Self::Cluster(cluster) => {
                let nodes: String = cluster.nodes[1].ask("CLUSTER NODES");
                let first = format!(":{}@", cluster.nodes[0].port);
                if nodes.lines().any(|line| line.contains(&first) && line.ends_with(" 0-5460")) { 0 } else { 3 }
            }
        }
    }

    pub fn partner_of(&self, index: usize) -> usize {
        self.all().len() - 1 - index
    }

    pub fn primaries(&self) -> Vec<usize> {
        let mut primaries = vec![self.primary()];
        primaries.extend(1..self.all().len() - 1);
        primaries
    }

    pub async fn until_replaced(&self, primary: usize) {
        match self {
            Self::Sentinels(group) => until_named(&group.sentinels, &group.servers[1 - primary]).await,
            _ => eventually("the failover", async || self.primary() != primary).await,
        }
    }

    pub async fn until_whole(&self) {
        match self {
            Self::Single(_) => {}
            Self::Sentinels(group) => {
                group.until_able_to_fail_over().await;
                let (primary, replica) = (&group.servers[group.primary()], &group.servers[1 - group.primary()]);
                // The sentinels would do this too, some seconds later.
                eventually("the old primary follows", async || {
                    replica.query::<()>(&["REPLICAOF", "127.0.0.1", &primary.port.to_string()]).is_ok()
                })
                .await;
                replica.until_in_sync().await;
            }
            Self::Cluster(cluster) => {
                let is_well = |node: &Redis| {
                    node.says("CLUSTER INFO", "cluster_state:ok")
                        && node.says("CLUSTER NODES", "slave")
                        && !node.says("CLUSTER NODES", "fail")
                };
                eventually("the cluster is whole", async || {
                    let replica = &cluster.nodes[self.partner_of(self.primary())];
                    cluster.nodes.iter().all(is_well) && replica.says("INFO replication", "master_link_status:up")
                })
                .await;
            }
        }
    }

    /// Whether the document lives on this primary.
    pub fn holds(&self, index: usize, key: &str) -> bool {
        self.all()[index].query::<bool>(&["EXISTS", &format!("tokenward:{key}")]).is_ok()
    }

    /// Reads from the primaries which sessions they have ever known, and which they know as logged out.
    pub fn survivors(&self, start: f64) -> Failover {
        let mut failover = Failover { start, end: clock(), ..Failover::default() };
        for primary in self.primaries().into_iter().map(|index| &self.all()[index]) {
            for key in primary.ask::<Vec<String>>("KEYS tokenward:user:*") {
                let Some(text) = primary.ask::<Option<String>>(&format!("GET {key}")) else { continue };
                let record: Value = serde_json::from_str(&text[18..]).unwrap();
                let lists = [&record["sessions"], &record["marks"]["sessions"]];
                for entry in lists.into_iter().filter_map(Value::as_array).flatten() {
                    let id = entry["id"].as_str().unwrap().to_owned();
                    failover.logged_out.extend((entry["why"] == "logout").then(|| id.clone()));
                    failover.known.insert(id);
                }
            }
        }
        failover
    }
}

pub async fn until_named(sentinels: &[Redis], primary: &Redis) {
    let status = format!("status=ok,address=127.0.0.1:{}", primary.port);
    eventually("the failover", async || sentinels.iter().all(|sentinel| sentinel.says("INFO sentinel", &status))).await;
}
