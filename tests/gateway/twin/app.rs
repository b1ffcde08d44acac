//! The generated app: it signs and verifies its own tokens, and knows nothing of the gateway.

use std::collections::{BTreeMap, HashMap, HashSet};

use jsonwebtoken::{DecodingKey, Validation};
use serde_json::{Value, json};

use super::design::{AccessPlace, Design, PLACEHOLDER, RefreshPlace, SecondFactor, TTL, Versions};
use crate::harness::*;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Request {
    pub path: String,
    /// By their names in lower case.
    pub headers: BTreeMap<String, String>,
    /// A request with a body is a POST.
    pub body: Option<Value>,
}

#[derive(Clone, Debug, Default)]
pub struct Response {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: Value,
}

#[derive(Clone)]
pub struct App {
    design: Design,
    /// In seconds.
    pub now: i64,
    /// Shows what the app would say if a token had not expired.
    pub ignores_expiry: bool,
    pub has_lost_its_database: bool,
    /// This user's password is reset just after the next yes of `/me`.
    pub resets_after_me: Option<String>,
    /// The last token that `/data` was given, which a service could send on.
    pub last_token: String,
    users: HashMap<String, User>,
    /// The user of each refresh token that works.
    refresh_tokens: HashMap<String, String>,
    blacklist: HashSet<String>,
}

#[derive(Clone, Default)]
struct User {
    is_demoted: bool,
    version: i64,
    password_changed_at: i64,
}

impl Request {
    fn cookie(&self, name: &str) -> Option<&str> {
        self.headers.get("cookie")?.split("; ").find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
    }

    fn field(&self, name: &str) -> Option<&str> {
        self.body.as_ref()?[name].as_str()
    }

    fn access_token(&self) -> &str {
        let in_header = || self.headers.get("authorization")?.strip_prefix("Bearer ");
        self.cookie("jwt").or_else(in_header).unwrap_or_default()
    }
}

impl Response {
    pub fn is_success(&self) -> bool {
        self.status == 200 && self.body.get("code").is_none_or(|code| code == 200)
    }
}

impl App {
    pub fn new(design: Design, now: i64) -> Self {
        Self {
            design,
            now,
            ignores_expiry: false,
            has_lost_its_database: false,
            resets_after_me: None,
            last_token: String::new(),
            users: HashMap::new(),
            refresh_tokens: HashMap::new(),
            blacklist: HashSet::new(),
        }
    }

    pub fn answer(&mut self, request: &Request) -> Response {
        let mut response =
            self.route(request).unwrap_or_else(|status| Response { status, body: json!({}), ..Response::default() });
        if self.design.has_code {
            response.body["code"] = json!(std::mem::replace(&mut response.status, 200));
        }
        response
    }

    pub fn demote(&mut self, user: &str) {
        self.user(user).is_demoted = true;
    }

    pub fn reset_password(&mut self, name: &str) {
        let now = self.now;
        let user = self.user(name);
        (user.version, user.password_changed_at) = (user.version + 1, now);
        self.drop_refresh_tokens(name);
    }

    /// An app that goes by `iat` cannot tell a token of the same second from a later one.
    pub fn reset_password_as_second_ends(&mut self, name: &str) {
        self.reset_password(name);
        self.user(name).password_changed_at += 1;
    }

    pub fn drop_refresh_tokens(&mut self, user: &str) {
        self.refresh_tokens.retain(|_, owner| owner != user);
    }

    /// For support staff, from a page that the gateway does not observe.
    pub fn impersonate(&mut self, user: &str) -> Response {
        let actor = self.design.impersonation_has_act.then(|| json!({ "sub": "support" }));
        let token = self.sign(user, json!({ "act": actor, "exp": self.now + TTL / 2 }));
        self.hand_out(user, &token)
    }

    /// Skips the second factor.
    pub fn log_in(&mut self, user: &str, is_fresh: bool) -> Response {
        let token = self.sign(user, json!({ "fresh": is_fresh }));
        let mut response = self.hand_out(user, &token);
        let Some(place) = self.design.refresh_in else { return response };
        let refresh = match self.design.refresh_is_jwt {
            true => {
                let claims = json!({ "iat": self.now, "exp": self.now + 30 * 86_400, "jti": random_token() });
                sign_hmac("HS256", aws_lc_rs::hmac::HMAC_SHA256, b"a second secret", &claims)
            }
            false => random_token(),
        };
        self.refresh_tokens.insert(refresh.clone(), user.to_owned());
        if place == RefreshPlace::Cookie {
            response.headers.push(("set-cookie".to_owned(), format!("jwt-refresh={refresh}; HttpOnly")));
            response.body["refresh_token"] = json!(self.design.has_placeholder.then_some(PLACEHOLDER));
        } else {
            response.body["refresh_token"] = json!(refresh);
        }
        response
    }

