//! The fleet, and what is done to it. Each fault is over, and the fleet whole, before the next.

use std::sync::Arc;

use parking_lot::Mutex;

use super::device::{ADOPTED, RECHECKED, SCHEMES};
use super::history::{History, Loss, clock};
use super::servers::{Servers, until_named};
use super::setup::{Fault, Setup};
use super::{Dice, partition};
use crate::harness::*;

pub struct Fleet {
    /// Each gateway's public and admin port.
    pub ports: Vec<(u16, u16)>,
    site: Site,
    servers: Servers,
    nodes: Vec<Node>,
    /// The logs of gateways that were killed, each with the number of its node.
    old_logs: Vec<(usize, String)>,
    history: Arc<Mutex<History>>,
}

struct Node {
    gateway: Gateway,
    config: String,
    links: Vec<Link>,
}

impl Fleet {
    pub async fn start(setup: Setup, history: Arc<Mutex<History>>) -> Self {
        let (site, servers, app_knows) = (Site::new().await, Servers::start(setup).await, history.clone());
        site.app.answer("/me", move |seen| {
            let is_withdrawn = app_knows.lock().withdrawn.contains(seen.headers["x-session-id"].to_str().unwrap());
            Stub::text(if is_withdrawn { 401 } else { 200 }, "{}")
        });
        let policies = SCHEMES.map(|name| {
            // Nothing renews an expired `single-blacklist` token, so a short one would end in any outage.
            let life = if name == "single-blacklist" { "30m" } else { "3s" };
            let scheme = if [ADOPTED, RECHECKED].contains(&name) { "sliding" } else { name };
            let recheck = if name == RECHECKED { ", recheck = { url = 'http://$APP/me' }" } else { "" };
            format!("{name} = {{ scheme = '{scheme}', access_ttl = '{life}', grace = '3s', max_recoveries = 999, max_refreshes_per_minute = 999{recheck} }}\n")
        });
        let (mut nodes, mut ports, replicas) = (Vec::new(), Vec::new(), u8::from(setup == Setup::Confirmed));
        for _ in 0..3 {
            let ((store, links), public, admin) = (servers.connect().await, free_port(), free_port());
            let config = format!(
                "server.listen = '127.0.0.1:{public}'\nadmin.listen = '127.0.0.1:{admin}'\nlog.access = false\ntokens.leeway = '1s'
                store = {{ {store}, timeout = '1s', wait_for_replicas = {replicas} }}
                issuers.app = {{ secret = '$SECRET', adopt = '{ADOPTED}', session_claim = 'sid' }}
                [policies]\n{}",
                policies.concat()
            );
            let gateway = site.start(&config).await;
            if setup == Setup::Fallback {
                gateway.logs("no client tracking").await;
            }
            nodes.push(Node { gateway, config, links });
            ports.push((public, admin));
        }
        servers.until_whole().await;
        Self { ports, site, servers, nodes, old_logs: Vec::new(), history }
    }

    pub fn logs(&self) -> Vec<(usize, String)> {
        self.old_logs.iter().cloned().chain(self.nodes.iter().map(|node| node.gateway.log()).enumerate()).collect()
    }

