//! Token exchange and back-channel logout, and both with a real OpenID provider.

use std::collections::HashSet;

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::harness::*;

on_both_stores!(a_logout_token_ends_the_logins_tokens_on_every_node);

const IDP: &str =
    "issuers.idp = { secret = '$SECRET', iss = 'idp', adopt = 'default', exchange = ['app'], logout_audience = 'web' }
    policies = { default.sessions_per_device_type = 9, app.scheme = 'dual' }";

fn exchange(gateway: &Gateway, token: &str, policy: &str) -> Call {
    gateway.post("/auth/token").form(&[
        ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
        ("subject_token_type", "urn:ietf:params:oauth:token-type:access_token"),
        ("subject_token", token),
        ("policy", policy),
    ])
}

fn logout_token(more: Value) -> String {
    let mut claims =
        json!({ "iss": "idp", "aud": "web", "events": { "http://schemas.openid.net/event/backchannel-logout": {} } });
    claims.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    foreign("ann", claims)
}

fn backchannel(gateway: &Gateway, token: &str) -> Call {
    gateway.post("/auth/backchannel-logout").form(&[("logout_token", token)])
}

#[tokio::test]
async fn a_providers_token_is_exchanged_for_a_session_of_an_allowed_policy() {
    let site = Site::new().await;
    let gateway = site.start(IDP).await;
    let theirs = foreign("ann", json!({ "iss": "idp", "role": "admin", "auth_time": now() - 999 }));
    exchange(&gateway, &theirs, "default").await.refused(400, "invalid_request");
    let reply = exchange(&gateway, &theirs, "app").await;
    assert_eq!(reply.field("issued_token_type"), "urn:ietf:params:oauth:token-type:access_token");
    let ours = gateway.refresh(&reply.tokens().refresh).await.tokens();
    assert_eq!(
        (&claims_of(&ours.access)["role"], &claims_of(&ours.access)["auth_time"]),
        (&json!("admin"), &claims_of(&theirs)["auth_time"])
    );
    exchange(&gateway, &ours.access, "app").await.is(400);
    exchange(&gateway, &foreign("ann", json!({ "iss": "idp", "exp": 1000 })), "app")
        .await
        .refused(400, "token_expired");
    gateway.post("/auth/revoke").form(&[("token", &theirs)]).await.ok();
    exchange(&gateway, &theirs, "app").await.refused(400, "token_revoked");
}

async fn a_logout_token_ends_the_logins_tokens_on_every_node(store: Store) {
    let site = Site::on(store).await;
    let (a, b) = site.pair(IDP).await;
    let of_login =
        |sid: &str| foreign("ann", json!({ "iss": "idp", "sid": sid, "iat": now() - 1700, "exp": now() + 99 }));
    let (adopted, unseen, other) = (of_login("one"), of_login("one"), of_login("two"));
    let (renewed, exchanged) = (b.successor(&adopted).await, exchange(&b, &adopted, "app").await.tokens());
    let faults = [
        json!({ "aud": "other" }),
        json!({ "events": null }),
        json!({ "nonce": "n" }),
        json!({ "sub": null }),
        json!({ "exp": 1000 }),
    ];
    for token in faults.map(logout_token).into_iter().chain([adopted.clone(), "junk".to_owned()]) {
        assert_eq!(backchannel(&a, &token).await.is(400).field("error"), "invalid_request");
    }
    b.api(&logout_token(json!({}))).await.refused(401, "token_invalid");
    b.api(&renewed).await.ok();

    backchannel(&a, &logout_token(json!({ "sid": "one", "sub": null }))).await.ok();
    for token in [&adopted, &renewed, &unseen, &exchanged.access] {
        b.comes_to_refuse(token, "session_revoked").await;
    }
    b.api(&other).await.ok();
    let of_user = logout_token(json!({}));
    backchannel(&a, &of_user).await.ok();
    b.comes_to_refuse(&other, "session_revoked").await;
    let again = foreign("ann", json!({ "iss": "idp", "sid": "three" }));
    backchannel(&b, &of_user).await.ok();
    b.api(&again).await.ok();
}

