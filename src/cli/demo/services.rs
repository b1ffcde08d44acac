//! Stand-ins for a team's own services: a login, an API with the demo's page, an auth center and a provider.

use std::net::SocketAddr;
use std::sync::Arc;

use http::request::Parts;
use http::{HeaderValue, StatusCode};
use quick_cache::sync::Cache;
use serde_json::{Value, json};

use super::provider::DemoProvider;
use crate::api::{self, Params, Reply, web};
use crate::auth::{Reason, Refusal};
use crate::cli::failure::Failure;
use crate::cli::sockets::ListenerSetting;
use crate::clock::{self, SECOND};
use crate::config::{Algorithm, Config};
use crate::listener::{BoundSocket, Handler, Listeners};
use crate::token::{Id, Signer};

const FOREIGN_TOKEN_SECONDS: i64 = 10;

#[derive(Clone)]
struct Services(Arc<State>);

struct State {
    /// The secret of `[issuers.legacy]`.
    legacy: Option<Signer>,
    provider: Option<DemoProvider>,
    opaque_tokens: Cache<String, Value>,
    /// The last text message that each user's phone would have got.
    messages: Cache<String, String>,
    /// The app's database of roles. A user who is not in it is a member.
    roles: Cache<String, String>,
    /// With no admin token in it, since anyone who reaches the demo's page can follow the link.
    console_url: String,
}

/// One on each loopback address that the config names for an upstream or the auth center.
pub fn start(config: &Config, listeners: &Listeners, console_url: String) -> Result<(), Failure> {
    let secret = config.issuers.get("legacy").and_then(|issuer| issuer.secret.as_ref());
    let legacy = secret.map(|secret| Signer::new(None, Some(Algorithm::HS256), secret.bytes())).transpose()?;
    let provider = config.issuers.get("company").map(DemoProvider::of).transpose()?.flatten();
    let services = Services(Arc::new(State {
        legacy,
        provider,
        opaque_tokens: Cache::new(1024),
        messages: Cache::new(1024),
        roles: Cache::new(1024),
        console_url,
    }));

    let upstreams = config.upstreams.values().flat_map(|upstream| &upstream.servers).map(|server| server.address());
    let center = config.auth_center.iter().flat_map(|center| &center.endpoint).map(|endpoint| endpoint.url.authority());
    let addresses = upstreams.chain(center).filter_map(|address| address.parse::<SocketAddr>().ok());
    for address in addresses.filter(|address| address.ip().is_loopback()).collect::<std::collections::BTreeSet<_>>() {
        let socket = ListenerSetting { table: "demo", address, is_tls: false }.bind()?;
        listeners.serve_handler(
            BoundSocket { address: socket.address, fd: socket.fd, has_probes: socket.has_probes, certificates: None },
            services.clone(),
        )?;
    }
    Ok(())
}

impl Handler for Services {
    async fn answer(&self, request: &Parts, body: &[u8], request_id: &str) -> Reply {
        self.0.route(request, body).unwrap_or_else(|refusal| api::refusal(&refusal, request_id))
    }
}

impl State {
    fn route(&self, request: &Parts, body: &[u8]) -> Result<Reply, Refusal> {
        let (params, path) = (Params::parse(body)?, request.uri.path());
        let header = |name: &str| request.headers.get(name).and_then(|value| value.to_str().ok());
        let ok = |body: Value| Ok(api::json(StatusCode::OK, &body));
        match path.split('/').nth(1).unwrap_or_default() {
            "login" => log_in(&params.require("user")?, None),
            "roles" => self.answer_about_roles(request, &params),
            "console" => Ok(api::redirect(&self.console_url)),
            "own-login" => {
                ok(json!({ "token": self.foreign_token(&params.require("user")?, path.ends_with("/opaque"))? }))
            }
            "provider" if let Some(provider) = &self.provider => provider.answer(request, &params),
            "introspect" => {
                let claims = self.opaque_tokens.get(&params.require("token")?);
                let is_live = |claims: &Value| claims["exp"].as_i64().is_some_and(|exp| clock::now() < exp * SECOND);
                ok(claims.filter(is_live).unwrap_or(json!({ "active": false })))
            }
            "me" => match header("x-user-id") {
                Some(user) => ok(json!({ "user": user })),
                None => Err(Reason::TokenMissing.because("the request names no user")),
            },
            "send-sms" => {
                self.messages.insert(params.require("subject")?, params.require("code")?);
                ok(json!({}))
            }
            "api" if path == "/api/messages" => {
                ok(json!({ "code": self.messages.get(header("x-user-id").unwrap_or_default()) }))
            }
            "api" => ok(json!({
                "path": path,
                "user": header("x-user-id"),
                "name": header("x-user-name"),
                "session": header("x-session-id"),
                "device_type": header("x-device-type"),
            })),
            _ => page(path).ok_or_else(|| Reason::NotFound.because("the demo has no such page")),
        }
    }

