//! Glewlwyd, a second real OpenID provider. Its access tokens have no `sid`, and its refresh tokens work once.

use std::collections::HashSet;

use futures_util::future::join_all;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::*;

const SCHEMA: &str = "/usr/share/dbconfig-common/data/glewlwyd/install/sqlite3";
const SCOPE: &str = "openid api";
const BACK: &str = "http://127.0.0.1/back";

struct Glewlwyd {
    address: String,
    _program: Program,
    _folder: TempDir,
}

struct Login {
    cookie: String,
    tokens: Reply,
}

impl Glewlwyd {
    /// With the user `ann` and the public client `tabs`, whose logout tokens go to `gateway_port`.
    async fn start(gateway_port: u16) -> Self {
        let (folder, port) = (TempDir::new().unwrap(), free_port());
        let schema = std::fs::read_to_string(SCHEMA).expect("`make test` installs Glewlwyd");
        let database = rusqlite::Connection::open(folder.path().join("glewlwyd.db")).unwrap();
        database.execute_batch(&format!("PRAGMA synchronous = OFF; {schema}")).unwrap();
        drop(database);
        let config = format!(
            r#"port = {port}; bind_address = "127.0.0.1"; external_url = "http://127.0.0.1:{port}";
            api_prefix = "api"; login_url = "login.html"; log_mode = "console"; cookie_secure = 0;
            admin_scope = "g_admin"; profile_scope = "g_profile"; hash_algorithm = "SHA512";
            user_module_path = "/usr/lib/glewlwyd/user"; client_module_path = "/usr/lib/glewlwyd/client";
            user_auth_scheme_module_path = "/usr/lib/glewlwyd/scheme"; plugin_module_path = "/usr/lib/glewlwyd/plugin";
            database = {{ type = "sqlite3"; path = "glewlwyd.db"; }};
            "#
        );
        std::fs::write(folder.path().join("glewlwyd.conf"), config).unwrap();
        let mut server = command("glewlwyd", &["--config-file", "glewlwyd.conf"]);
        server.current_dir(folder.path());
        let program = Program::start(server);
        // Its log is buffered in a pipe, so it cannot tell.
        eventually("Glewlwyd listens", async || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()).await;
        let provider = Self { address: format!("127.0.0.1:{port}"), _program: program, _folder: folder };
        provider.set_up(gateway_port).await;
        provider
    }

    async fn set_up(&self, gateway_port: u16) {
        let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        let parameters = json!({
            "iss": self.url("/oidc"), "subject-type": "public", "jwks-show": true,
            "jwt-type": "ecdsa", "jwt-key-size": "256", "key": key.serialize_pem(), "cert": key.public_key_pem(),
            "access-token-duration": 1800, "refresh-token-duration": 3600, "code-duration": 600,
            "auth-type-code-enabled": true, "auth-type-refresh-enabled": true, "refresh-token-one-use": "always",
            "oauth-dpop-allowed": true, "oauth-dpop-iat-duration": 60, "oauth-dpop-iat-gap-duration": 10,
            "session-management-allowed": true, "session-cookie-name": "SID", "session-cookie-expiration": 3600,
            "back-channel-logout-allowed": true, "pkce-allowed": true,
        });
        let client = json!({
            "client_id": "tabs", "confidential": false, "enabled": true, "scope": [],
            "redirect_uri": [BACK], "authorization_type": ["code", "refresh_token"],
            "backchannel_logout_uri": format!("http://127.0.0.1:{gateway_port}/auth/backchannel-logout"),
            "backchannel_logout_session_required": "1",
        });
        let gateway = json!({
            "client_id": "gateway", "confidential": true, "enabled": true, "scope": [], "password": "the-clients-secret",
            "redirect_uri": [format!("http://127.0.0.1:{gateway_port}/auth/callback")],
            "authorization_type": ["code", "refresh_token", "delete_token"], "token_endpoint_auth_method": ["client_secret_basic"],
            "backchannel_logout_uri": client["backchannel_logout_uri"], "backchannel_logout_session_required": "1",
        });
        let user = json!({ "username": "ann", "password": "password", "scope": ["openid", "api", "g_profile"] });
        let plugin = json!({ "module": "oidc", "name": "oidc", "display_name": "oidc", "parameters": parameters });
        let scope = json!({ "name": "api", "password_required": true });
        let admin = self.cookie_of("admin").await;
        for (path, body) in [
            ("/mod/plugin/", plugin),
            ("/scope/", scope),
            ("/user/", user),
            ("/client/", client),
            ("/client/", gateway),
        ] {
            self.call("POST", path, &admin).json(body).await.ok();
        }
    }