#[tokio::test]
async fn the_logout_of_an_earlier_login_spares_the_next_one_on_that_device() {
    let site = Site::new().await;
    let gateway = site.start(IDP).await;
    let [earlier, next] = ["one", "two"].map(|sid| foreign("ann", json!({ "iss": "idp", "sid": sid })));
    gateway.api(&earlier).device("phone").await.ok();
    gateway.api(&next).device("phone").await.ok();
    backchannel(&gateway, &logout_token(json!({ "sid": "one" }))).await.ok();
    gateway.api(&earlier).await.refused(401, "session_revoked");
    gateway.api(&next).device("phone").await.ok();
}

/// oidc-provider, which sends its logout tokens to `gateway_port`.
struct Provider {
    origin: String,
    _program: Program,
}

impl Provider {
    async fn start(gateway_port: u16) -> Self {
        let port = free_port();
        let program = Program::start(node("provider.js", &[&port.to_string(), &gateway_port.to_string()]));
        program.logs("listening").await;
        Self { origin: format!("http://127.0.0.1:{port}"), _program: program }
    }

    async fn ask(&self, path: &str) -> Reply {
        Call::to("POST", &format!("{}/test/{path}", self.origin)).await.ok()
    }
}

#[tokio::test]
async fn oidc_provider_signs_rotates_introspects_and_logs_out() {
    let (site, port) = (Site::on(Store::Redis).await, free_port());
    let provider = Provider::start(port).await;
    let config = format!(
        "issuers.idp = {{ discovery_url = '{0}/.well-known/openid-configuration', audience = 'urn:jwt', adopt = 'default', logout_audience = 'app' }}
        auth_center = {{ introspection_url = '{0}/token/introspection', client_id = 'app', client_secret = 'a+b:c%d', adopt = 'default', timeout = '20s' }}",
        provider.origin
    );
    let (_a, b) = (
        site.start(&merge(&[&config, &format!("server.listen = '127.0.0.1:{port}'")])).await,
        site.start(&config).await,
    );
    let jwt = provider.ask("login?user=ann&format=jwt").await.field("access_token");
    let opaque = provider.ask("login?user=bob&format=opaque").await.field("access_token");
    assert_eq!(b.api(&jwt).await.ok().upstream_saw("x-user-id"), ["ann"]);
    assert_eq!(b.metric("auth_center_calls_total", &[]).await, 0.0);
    assert_eq!(b.api(&opaque).await.ok().upstream_saw("x-user-id"), ["bob"]);
    b.api("made-up").await.refused(401, "token_invalid");

    provider.ask("rotate").await;
    let under_new_key = provider.ask("login?user=cy&format=jwt").await.field("access_token");
    assert_ne!(header_of(&under_new_key)["kid"], header_of(&jwt)["kid"]);
    b.api(&under_new_key).await.ok();

    let renewed = b.renew(&jwt).await.tokens().access;
    provider.ask("logout?user=ann").await;
    provider.ask("logout?user=bob").await;
    for token in [&jwt, &renewed, &opaque] {
        b.comes_to_refuse(token, "session_revoked").await;
    }
    b.api(&under_new_key).await.ok();
}

#[tokio::test]
async fn twenty_racing_refreshes_of_oidc_providers_one_time_token_log_nobody_out() {
    let (site, provider) = (Site::on(Store::Redis).await, Provider::start(free_port()).await);
    let mut locks = [Redis::start("").await, Redis::start("").await, Redis::start("").await];
    let refresh = |origin: &str, token: &str| {
        let form = [("grant_type", "refresh_token"), ("refresh_token", token), ("client_id", "tabs")];
        Call::to("POST", &format!("{origin}/token")).form(&form)
    };
    let login = async || provider.ask("login?user=ann&format=jwt&client=tabs").await.field("refresh_token");

    // Without the relay, the second use ends the grant.
    let spent = login().await;
    let successor = refresh(&provider.origin, &spent).await.ok().field("refresh_token");
    refresh(&provider.origin, &spent).await.is(400);
    refresh(&provider.origin, &successor).await.is(400);

    let relay = format!(
        "upstreams.app.servers = ['{}']\nroutes = [{{ path = '/token', upstream = 'app', auth = 'none', refresh_relay = true }}]",
        &provider.origin[7..]
    );
    let redlock = format!("store.lock_urls = {:?}", locks.each_ref().map(Redis::url));
    for (lock, stops_one) in [("", false), (&redlock, false), (&redlock, true)] {
        let (a, b) = site.pair(&merge(&[&relay, lock])).await;
        if stops_one {
            locks[0].kill();
        }
        let mut token = login().await;
        for _ in 0..3 {
            let replies =
                join_all([&a, &b].repeat(10).into_iter().map(|node| refresh(&node.url(""), &token).into_future()))
                    .await;
            let successors: HashSet<_> = replies.into_iter().map(|reply| reply.ok().field("refresh_token")).collect();
            assert!(successors.len() == 1 && !successors.contains(&token));
            token = successors.into_iter().next().unwrap();
        }
        refresh(&provider.origin, &token).await.ok();
    }
}

