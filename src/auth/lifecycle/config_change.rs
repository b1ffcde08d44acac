//! What a change of the config does to the sessions that exist.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::via::Via;
use crate::auth::peers::Peers;
use crate::auth::state::Auth;
use crate::clock::Millis;
use crate::config::{Config, Renew, Scheme};
use crate::store::{StoreError, Write};

/// Redis may come up after the gateway.
const STORE_ATTEMPTS: u32 = 30;

/// The parts of a config that sessions depend on. It holds no secret.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct SessionTerms {
    issuers: BTreeMap<String, IssuerTerms>,
    policies: BTreeMap<String, PolicyTerms>,
    signing_names: [String; 2],
    key_ids: BTreeSet<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct IssuerTerms {
    adopt: Option<String>,
    renews: bool,
    /// Changes when the secret does.
    key_id: Option<String>,
    subject: [String; 2],
    #[serde(default)]
    client_id: Option<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct PolicyTerms {
    scheme: String,
    lifetimes: BTreeMap<String, Millis>,
}

impl SessionTerms {
    pub fn of(config: &Config, peers: &Peers) -> Self {
        let mut issuers = BTreeMap::new();
        for trust in config.trusts() {
            let signer = peers.issuer(&trust.name).and_then(|issuer| issuer.signer(None));
            let terms = IssuerTerms {
                adopt: trust.adopt.clone(),
                renews: trust.renew != Renew::Never,
                key_id: signer.map(|signer| signer.id.clone()),
                subject: [trust.subject_prefix.clone(), trust.subject_claim.clone()],
                client_id: config.issuers.get(&trust.name).and_then(|issuer| issuer.client_id.clone()),
            };
            issuers.insert(trust.name.clone(), terms);
        }
        let mut policies = BTreeMap::new();
        for (name, policy) in &config.policies {
            let mut lifetimes = BTreeMap::from([("max_lifetime".to_owned(), policy.max_lifetime.ms())]);
            if !matches!(policy.scheme, Scheme::Single | Scheme::SingleBlacklist) {
                lifetimes.insert("idle_timeout".to_owned(), policy.idle_timeout());
            }
            if policy.scheme.has_refresh_token() {
                lifetimes.insert("refresh_ttl".to_owned(), policy.refresh_ttl.ms());
            }
            policies.insert(name.clone(), PolicyTerms { scheme: format!("{:?}", policy.scheme), lifetimes });
        }
        Self {
            issuers,
            policies,
            signing_names: [config.signing.issuer.clone(), config.signing.audience.clone()],
            key_ids: peers.supplied.all().map(|signer| signer.id.clone()).collect(),
        }
    }

    /// One sentence for each way in which going from these terms to `next` ends sessions.
    pub fn endings(&self, next: &Self) -> Vec<String> {
        let mut endings = Vec::new();
        for (name, before) in &self.issuers {
            let change = match next.issuers.get(name) {
                None => "is removed",
                Some(after) if after.key_id != before.key_id => "has another secret",
                Some(after) if after.subject != before.subject => "has another subject_claim or subject_prefix",
                Some(after) if before.adopt.is_some() && after.adopt != before.adopt => "has another `adopt`",
                Some(after) if before.adopt.is_some() && before.renews && !after.renews => "no longer renews",
                Some(after) if before.client_id.is_some() && after.client_id != before.client_id => {
                    "has another `client_id`"
                }
                Some(_) => continue,
            };
            endings.push(format!("the issuer `{name}` {change}, which ends sessions that began with its tokens"));
        }
        for (name, before) in &self.policies {
            let Some(after) = next.policies.get(name).filter(|after| after.scheme == before.scheme) else {
                endings.push(format!("policies.{name} is removed or has another scheme, which ends its sessions"));
                continue;
            };
            for (setting, span) in &after.lifetimes {
                if before.lifetimes.get(setting).is_some_and(|old| span < old) {
                    endings.push(format!(
                        "policies.{name}.{setting} is shorter, which ends the sessions that are past it"
                    ));
                }
            }
        }
        if self.signing_names != next.signing_names {
            endings.push(
                "signing.issuer or signing.audience has changed, which ends the sessions whose tokens name the old one"
                    .to_owned(),
            );
        }
        for id in self.key_ids.difference(&next.key_ids) {
            endings.push(format!("the signing key `{id}` is removed, which ends the sessions whose tokens it signed"));
        }
        endings
    }
}

impl Auth {
    /// A request applies the new terms to its own session. This walk is for the users who make none: it ends the sessions
    /// of a removed issuer for good, and keeps the store from dropping a record whose deadline has moved out.
    pub fn apply_to_stored_sessions(self: &Arc<Self>, previous: &SessionTerms) {
        let terms = SessionTerms::of(&self.config, &self.peers);
        let removed: Vec<String> =
            previous.issuers.keys().filter(|name| !terms.issuers.contains_key(*name)).cloned().collect();
        let has_new_lifetimes =
            |(name, before): (&String, &PolicyTerms)| terms.policies.get(name).is_some_and(|after| after != before);
        if removed.is_empty() && !previous.policies.iter().any(has_new_lifetimes) {
            return;
        }
        let auth = self.clone();
        tokio::spawn(async move {
            let mut cursor = String::new();
            let mut failures = 0;
            while failures < STORE_ATTEMPTS {
                match auth.apply_to_page(&cursor, &removed).await {
                    Ok(Some(next)) => cursor = next,
                    Ok(None) => return tracing::info!("the stored sessions follow the new config"),
                    Err(_) => {
                        failures += 1;
                        tokio::time::sleep(Duration::from_secs(1)).await;
                    }
                }
            }
            tracing::warn!(
                "the stored sessions could not be listed; the new config is applied to each session at its next request"
            );
        });
    }

    async fn apply_to_page(&self, cursor: &str, removed_issuers: &[String]) -> Result<Option<String>, StoreError> {
        let page = self.node.store.users(cursor).await?;
        for subject in &page.names {
            // The store has logged the cause, and one damaged record must not stop the rest.
            let _ = self.change(subject, Write::Note, Via::Config, |change| change.end_issuers(removed_issuers)).await;
        }
        Ok(page.next)
    }
}
