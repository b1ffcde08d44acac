//! A strict OpenID provider whose every answer a test can bend. A refresh token works once.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use parking_lot::{Mutex, MutexGuard};
use serde_json::{Value, json};

use super::service::Seen;
use super::{Jar, Reply, Service, SigningKey, Stub, now, query_of};

pub struct OpenId {
    pub service: Service,
    state: Arc<Mutex<ProviderState>>,
}

pub struct ProviderState {
    /// Laid over the usual claims of each ID token.
    pub claims: Value,
    /// `None` is answered with 404.
    pub userinfo: Option<Stub>,
    /// Laid over each reply of the token endpoint. `null` removes a field.
    pub reply: Value,
    /// What the token endpoint answers instead.
    pub failure: Option<Stub>,
    /// Refreshes take effect, and their answers wait for `Service::release`.
    pub holds_answers: bool,
    pub key: SigningKey,
    pub codes_seen: usize,
    pub refreshes: usize,
    issuer: String,
    /// The authorization request behind each unused code and refresh token.
    grants: HashMap<String, BTreeMap<String, String>>,
    serial: usize,
}

impl OpenId {
    pub async fn start() -> Self {
        Self::start_with(json!({})).await
    }

    /// `more` is laid over the discovery document.
    pub async fn start_with(more: Value) -> Self {
        let service = Service::start().await;
        let issuer = format!("http://{}", service.address);
        let key = SigningKey::new("provider");
        service.stub("/keys", Stub::json(json!({ "keys": [key.jwk()] })));
        let url = |path| format!("{issuer}{path}");
        let document = json!({
            "issuer": issuer, "jwks_uri": url("/keys"), "authorization_endpoint": url("/authorize?tenant=1"),
            "token_endpoint": url("/token"), "userinfo_endpoint": url("/userinfo"), "revocation_endpoint": url("/revoke"),
            "end_session_endpoint": url("/end"), "authorization_response_iss_parameter_supported": true,
        });
        service.stub("/.well-known/openid-configuration", Stub::json(overlaid(document, &more)));
        let state = Arc::new(Mutex::new(ProviderState {
            claims: json!({}),
            userinfo: None,
            reply: json!({}),
            failure: None,
            holds_answers: false,
            key,
            codes_seen: 0,
            refreshes: 0,
            issuer,
            grants: HashMap::new(),
            serial: 0,
        }));
        let (for_tokens, for_userinfo) = (state.clone(), state.clone());
        service.answer("/token", move |seen| for_tokens.lock().trade(seen));
        service.answer("/userinfo", move |_| for_userinfo.lock().userinfo.clone().unwrap_or(Stub::text(404, "")));
        Self { service, state }
    }

    pub fn state(&self) -> MutexGuard<'_, ProviderState> {
        self.state.lock()
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.service.address)
    }

    /// The table `issuers.NAME`.
    pub fn as_issuer(&self, name: &str) -> String {
        let url = self.url("/.well-known/openid-configuration");
        format!(
            "issuers.{name} = {{ discovery_url = '{url}', client_id = 'gateway', client_secret = 'a+b:c%d', timeout = '20s' }}"
        )
    }

    /// The user signs in. Gives the URL that the browser is sent back to.
    #[track_caller]
    pub fn approve(&self, redirect: &Reply) -> String {
        let location = redirect.location();
        assert!(location.starts_with(&self.url("/authorize?tenant=1&")), "{location}");
        let (request, mut state) = (query_of(&location), self.state());
        assert_eq!([&request["response_type"], &request["code_challenge_method"]], ["code", "S256"]);
        let code = state.grant("code", request.clone());
        let answer = [("code", &code), ("state", &request["state"]), ("iss", &state.issuer)];
        url::Url::parse_with_params(&request["redirect_uri"], answer).unwrap().into()
    }

    /// Opens `url`, signs in, and gives the callback's answer.
    pub async fn sign_in(&self, jar: &Jar, url: &str) -> Reply {
        let callback = self.approve(&jar.open(url).await);
        jar.open(&callback).await
    }

    /// A browser that has signed in.
    pub async fn browser_at(&self, url: &str) -> Jar {
        let jar = Jar::default();
        assert_eq!(self.sign_in(&jar, url).await.location(), url);
        jar
    }

    pub fn logout_token(&self, more: Value) -> String {
        let state = self.state();
        let claims = json!({ "iss": state.issuer, "aud": "gateway", "events": { "http://schemas.openid.net/event/backchannel-logout": {} } });
        state.key.token("ann", overlaid(claims, &more))
    }
}

impl ProviderState {
    /// As when the provider disables the user.
    pub fn forget_grants(&mut self) {
        self.grants.clear();
    }

    fn grant(&mut self, kind: &str, request: BTreeMap<String, String>) -> String {
        self.serial += 1;
        let handle = format!("provider-{kind}-{}", self.serial);
        self.grants.insert(handle.clone(), request);
        handle
    }

    fn trade(&mut self, seen: &Seen) -> Stub {
        let refusal = |status, error: &str| Stub::text(status, json!({ "error": error }));
        let basic = format!("Basic {}", STANDARD.encode("gateway:a%2Bb%3Ac%25d"));
        let has_basic = seen.headers.get("authorization").is_some_and(|value| *value == basic);
        if !has_basic && seen.form("client_secret").as_deref() != Some("a+b:c%d") {
            return refusal(401, "invalid_client");
        }
        if let Some(failure) = &self.failure {
            return failure.clone();
        }
        let code = seen.form("code");
        *(if code.is_some() { &mut self.codes_seen } else { &mut self.refreshes }) += 1;
        let Some(request) = self.grants.remove(&code.clone().or(seen.form("refresh_token")).unwrap()) else {
            return refusal(400, "invalid_grant");
        };
        let digest = |text: String| aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, text.as_bytes());
        let is_proven = seen.form("redirect_uri").as_ref() == request.get("redirect_uri")
            && seen.form("code_verifier").map(|verifier| URL_SAFE_NO_PAD.encode(digest(verifier))).as_ref()
                == request.get("code_challenge");
        if code.is_some() && !is_proven {
            return refusal(400, "invalid_grant");
        }
        let claims = json!({
            "iss": self.issuer, "aud": "gateway", "nonce": request["nonce"], "acr": request.get("acr_values"),
            "auth_time": request.get("max_age").map(|_| now()),
        });
        let reply = json!({
            "token_type": "Bearer", "expires_in": 3600, "id_token": self.key.token("ann", overlaid(claims, &self.claims)),
            "refresh_token": self.grant("refresh", request), "access_token": format!("provider-access-{}", self.serial),
        });
        Stub { held: self.holds_answers && code.is_none(), ..Stub::json(overlaid(reply, &self.reply)) }
    }
}

fn overlaid(mut base: Value, more: &Value) -> Value {
    base.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    base
}