    fn url(&self, path: &str) -> String {
        format!("http://{}/api{path}", self.address)
    }

    fn call(&self, method: &str, path: &str, cookie: &str) -> Call {
        Call::to(method, &self.url(path)).header("cookie", cookie)
    }

    async fn cookie_of(&self, user: &str) -> String {
        let credentials = json!({ "username": user, "password": "password" });
        let reply = Call::to("POST", &self.url("/auth/")).json(credentials).await.ok();
        reply.header("set-cookie").split(';').next().unwrap().to_owned()
    }

    /// The code flow, as Glewlwyd's own login page runs it.
    async fn log_in(&self, key: Option<&SigningKey>) -> Login {
        let cookie = self.cookie_of("ann").await;
        self.call("PUT", "/auth/grant/tabs", &cookie).json(json!({ "scope": SCOPE })).await.ok();
        let query = format!("client_id=tabs&response_type=code&scope={SCOPE}&redirect_uri={BACK}&nonce=n&g_continue");
        let redirect = self.call("GET", &format!("/oidc/auth?{query}"), &cookie).await.is(302);
        let back = url::Url::parse(redirect.header("location")).unwrap();
        let (_, code) = back.query_pairs().find(|(name, _)| name == "code").unwrap();
        let form =
            [("grant_type", "authorization_code"), ("code", &code), ("client_id", "tabs"), ("redirect_uri", BACK)];
        Login { cookie, tokens: self.token_call(&self.url("/oidc/token"), key).form(&form).await.ok() }
    }

    /// Signs the browser in, as Glewlwyd's own login page does, and gives Glewlwyd's cookie.
    async fn sign_in(&self, jar: &Jar, link: &str) -> String {
        let cookie = self.cookie_of("ann").await;
        self.call("PUT", "/auth/grant/gateway", &cookie).json(json!({ "scope": SCOPE })).await.ok();
        let request = format!("{}&g_continue", jar.open(link).await.location());
        let callback = Call::to("GET", &request).header("cookie", &cookie).await.location();
        let refused = jar.open(&callback.replace("code=", "code=x")).await;
        refused.page(400, "refuses the code");
        assert_eq!(jar.open(&callback).await.location(), link);
        cookie
    }

    async fn log_out(&self, login: &Login) {
        let claims = claims_of(&login.tokens.field("id_token"));
        self.call("DELETE", &format!("/oidc/session/{}", claims["sid"].as_str().unwrap()), &login.cookie).await.ok();
    }

    /// Wherever the request is sent, Glewlwyd takes only a proof that names its own URL.
    fn token_call(&self, url: &str, key: Option<&SigningKey>) -> Call {
        let call = Call::to("POST", url);
        match key {
            Some(key) => call.header("dpop", &key.proof("POST", &self.url("/oidc/token"), None)),
            None => call,
        }
    }

    fn refresh(&self, url: &str, token: &str, key: Option<&SigningKey>) -> Call {
        let form = [("grant_type", "refresh_token"), ("refresh_token", token), ("client_id", "tabs")];
        self.token_call(url, key).form(&form)
    }

    /// Glewlwyd's `aud` is the list of scopes.
    fn as_issuer(&self) -> String {
        let url = self.url("/oidc/.well-known/openid-configuration");
        format!(
            "issuers.idp = {{ discovery_url = '{url}', audience = '{SCOPE}', adopt = 'default', renew = 'never', logout_audience = 'tabs', timeout = '20s' }}"
        )
    }
}

#[tokio::test]
async fn its_tokens_pass_by_discovery_and_its_logout_needs_logout_ends() {
    let (site, port) = (Site::new().await, free_port());
    let provider = Glewlwyd::start(port).await;
    let config = merge(&[&provider.as_issuer(), &format!("server.listen = '127.0.0.1:{port}'")]);
    let gateway = site.start(&config).await;
    let checked = site.run(&["check", "--connect"]).await.ok().saying("issuers.idp: usable keys: 1");
    assert!(!checked.text.contains("does not match"), "{}", checked.text);

    let login = provider.log_in(None).await;
    let token = login.tokens.field("access_token");
    let claims = claims_of(&token);
    assert_eq!(gateway.api(&token).await.ok().upstream_saw("x-user-id"), [claims["sub"].as_str().unwrap()]);
    gateway.api(&login.tokens.field("id_token")).await.refused(401, "token_invalid");

    assert_eq!(claims["sid"], Value::Null);
    provider.log_out(&login).await;
    let line = gateway.logs("matched no session").await;
    assert!(line.contains("WARN") && line.contains("set logout_ends"), "{line}");
    assert_eq!(gateway.metric("backchannel_logouts_total", &["idp", "unmatched"]).await, 1.0);
    gateway.api(&token).await.ok();

    site.reload(&gateway, &merge(&[&config, "issuers.idp.logout_ends = 'user'"])).await;
    let login = provider.log_in(None).await;
    let token = login.tokens.field("access_token");
    gateway.api(&token).await.ok();
    provider.log_out(&login).await;
    gateway.comes_to_refuse(&token, "session_revoked").await;
    eventually("it is counted", async || gateway.metric("backchannel_logouts_total", &["matched"]).await == 1.0).await;
}