    fn answer_about_roles(&self, request: &Parts, params: &Params) -> Result<Reply, Refusal> {
        let header = |name: &str| request.headers.get(name).and_then(|value| value.to_str().ok());
        let role_of = |user: &str| self.roles.get(user).unwrap_or_else(|| "member".to_owned());
        let ok = |body: Value| Ok(api::json(StatusCode::OK, &body));
        match request.uri.path() {
            "/roles/login" => {
                let user = params.require("user")?;
                log_in(&user, Some(role_of(user.as_str())))
            }
            "/roles/change" => {
                self.roles.insert(params.require("user")?, params.require("role")?);
                ok(json!({}))
            }
            "/roles/user" => match header("x-user-id") {
                Some(user) => ok(json!({ "role": role_of(user) })),
                None => Err(Reason::TokenMissing.because("the request names no user")),
            },
            // These never read the database, so they show what the gateway knows.
            "/roles/profile" | "/roles/admin" => {
                ok(json!({ "role": header("x-user-role"), "session": header("x-session-id") }))
            }
            _ => Err(Reason::NotFound.because("the demo has no such page")),
        }
    }

    /// What a login system that knows nothing of the gateway would hand out.
    fn foreign_token(&self, user: &str, is_opaque: bool) -> Result<String, Refusal> {
        let now = clock::now() / SECOND;
        let mut claims =
            json!({ "sub": user, "name": user, "iat": now, "exp": now + FOREIGN_TOKEN_SECONDS, "jti": Id::random() });
        if let Some(signer) = self.legacy.as_ref().filter(|_| !is_opaque) {
            claims["iss"] = json!("https://login.example.com");
            return Ok(signer.sign(claims.to_string().as_bytes())?);
        }
        claims["active"] = json!(true);
        let token = Id::random().to_string();
        self.opaque_tokens.insert(token.clone(), claims);
        Ok(token)
    }
}

/// A real service would check a password first.
fn log_in(user: &str, role: Option<String>) -> Result<Reply, Refusal> {
    let mut reply = api::json(StatusCode::OK, &json!({ "welcome": user }));
    let mut claims = json!({ "name": user, "phone_number": "+15550100" });
    if let Some(role) = role {
        claims["role"] = json!(role);
    }
    let claims = claims.to_string();
    for (name, value) in [("x-auth-subject", user), ("x-auth-claims", &claims)] {
        let value = HeaderValue::from_bytes(value.as_bytes());
        reply.headers_mut().insert(name, value.map_err(|_| Reason::InvalidRequest.because("`user` is not one line"))?);
    }
    Ok(reply)
}

fn page(path: &str) -> Option<Reply> {
    match path {
        "/" => Some(web::file(web::HTML, include_str!("index.html"))),
        "/demo.js" => Some(web::file(web::SCRIPT, include_str!("demo.js"))),
        "/calls.js" => Some(web::file(web::SCRIPT, include_str!("calls.js"))),
        "/phone.js" => Some(web::file(web::SCRIPT, include_str!("phone.js"))),
        "/race.js" => Some(web::file(web::SCRIPT, include_str!("race.js"))),
        "/roles.js" => Some(web::file(web::SCRIPT, include_str!("roles.js"))),
        "/timeline.js" => Some(web::file(web::SCRIPT, include_str!("timeline.js"))),
        "/portal" => Some(web::file(web::HTML, include_str!("portal.html"))),
        "/portal.js" => Some(web::file(web::SCRIPT, include_str!("portal.js"))),
        _ => web::shared(path),
    }
}