#[tokio::test]
async fn oidc_providers_refresh_token_passes_as_a_bearer_until_the_warning_is_heeded() {
    const WARNING: &str = "neither `audience` nor `claims`";
    const ADVICE: &str = r#"claims = { token_type = ["Bearer", "DPoP"] }"#;
    let (site, provider) = (Site::new().await, Provider::start(free_port()).await);
    let center = format!(
        "auth_center = {{ introspection_url = '{}/token/introspection', client_id = 'app', client_secret = 'a+b:c%d', timeout = '20s' }}",
        provider.origin
    );
    let login = provider.ask("login?user=ann&format=opaque").await;
    let gateway = site.start(&center).await;
    gateway.logs(WARNING).await;
    site.run(&["check"]).await.ok().saying(WARNING).saying(ADVICE);
    gateway.api(&login.field("refresh_token")).await.ok();

    for setting in [ADVICE, "audience = 'urn:opaque'"] {
        let gateway = site.start(&merge(&[&center, &format!("auth_center.{setting}")])).await;
        assert!(!site.run(&["check"]).await.ok().text.contains(WARNING));
        gateway.api(&login.field("access_token")).await.ok();
        gateway.api(&login.field("refresh_token")).await.refused(401, "token_invalid");
    }
}

#[tokio::test]
async fn each_logout_is_counted_and_one_that_matches_no_session_is_logged() {
    let site = Site::new().await;
    let gateway = site.start(IDP).await;
    let counts = async || {
        let count = async |outcome| gateway.metric("backchannel_logouts_total", &["idp", outcome]).await;
        [count("matched").await, count("repeated").await, count("unmatched").await]
    };
    gateway.api(&foreign("ann", json!({ "iss": "idp", "sid": "one" }))).await.ok();
    let known = logout_token(json!({ "sid": "one" }));
    backchannel(&gateway, &known).await.ok();
    backchannel(&gateway, &known).await.ok();
    assert_eq!(counts().await, [1.0, 1.0, 0.0]);
    backchannel(&gateway, &logout_token(json!({ "sid": "unknown" }))).await.ok();
    gateway.logs("set logout_ends").await;
    backchannel(&gateway, &logout_token(json!({ "sub": "nobody" }))).await.ok();
    gateway.logs("the earlier tokens of its `sub` are refused").await;
    assert_eq!(counts().await, [1.0, 1.0, 2.0]);
    assert_eq!(gateway.log().matches("matched no session").count(), 2);
}

fn exchange_with(gateway: &Gateway, token: &str, more: &[(&str, &str)]) -> Call {
    let form = [
        ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
        ("subject_token_type", "urn:ietf:params:oauth:token-type:access_token"),
        ("subject_token", token),
    ];
    gateway.post("/auth/token").form(&[&form, more].concat())
}

fn refresh_with(gateway: &Gateway, token: &str, more: &[(&str, &str)]) -> Call {
    gateway.post("/auth/token").form(&[&[("grant_type", "refresh_token"), ("refresh_token", token)], more].concat())
}

