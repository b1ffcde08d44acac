//! A stand-in for an OpenID provider. It asks for no password, and keeps everything in memory.

use std::sync::atomic::{AtomicBool, Ordering};

use http::request::Parts;
use http::{Method, StatusCode};
use quick_cache::sync::Cache;
use serde_json::{Value, json};
use url::Url;

use crate::api::{self, Params, Reply, web};
use crate::auth::{Reason, Refusal};
use crate::clock::{self, SECOND};
use crate::config::{Algorithm, Issuer};
use crate::token::{Id, KeyError, Signer, base64url, generate_key, sha256};

const TOKEN_SECONDS: i64 = 60;

pub struct DemoProvider {
    issuer: String,
    client_id: String,
    signer: Signer,
    /// What each unused code and refresh token stands for.
    grants: Cache<String, Grant>,
    is_user_disabled: AtomicBool,
}

#[derive(Clone)]
struct Grant {
    claims: Value,
    /// Only a code has one.
    challenge: Option<String>,
}

impl DemoProvider {
    /// `Ok(None)` for an issuer that browsers do not sign in at.
    pub fn of(issuer: &Issuer) -> Result<Option<Self>, KeyError> {
        let (Some(client_id), Some(url)) = (&issuer.client_id, &issuer.discovery_url) else { return Ok(None) };
        Ok(Some(Self {
            issuer: format!("{}/provider", url.origin().ascii_serialization()),
            client_id: client_id.clone(),
            signer: Signer::new(None, Some(Algorithm::ES256), &generate_key(Algorithm::ES256)?)?,
            grants: Cache::new(1024),
            is_user_disabled: AtomicBool::new(false),
        }))
    }

    pub fn answer(&self, request: &Parts, form: &Params) -> Result<Reply, Refusal> {
        let ok = |body: Value| Ok(api::json(StatusCode::OK, &body));
        match request.uri.path().trim_start_matches("/provider") {
            "/.well-known/openid-configuration" => ok(json!({
                "issuer": self.issuer,
                "authorization_endpoint": format!("{}/authorize", self.issuer),
                "token_endpoint": format!("{}/token", self.issuer),
                "jwks_uri": format!("{}/keys", self.issuer),
            })),
            "/keys" => ok(json!({ "keys": [self.signer.key.public.as_ref().map(|key| key.to_jwk())] })),
            "/authorize" if request.method == Method::POST => {
                self.authorize(&Params::parse(request.uri.query().unwrap_or_default().as_bytes())?, form)
            }
            "/authorize" => Ok(sign_in_page()),
            "/token" => self.trade(form),
            "/disable" => {
                self.is_user_disabled.store(true, Ordering::Relaxed);
                ok(json!({}))
            }
            _ => Err(Reason::NotFound.because("the demo's provider has no such page")),
        }
    }

    fn authorize(&self, query: &Params, form: &Params) -> Result<Reply, Refusal> {
        let back = Url::parse(&query.require("redirect_uri")?).ok();
        let mut back = back
            .filter(|url| matches!(url.host_str(), Some("127.0.0.1" | "localhost")))
            .ok_or_else(|| Reason::InvalidRequest.because("`redirect_uri` is not on this machine"))?;
        back.query_pairs_mut().append_pair("state", &query.require("state")?);
        match form.get("user")? {
            Some(user) => {
                let email = format!("{user}@example.com");
                let claims = json!({ "sub": user, "name": user, "email": email, "email_verified": true, "nonce": query.require("nonce")? });
                let code = self.remember(Grant { claims, challenge: Some(query.require("code_challenge")?) });
                self.is_user_disabled.store(false, Ordering::Relaxed);
                back.query_pairs_mut().append_pair("code", &code)
            }
            None => back
                .query_pairs_mut()
                .extend_pairs([("error", "access_denied"), ("error_description", "The user cancelled")]),
        };
        Ok(api::redirect(back.as_str()))
    }

    fn trade(&self, form: &Params) -> Result<Reply, Refusal> {
        let presented = form.get("code")?.or(form.get("refresh_token")?).unwrap_or_default();
        let proven = form.get("code_verifier")?.map(|verifier| base64url(sha256(verifier.as_bytes())));
        let grant = self.grants.remove(&presented).map(|(_, grant)| grant);
        let is_good = |grant: &Grant| grant.challenge == proven && !self.is_user_disabled.load(Ordering::Relaxed);
        let Some(Grant { mut claims, .. }) = grant.filter(is_good) else {
            return Ok(api::json(StatusCode::BAD_REQUEST, &json!({ "error": "invalid_grant" })));
        };
        let now = clock::now() / SECOND;
        claims["iss"] = json!(self.issuer);
        claims["aud"] = json!(self.client_id);
        claims["iat"] = json!(now);
        claims["exp"] = json!(now + TOKEN_SECONDS);
        let tokens = json!({
            "token_type": "Bearer",
            "access_token": Id::random(),
            "expires_in": TOKEN_SECONDS,
            "id_token": self.signer.sign(claims.to_string().as_bytes())?,
            "refresh_token": self.remember(Grant { claims, challenge: None }),
        });
        Ok(api::json(StatusCode::OK, &tokens))
    }

    fn remember(&self, grant: Grant) -> String {
        let handle = Id::random().to_string();
        self.grants.insert(handle.clone(), grant);
        handle
    }
}

/// The usual policy allows no forms.
fn sign_in_page() -> Reply {
    let mut page = web::file(web::HTML, include_str!("provider.html"));
    let policy = http::HeaderValue::from_static("default-src 'self'; script-src 'none'; frame-ancestors 'none'");
    page.headers_mut().insert(http::header::CONTENT_SECURITY_POLICY, policy);
    page
}
