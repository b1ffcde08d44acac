//! One trip of a browser to the provider. All that the gateway must remember of it is sealed in `state`, so starting
//! one stores nothing.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};
use url::Url;

use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::{self, MINUTE, Millis, SECOND};
use crate::config::StepUpRule;
use crate::issuer::{Outage, Provider};
use crate::token::{Id, base64url, random, sha256};

/// Long enough to find a password or a phone. After that the browser is sent round once more.
pub const FLOW_LIFE: Millis = 30 * MINUTE;

const STATE_PURPOSE: &str = "sign-in state";

/// What a browser is sent to sign in for.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Errand {
    pub issuer: String,
    /// The origin at which it comes back.
    pub origin: String,
    /// The URL that it goes on to.
    pub target: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub step_up: Option<StepUpDemand>,
    /// How often it has just been sent round without success.
    pub attempts: u8,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub asks_consent: bool,
    /// The provider is to show its login form even to a user whom it knows.
    #[serde(skip)]
    pub asks_login: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct StepUpDemand {
    pub acr: Vec<String>,
    pub max_age: Millis,
}

#[derive(Serialize, Deserialize)]
pub struct Flow {
    pub errand: Errand,
    /// The value of the cookie that ties the flow to its browser.
    pub browser: Id,
    pub began_at: Millis,
    pub(super) nonce: Id,
    pub(super) verifier: String,
}

impl From<&StepUpRule> for StepUpDemand {
    fn from(rule: &StepUpRule) -> Self {
        Self { acr: rule.acr.to_vec(), max_age: rule.max_age.ms() }
    }
}

impl Auth {
    /// The URL at the provider to send the browser to (OpenID Connect Core section 3.1.2.1, RFC 7636).
    pub async fn begin_sign_in(&self, mut errand: Errand, browser: Id) -> Result<Url, Refusal> {
        let provider = self.provider(&errand.issuer)?;
        let endpoints =
            provider.keys.sign_in_endpoints().await.map_err(|cause| provider_down(provider, "discovery", &cause))?;
        errand.asks_consent |= provider.needs_consent.load(Ordering::Relaxed);
        let verifier = base64url(random::<32>());
        let flow = Flow { errand, browser, began_at: clock::now(), nonce: Id::random(), verifier };

        let mut params: BTreeMap<&str, String> =
            provider.client.params.iter().map(|(name, value)| (name.as_str(), value.clone())).collect();
        params.extend([
            ("response_type", "code".to_owned()),
            ("client_id", provider.client.id.clone()),
            ("redirect_uri", self.redirect_uri(&flow.errand)),
            ("scope", provider.client.scopes.join(" ")),
            ("state", self.seal(STATE_PURPOSE, &flow)?),
            ("nonce", flow.nonce.to_string()),
            ("code_challenge", base64url(sha256(flow.verifier.as_bytes()))),
            ("code_challenge_method", "S256".to_owned()),
        ]);
        if let Some(demand) = &flow.errand.step_up {
            params.insert("max_age", (demand.max_age / SECOND).to_string());
            params.extend((!demand.acr.is_empty()).then(|| ("acr_values", demand.acr.join(" "))));
        }
        if flow.errand.asks_login {
            params.entry("prompt").or_insert_with(|| "login".to_owned());
        }
        if flow.errand.asks_consent {
            params.entry("prompt").or_insert_with(|| "consent".to_owned());
        }
        let mut url = endpoints.authorization.clone();
        url.query_pairs_mut().extend_pairs(params);
        Ok(url)
    }

    /// `Ok(None)` for a `state` that the gateway did not make.
    pub async fn flow_of(&self, state: &str) -> Result<Option<Flow>, Refusal> {
        self.unseal(STATE_PURPOSE, state).await
    }

    pub(super) fn provider(&self, issuer: &str) -> Result<&Arc<Provider>, Refusal> {
        self.peers
            .provider(issuer)
            .ok_or_else(|| Reason::SignInFailed.because("there is no such provider to sign in at"))
    }

    pub(super) fn redirect_uri(&self, errand: &Errand) -> String {
        format!("{}{}/callback", errand.origin, self.config.server.auth_prefix)
    }
}

pub(super) fn provider_down(provider: &Provider, call: &str, cause: &Outage) -> Refusal {
    provider.log_outage(call, cause);
    Reason::ProviderUnavailable
        .because("the provider did not return a usable response; the gateway's log has the cause")
}