    /// The dice pick the victim and the duration.
    pub async fn inflict(&mut self, fault: Fault, dice: &mut Dice) {
        let (primaries, start) = (self.servers.primaries(), clock());
        let (primary, any_primary) = (primaries[0], primaries[dice.below(primaries.len() as u64) as usize]);
        let (victim, replica) = (dice.below(3) as usize, self.servers.partner_of(primary));
        let node = &mut self.nodes[victim];
        self.history.lock().faults.push((start, fault));
        match fault {
            Fault::GatewayKilled => {
                node.gateway.kill();
                dice.pause(100, 800).await;
                self.old_logs.push((victim, node.gateway.log()));
                node.gateway = self.site.start(&node.config).await;
            }
            Fault::LinkCut | Fault::LinkSilent => {
                let mode = if fault == Fault::LinkCut { Mode::Cut } else { Mode::Silent };
                node.links.iter().for_each(|link| link.set(mode));
                dice.pause(1500, 4000).await;
                node.links.iter().for_each(|link| link.set(Mode::Open));
            }
            Fault::PrimaryPaused => {
                self.servers.at(any_primary).pause();
                dice.pause(300, 1400).await;
                self.servers.at(any_primary).resume();
            }
            Fault::PrimaryRestarted => self.servers.at(any_primary).restart().await,
            Fault::PrimaryFrozen => {
                self.servers.at(primary).pause();
                self.until_replaced(primary).await;
                self.servers.at(primary).resume();
            }
            Fault::PrimaryKilled | Fault::ReplicaBehindAtFailover => {
                if fault == Fault::ReplicaBehindAtFailover {
                    self.servers.at(replica).pause();
                    self.servers.at(primary).ask::<u32>("CLIENT KILL TYPE replica");
                    dice.pause(300, 700).await;
                }
                self.servers.at(primary).kill();
                self.servers.at(replica).resume();
                self.until_replaced(primary).await;
                self.servers.at(primary).restart().await;
            }
            Fault::ReplicaMissing => {
                self.servers.at(replica).kill();
                dice.pause(2000, 4000).await;
                self.servers.at(replica).restart().await;
            }
            Fault::PrimaryInMinority => self.leave_in_minority(primary, None, dice).await,
            Fault::GatewayInMinority => self.leave_in_minority(primary, Some(victim), dice).await,
            Fault::DataLost => self.lose_data(any_primary).await,
        }
        self.servers.until_whole().await;
        self.until_ready().await;
        if self.servers.primary() != primary {
            // Replication lags a little even when nothing is done to it.
            let failover = self.servers.survivors(start - 200.0);
            self.history.lock().failovers.push(failover);
        }
    }

    async fn leave_in_minority(&self, primary: usize, stranded: Option<usize>, dice: &mut Dice) {
        let Servers::Sentinels(group) = &self.servers else {
            // The cluster bus has no logins to withhold, so the majority is frozen.
            let (all, alone) = (self.servers.all(), &self.servers.all()[primary]);
            let majority = || all.iter().filter(|server| server.port != alone.port);
            majority().for_each(Redis::pause);
            eventually("the primary gives up", async || alone.says("CLUSTER INFO", "cluster_state:fail")).await;
            dice.pause(1200, 2000).await;
            return majority().for_each(Redis::resume);
        };
        let set_links_to_majority = |mode| {
            for node in stranded.iter().map(|index| &self.nodes[*index]) {
                [1 - primary, 3, 4].into_iter().for_each(|link| node.links[link].set(mode));
            }
        };
        set_links_to_majority(Mode::Cut);
        partition::split(group, primary);
        until_named(&group.sentinels[1..], &group.servers[1 - primary]).await;
        // Longer than the bound, so that trust in the old primary would show.
        dice.pause(2000, 3000).await;
        assert_eq!(group.primary(), primary, "the partition leaks");
        set_links_to_majority(Mode::Open);
        partition::heal(group, primary).await;
    }

    async fn lose_data(&self, primary: usize) {
        let lost_at = async |node: &Node| node.gateway.metric("store_lost_timestamp_seconds", &[]).await;
        let users = self.history.lock().users();
        let users = users.into_iter().filter(|user| self.servers.holds(primary, &format!("user:{{{user}}}"))).collect();
        let took_keys = self.servers.holds(primary, "keys");
        let (start, second) = (clock(), now() as f64);
        self.servers.all()[primary].ask::<()>("FLUSHALL");
        let end = clock();
        for node in &self.nodes {
            eventually("the gateway notices the loss", async || lost_at(node).await >= second).await;
        }
        self.history.lock().losses.push(Loss { start, end, noticed: clock(), users, took_keys });
    }

    async fn until_replaced(&self, primary: usize) {
        self.servers.until_replaced(primary).await;
        self.until_ready().await;
    }

    async fn until_ready(&self) {
        for node in &self.nodes {
            node.gateway.until_ready().await;
        }
    }
}
