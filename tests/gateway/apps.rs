//! The manual's recipes in front of real apps. Scripts in `tests/peers/apps` play the users, and judge what they see.

use std::net::TcpStream;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::*;

/// The life of the apps' tokens and of the gateway's.
/// With half of this as the renewal window, a token has the same second to reach the app as in production.
const TTL_SECONDS: &str = "4";

struct App {
    name: &'static str,
    address: String,
    _program: Program,
}

impl App {
    async fn start(name: &'static str, mut command: Command) -> Self {
        let port = free_port();
        command.env("PORT", port.to_string()).env("TOKEN_SECONDS", TTL_SECONDS).env("JWT_SECRET", SECRET);
        let (mut program, address) = (Program::start(command), format!("127.0.0.1:{port}"));
        eventually("the app listens", async || {
            assert!(program.is_running(), "{}", program.log());
            TcpStream::connect(&address).is_ok()
        })
        .await;
        Self { name, address, _program: program }
    }

    async fn django() -> Self {
        Self::start("django", python("apps/django_app.py", &[])).await
    }

    async fn fastapi() -> Self {
        Self::start("fastapi", python("apps/fastapi_app.py", &[])).await
    }

    async fn express() -> Self {
        let mut command = node("apps/express_app.js", &[]);
        command.env("REFRESH_SECRET", "a-second-secret-that-the-gateway-is-not-told");
        Self::start("express", command).await
    }

    /// Gives what each story observed. The script fails if any of it is wrong.
    async fn stories(&self, script: &str, more: &[&str]) -> Value {
        let origin = format!("http://{}", self.address);
        let mut script = python(&format!("apps/{script}.py"), &[self.name, &origin, "--ttl", TTL_SECONDS]);
        script.args(more);
        run(script).await.ok().json()["stories"].clone()
    }

    /// The baseline, which shows that the stories and the app's list of refusals can tell the difference.
    async fn play_directly(&self) -> Value {
        let seen = self.stories("stories", &[]).await;
        assert!(seen["three_lifetimes"]["tokens that the app refused"].as_u64().unwrap() > 0, "{seen:#}");
        assert_eq!(seen["second_phone"]["the first phone's refresh"], "ok");
        seen
    }

    /// Only addresses and lifetimes differ from `config`. Tokens this short need a higher limit on renewals too.
    async fn stories_behind(&self, script: &str, config: &str) -> Value {
        let written = config.parse::<toml::Table>().unwrap()["upstreams"]["app"]["servers"][0].clone();
        let lifetimes = format!(
            "tokens.leeway = '0s'
            policies.default = {{ access_ttl = '{TTL_SECONDS}s', renew_ratio = 0.5, max_refreshes_per_minute = 100 }}"
        );
        let site = Site::new().await;
        site.configure(&merge(&[&config.replace(written.as_str().unwrap(), &self.address), &lifetimes]));
        let mut serve = tokenward(site.folder(), &["serve"]);
        serve.env("JWT_SECRET", SECRET);
        let gateway = Gateway::listening(Program::start(serve)).await;
        gateway.until_ready().await;
        self.stories(script, &["--gateway", &gateway.url("")]).await
    }

    async fn play_renewed(&self, config: &str) {
        let seen = self.stories_behind("stories", config).await;
        assert_eq!(seen["three_lifetimes"]["tokens that the app refused"], json!([]));
        assert_eq!(seen["second_phone"]["the first phone's refresh"], "gateway session_replaced");
    }

    /// Gives what the app alone does.
    async fn play_refreshing(&self, config: &str) -> Value {
        let direct = self.stories("refreshing_stories", &[]).await;
        let seen = self.stories_behind("refreshing_stories", config).await;
        assert_eq!(seen["logout"]["every token it held"], json!(["gateway session_revoked"]));
        assert_eq!(seen["three_lifetimes"]["with an expired token"], "gateway token_expired");
        direct
    }
}

fn recipe(title: &str) -> String {
    config_in("docs/login-systems.md", &format!("### {title}"))
}

fn renewing_config(app: &App) -> String {
    std::fs::read_to_string(repository().join(format!("tests/fixtures/renewing/{}.toml", app.name))).unwrap()
}

#[tokio::test]
async fn django_with_simplejwt_stays_in_charge_behind_its_recipe() {
    let direct = App::django().await.play_refreshing(&recipe("Django with SimpleJWT")).await;
    assert_eq!(direct["five_tabs"]["refreshes"], json!(["app 401", "app 401", "app 401", "app 401", "ok"]));
}

#[tokio::test]
async fn fastapi_with_pyjwt_stays_in_charge_behind_its_recipe() {
    let direct = App::fastapi().await.play_refreshing(&recipe("FastAPI with PyJWT")).await;
    assert_eq!(direct["password_change"]["the phone's refresh"], "ok");
}

#[tokio::test]
async fn express_with_jsonwebtoken_stays_in_charge_behind_its_recipe() {
    App::express().await.play_refreshing(&recipe("Express with jsonwebtoken")).await;
}

#[tokio::test]
async fn express_stays_in_charge_behind_the_first_config_of_the_readme() {
    App::express().await.play_refreshing(&config_in("README.md", "# Tokenward")).await;
}

#[tokio::test]
async fn an_app_whose_tokens_simply_expire_stays_in_charge_of_their_renewal() {
    let mut command = python("apps/fastapi_app.py", &[]);
    command.env("NO_REFRESH", "1");
    let app = App::start("fastapi", command).await;
    let direct = app.stories("expiring_stories", &[]).await;
    assert_eq!(direct["pause"]["back with an expired token once"], "app 401");
    let seen = app.stories_behind("expiring_stories", &recipe("An app whose tokens simply expire")).await;
    assert_eq!(seen["three_lifetimes"]["tokens that the app refused"], json!([]));
    assert_eq!(seen["password_reset"]["in the end"], "gateway session_revoked");
}

#[tokio::test]
async fn django_stays_in_charge_when_the_gateway_renews_too() {
    let app = App::django().await;
    let direct = app.play_directly().await;
    assert_eq!(direct["five_tabs"]["refreshes"], json!(["app 401", "app 401", "app 401", "app 401", "ok"]));
    app.play_renewed(&renewing_config(&app)).await;
}

#[tokio::test]
async fn fastapi_stays_in_charge_when_the_gateway_renews_too() {
    let app = App::fastapi().await;
    let direct = app.play_directly().await;
    assert_eq!(direct["password_change"]["the phone's refresh"], "ok");
    app.play_renewed(&renewing_config(&app)).await;
}

#[tokio::test]
async fn express_stays_in_charge_when_the_gateway_renews_too() {
    let app = App::express().await;
    app.play_directly().await;
    app.play_renewed(&renewing_config(&app)).await;
}