/// No grace and no recovery, so a refresh token that had been used up would end its session.
const SCOPED: &str = "issuers.idp = { secret = '$SECRET', exchange = ['app'] }
    policies.app = { scheme = 'dual', grace = '0s', max_recoveries = 0 }
    routes = [{ path = '/', upstream = 'app' }, { path = '/admin', upstream = 'app', scopes = ['admin'] }]";

#[tokio::test]
async fn an_exchange_narrows_the_session_and_a_refresh_narrows_one_token() {
    let site = Site::new().await;
    let gateway = site.start(SCOPED).await;
    let shapes = [("scope", json!("read admin"), json!("read")), ("scp", json!(["read", "admin"]), json!(["read"]))];
    for (claim, whole, narrow) in shapes {
        let theirs = foreign("ann", json!({ claim: whole }));
        let first = exchange_with(&gateway, &theirs, &[("scope", "read")]).await.tokens();
        refresh_with(&gateway, &first.refresh, &[("scope", "admin")]).await.refused(400, "invalid_scope");
        let second = gateway.refresh(&first.refresh).await.tokens();
        for token in [&first.access, &second.access] {
            assert_eq!(claims_of(token)[claim], narrow);
        }
        gateway.get("/admin").bearer(&second.access).await.refused(403, "insufficient_scope");

        let first = exchange_with(&gateway, &theirs, &[]).await.tokens();
        let second = refresh_with(&gateway, &first.refresh, &[("scope", "read read")]).await.tokens();
        assert_eq!(claims_of(&second.access)[claim], narrow);
        gateway.get("/admin").bearer(&second.access).await.refused(403, "insufficient_scope");
        let third = gateway.refresh(&second.refresh).await.tokens();
        assert_eq!(claims_of(&third.access)[claim], whole);
        gateway.get("/admin").bearer(&third.access).await.ok();
    }
}

#[tokio::test]
async fn a_wider_scope_or_another_audience_is_refused_and_uses_up_nothing() {
    let site = Site::new().await;
    let gateway = site.start(SCOPED).await;
    let theirs = foreign("ann", json!({ "scope": "read admin" }));
    let held = exchange_with(&gateway, &theirs, &[("audience", "api")]).await.tokens();
    let refused: [(&[(&str, &str)], &str); 3] = [
        (&[("scope", "read root")], "invalid_scope"),
        (&[("audience", "billing")], "invalid_target"),
        (&[("audience", "billing"), ("audience", "api")], "invalid_target"),
    ];
    for (more, error) in refused {
        for call in [exchange_with(&gateway, &theirs, more), refresh_with(&gateway, &held.refresh, more)] {
            assert_eq!(call.await.refused(400, error).field("error"), error);
        }
    }
    let as_json = json!({ "grant_type": "refresh_token", "refresh_token": held.refresh, "audience": ["billing"] });
    gateway.post("/auth/token").json(as_json).await.refused(400, "invalid_target");
    let sessions = gateway.sessions("ann").await;
    assert_eq!((sessions.len(), &sessions[0]["session_id"]), (1, &json!(held.session)));
    assert_eq!(sessions[0]["refreshes"], 0);
    refresh_with(&gateway, &held.refresh, &[("scope", "admin read"), ("audience", "api")]).await.ok();
}

#[tokio::test]
async fn a_recheck_does_not_widen_a_narrowed_token_and_still_takes_scope_away() {
    let site = Site::new().await;
    let recheck = "policies.app.recheck = { url = 'http://$APP/me', timeout = '20s', claims.scope = 'scope' }";
    let gateway = site.start(&merge(&[SCOPED, recheck])).await;
    let recheck_says = async |scope: &str| {
        site.app.stub("/me", Stub::json(json!({ "scope": scope })));
        gateway.admin("POST", "/v1/users/ann/recheck").await.ok();
    };
    let upstream_scope = async |token: &str| {
        let reply = gateway.api(token).await.ok();
        claims_of(reply.upstream_saw("authorization")[0].strip_prefix("Bearer ").unwrap())["scope"].clone()
    };
    let first = exchange_with(&gateway, &foreign("ann", json!({ "scope": "read write admin" })), &[]).await.tokens();
    recheck_says("read write admin").await;
    let narrow = refresh_with(&gateway, &first.refresh, &[("scope", "read write")]).await.tokens().access;
    assert_eq!(site.app.seen("/me").len(), 1);
    // The token is not outdated, so the upstream gets the client's own.
    assert_eq!(gateway.api(&narrow).await.ok().upstream_saw("authorization"), [format!("Bearer {narrow}")]);
    assert_eq!(upstream_scope(&narrow).await, "read write");

    recheck_says("read admin").await;
    assert_eq!(upstream_scope(&narrow).await, "read");
    gateway.get("/admin").bearer(&narrow).await.refused(403, "insufficient_scope");
}