    fn route(&mut self, request: &Request) -> Result<Response, u16> {
        let mut segments = request.path[1..].split('/');
        let endpoint = segments.next().unwrap_or_default();
        match endpoint {
            "login" => return self.password_or_token_login(request),
            "refresh" => return self.refresh(request),
            "logout" => return self.log_out(request, segments.next()),
            "me" if self.has_lost_its_database => return Err(500),
            _ => {}
        }
        let claims = self.verify(request.access_token());
        let is_pending = claims.as_ref().is_some_and(|claims| claims["mfa"] == "pending");
        let claims = match claims {
            Some(claims) if is_pending == (endpoint == "code") || endpoint == "me" => claims,
            _ if endpoint == "public" => return Ok(ok(json!({}))),
            _ => return Err(401),
        };
        let user = claims["sub"].as_str().unwrap();
        match endpoint {
            "code" => Ok(self.log_in(user, true)),
            "me" => Ok(self.describe(user)),
            "admin" if claims["role"] != "admin" => Err(403),
            "settings" if claims["fresh"] != true => Err(403),
            "password" => {
                self.reset_password(user);
                Ok(if self.design.password_gives_token {
                    self.log_in(user, false)
                } else {
                    ok(json!({ "user": user }))
                })
            }
            // An implicit refresh, as in Flask-JWT-Extended.
            "page" => {
                let token = self.sign(user, json!({}));
                let mut response = Response { body: json!({ "user": user }), ..self.hand_out(user, &token) };
                if self.design.access_in != AccessPlace::Cookie {
                    response.headers.push(("authorization".to_owned(), format!("Bearer {token}")));
                }
                Ok(response)
            }
            _ => {
                self.last_token = request.access_token().to_owned();
                Ok(ok(json!({ "user": user })))
            }
        }
    }

    fn password_or_token_login(&mut self, request: &Request) -> Result<Response, u16> {
        let Some(user) = request.field("user") else {
            let token = request.field("accessToken").unwrap_or(request.access_token());
            let claims = self.verify(token).filter(|claims| claims["mfa"].is_null()).ok_or(401u16)?;
            return Ok(self.log_in(claims["sub"].as_str().unwrap(), false));
        };
        let Some(kind) = self.design.second_factor else { return Ok(self.log_in(user, true)) };
        let role = (kind == SecondFactor::PendingRole).then_some("pending");
        let token = self.sign(user, json!({ "mfa": "pending", "role": role, "exp": self.now + TTL / 2 }));
        Ok(self.hand_out(user, &token))
    }

    fn refresh(&mut self, request: &Request) -> Result<Response, u16> {
        let sent = self.refresh_token_in(request).ok_or(400u16)?;
        let user = self.refresh_tokens.get(sent).cloned().ok_or(401u16)?;
        if self.design.rotates {
            self.refresh_tokens.remove(sent);
            return Ok(self.log_in(&user, false));
        }
        let token = self.sign(&user, json!({}));
        Ok(self.hand_out(&user, &token))
    }

    fn log_out(&mut self, request: &Request, in_path: Option<&str>) -> Result<Response, u16> {
        if let Some(token) = in_path.or(self.refresh_token_in(request)) {
            self.refresh_tokens.remove(token);
        }
        let token = request.headers.get("x-jwt").map_or(request.access_token(), String::as_str);
        if let Some(claims) = self.verify(token).filter(|_| self.design.blacklists) {
            self.blacklist.insert(claims["jti"].to_string());
        }
        Ok(ok(json!({})))
    }

    fn describe(&mut self, name: &str) -> Response {
        let user = self.user(name).clone();
        if self.resets_after_me.take_if(|waiting| waiting == name).is_some() {
            self.reset_password_as_second_ends(name);
        }
        ok(json!({ "user": name, "role": user.role(), "password_changed_at": user.password_changed_at }))
    }

    fn refresh_token_in<'a>(&self, request: &'a Request) -> Option<&'a str> {
        match self.design.refresh_in? {
            RefreshPlace::Body => request.field("refresh_token"),
            RefreshPlace::Cookie => request.cookie("jwt-refresh"),
            RefreshPlace::Header => request.headers.get("x-renewal").map(String::as_str),
        }
    }

    fn hand_out(&self, user: &str, token: &str) -> Response {
        let mut response = ok(json!({ "user": user }));
        if self.design.access_in != AccessPlace::Cookie {
            response.body["access_token"] = json!(token);
        }
        if self.design.access_in != AccessPlace::Header {
            response.headers.push(("set-cookie".to_owned(), format!("jwt={token}; Path=/; HttpOnly")));
        }
        response
    }

    /// `more` is laid over the usual claims, and `null` removes one.
    fn sign(&mut self, name: &str, more: Value) -> String {
        let (now, has_version) = (self.now, self.design.versions == Versions::Claim);
        let user = self.user(name);
        let mut claims =
            json!({ "iat": now, "exp": now + TTL, "role": user.role(), "ver": has_version.then_some(user.version) });
        claims.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        foreign(name, claims)
    }

    fn verify(&mut self, token: &str) -> Option<Value> {
        let rules = Validation { validate_exp: false, ..Validation::default() };
        let claims: Value =
            jsonwebtoken::decode(token, &DecodingKey::from_secret(SECRET.as_bytes()).unwrap(), &rules).ok()?.claims;
        let user = self.user(claims["sub"].as_str()?).clone();
        let is_current = match self.design.versions {
            Versions::None => true,
            Versions::Claim => claims["ver"] == user.version,
            Versions::IssuedAt => claims["iat"].as_i64()? >= user.password_changed_at,
        };
        let is_in_time = self.ignores_expiry || self.now < claims["exp"].as_i64()?;
        (is_current && is_in_time && !self.blacklist.contains(&claims["jti"].to_string())).then_some(claims)
    }

    fn user(&mut self, name: &str) -> &mut User {
        self.users.entry(name.to_owned()).or_default()
    }
}

impl User {
    fn role(&self) -> &'static str {
        if self.is_demoted { "user" } else { "admin" }
    }
}

fn ok(body: Value) -> Response {
    Response { status: 200, headers: Vec::new(), body }
}
