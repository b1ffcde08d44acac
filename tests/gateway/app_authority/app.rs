//! A stand-in app that issues the tokens which a test gives it, behind a gateway that observes it.

use serde_json::{Value, json};

use crate::harness::*;

pub const OBSERVING: &str = "
tokens.leeway = '0s'
issuers.app = { secret = '$SECRET', adopt = 'default', renew = 'never', logins = 'observed' }
routes = [
    { path = '/', upstream = 'app' },
    { path = '/admin', upstream = 'app', claims = { role = 'admin' } },
    { path = '/public', upstream = 'app', auth = 'none' },
    { path = '/login', upstream = 'app', auth = 'none', observe = 'login' },
    { path = '/refresh', upstream = 'app', auth = 'none', observe = 'refresh' },
    { path = '/logout', upstream = 'app', auth = 'none', observe = 'logout' },
    { path = '/password', exact = true, upstream = 'app', observe = 'logout-others' },
]";

pub struct App {
    pub site: Site,
    pub gateway: Gateway,
}

#[derive(Clone)]
pub struct Login {
    pub access: String,
    pub refresh: String,
}

impl Login {
    pub fn of(user: &str, claims: Value) -> Self {
        Self { access: foreign(user, claims), refresh: random_token() }
    }

    pub fn reply(&self) -> Stub {
        Stub::json(json!({ "access_token": self.access, "refresh_token": self.refresh }))
    }
}

impl App {
    /// `config` is laid over `OBSERVING`.
    pub async fn start(config: &str) -> Self {
        let site = Site::new().await;
        let gateway = site.start(&merge(&[OBSERVING, config])).await;
        Self { site, gateway }
    }

    pub async fn log_in(&self, user: &str, claims: Value) -> Login {
        self.log_in_on("web", user, claims).await
    }

    pub async fn log_in_on(&self, device_type: &str, user: &str, claims: Value) -> Login {
        let login = Login::of(user, claims);
        self.site.app.stub("/login", login.reply());
        self.gateway.post("/login").header("x-device-type", device_type).await.ok();
        login
    }

    /// The app will answer with `next`.
    pub fn refresh(&self, token: &str, next: &Login) -> Call {
        self.site.app.stub("/refresh", next.reply());
        self.gateway.post("/refresh").json(json!({ "refresh_token": token }))
    }

    pub async fn logged_out(&self, user: &str) -> Login {
        let login = self.log_in(user, json!({})).await;
        self.gateway.post("/logout").bearer(&login.access).await.ok();
        login
    }
}

pub async fn until_expired(token: &str) {
    until_second(claims_of(token)["exp"].as_i64().unwrap()).await;
}