#[tokio::test]
async fn racing_refreshes_of_its_one_time_token_log_nobody_out_with_or_without_dpop() {
    let (site, provider) = (Site::on(Store::Redis).await, Glewlwyd::start(free_port()).await);
    let relay = format!(
        "upstreams.idp.servers = ['{}']
        routes = [{{ path = '/idp', strip_prefix = true, upstream = 'idp', auth = 'none', refresh_relay = true }}, {{ path = '/', upstream = 'app' }}]",
        provider.address
    );
    let (a, b) = site.pair(&merge(&[&provider.as_issuer(), &relay])).await;
    let (direct, owner) = (provider.url("/oidc/token"), SigningKey::new("owner"));
    for key in [None, Some(&owner)] {
        // Without the relay, the second use ends the login.
        let spent = provider.log_in(key).await.tokens.field("refresh_token");
        let successor = provider.refresh(&direct, &spent, key).await.ok().field("refresh_token");
        provider.refresh(&direct, &spent, key).await.is(400);
        provider.refresh(&direct, &successor, key).await.is(400);

        let mut token = provider.log_in(key).await.tokens.field("refresh_token");
        for _ in 0..3 {
            let urls = [&a, &b].repeat(10).into_iter().map(|node| node.url("/idp/api/oidc/token"));
            let replies = join_all(urls.map(|url| provider.refresh(&url, &token, key).into_future())).await;
            let successors: HashSet<_> = replies.into_iter().map(|reply| reply.ok().field("refresh_token")).collect();
            assert!(successors.len() == 1 && !successors.contains(&token));
            token = successors.into_iter().next().unwrap();
        }
        let access = provider.refresh(&direct, &token, key).await.ok().field("access_token");
        match key {
            None => a.api(&access).await.ok(),
            Some(key) => {
                a.api(&access).await.refused(401, "token_invalid").saying("bound to a key");
                let proof = key.proof("GET", &a.url("/api"), Some(&access));
                a.get("/api").header("authorization", &format!("DPoP {access}")).header("dpop", &proof).await.ok()
            }
        };
    }
}

#[tokio::test]
async fn a_browser_signs_in_renews_and_is_signed_out_by_glewlwyd() {
    let (site, port) = (Site::on(Store::Redis).await, free_port());
    let provider = Glewlwyd::start(port).await;
    let url = provider.url("/oidc/.well-known/openid-configuration");
    let config = format!(
        "issuers.idp = {{ discovery_url = '{url}', client_id = 'gateway', client_secret = 'the-clients-secret', scopes = '{SCOPE}', timeout = '20s' }}
        routes = [{{ path = '/', upstream = 'app', sign_in = 'idp' }}]"
    );
    let a = site.start(&merge(&[&config, &format!("server.listen = '127.0.0.1:{port}'")])).await;
    let (b, jar) = (site.start(&config).await, Jar::default());
    site.run(&["check", "--connect"]).await.ok().saying("the provider accepts the client");
    provider.sign_in(&jar, &a.url("/report?year=2026")).await;
    for _ in 0..3 {
        let tabs: Vec<_> = [&a, &b].repeat(5).into_iter().map(|node| (jar.copy(), node)).collect();
        let replies = join_all(tabs.iter().map(|(tab, node)| tab.send(node.post("/auth/renew")))).await;
        replies.into_iter().for_each(|reply| jar.keep(&reply.ok()));
    }
    assert_eq!(a.metric("rechecks_total", &[]).await + b.metric("rechecks_total", &[]).await, 3.0);
    let location = jar.open(&a.url("/auth/sign-out")).await.location();
    assert!(location.starts_with(&provider.url("/oidc/end_session?")) && location.contains("id_token_hint="));

    provider.sign_in(&jar, &a.url("/")).await;
    provider.call("DELETE", "/user/ann", &provider.cookie_of("admin").await).await.ok();
    jar.send(b.post("/auth/renew")).await.refused(401, "session_revoked");
}