#[tokio::test]
async fn a_discovery_document_that_names_another_issuer_is_a_warning() {
    const WARNING: &str = "does not match discovery_url";
    const OPENID: &str = "/realm/.well-known/openid-configuration";
    let (site, key) = (Site::new().await, SigningKey::new("one"));
    let (origin, public) = (format!("http://{}", site.app.address), "https://login.example/realm");
    site.app.stub("/keys", Stub::json(json!({ "keys": [key.jwk()] })));
    let config_for = |path: &str, issuer: &str, more: &str| {
        site.app.stub(path, Stub::json(json!({ "issuer": issuer, "jwks_uri": format!("{origin}/keys") })));
        format!("[issuers.idp]\ndiscovery_url = '{origin}{path}'\ntimeout = '20s'\n{more}")
    };
    let cases = [
        (OPENID, format!("{origin}/realm"), "", false),
        (OPENID, format!("{origin}/realm/"), "", false),
        ("/.well-known/oauth-authorization-server/realm", format!("{origin}/realm"), "", false),
        (OPENID, format!("{origin}/other"), "", true),
        (OPENID, "no URL".to_owned(), "", true),
        (OPENID, public.to_owned(), "", true),
        (OPENID, public.to_owned(), "host = 'login.example'", false),
        (OPENID, public.to_owned(), "iss = 'https://login.example/realm'", false),
    ];
    for (path, issuer, more, warns) in cases {
        site.configure(&config_for(path, &issuer, more));
        let checked = site.run(&["check", "--connect"]).await.ok();
        assert_eq!(checked.text.contains(WARNING), warns, "{issuer} {more}\n{}", checked.text);
    }
    let gateway = site.start(&config_for(OPENID, public, "")).await;
    assert!(gateway.logs(WARNING).await.contains(public));
    gateway.api(&key.token("ann", json!({ "iss": public }))).await.ok();
}

#[tokio::test]
async fn with_a_url_as_signing_issuer_the_metadata_names_the_tokens_iss() {
    let site = Site::new().await;
    let gateway =
        site.start("signing.issuer = 'https://api.example.com'\nserver.public_url = 'https://api.example.com'").await;
    let metadata = gateway.get("/.well-known/oauth-authorization-server").await.ok();
    assert_eq!(claims_of(&gateway.session("ann").await.access)["iss"], metadata.field("issuer"));
    assert_eq!(metadata.field("jwks_uri"), format!("{}/.well-known/jwks.json", metadata.field("issuer")));
}

#[tokio::test]
async fn neither_a_step_up_nor_a_renewal_widens_a_narrowed_token() {
    let site = Site::new().await;
    let config = "issuers.idp.exchange = ['app', 'default']
        routes = [{ path = '/', upstream = 'app', grants_step_up = true }]";
    let gateway = site.start(&merge(&[SCOPED, config])).await;
    let theirs = foreign("ann", json!({ "scope": "read admin" }));
    let whole = exchange_with(&gateway, &theirs, &[]).await.tokens();
    let narrow = refresh_with(&gateway, &whole.refresh, &[("scope", "read")]).await.tokens().access;
    let elevated = gateway.api(&narrow).answered_with("X-Auth-Step-Up: sms").await.ok().new_token().unwrap();
    assert_eq!(claims_of(&elevated)["scope"], "read");

    let sliding = exchange_with(&gateway, &theirs, &[("policy", "default"), ("scope", "read")]).await.tokens();
    assert_eq!(claims_of(&gateway.renew(&sliding.access).await.tokens().access)["scope"], "read");
}
