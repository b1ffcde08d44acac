//! The settings of sign-in, and `login_url`.

use serde_json::json;

use super::{Portal, ROUTES};
use crate::harness::*;

#[tokio::test]
async fn login_url_sends_a_person_to_the_apps_own_page() {
    let site = Site::new().await;
    let gateway = site
        .start(
            "policies.default.transport = 'cookie'
            routes = [
                { path = '/', upstream = 'app', login_url = '/login?theme=dark' },
                { path = '/login', upstream = 'app', auth = 'none', login = 'default' },
                { path = '/far', upstream = 'app', login_url = 'https://login.example.com/' },
                { path = '/admin', upstream = 'app', login_url = '/admin', claims = { role = 'admin' } },
            ]",
        )
        .await;
    let jar = Jar::default();
    assert_eq!(jar.open(&gateway.url("/a?b=1")).await.location(), "/login?theme=dark&rd=%2Fa%3Fb%3D1");
    assert_eq!(jar.open(&gateway.url("//evil.test")).await.location(), "/login?theme=dark&rd=%2Fevil.test");
    assert_eq!(query_of(&jar.open(&gateway.url("/far")).await.location())["rd"], gateway.url("/far"));
    jar.open(&gateway.url("/admin")).await.page(400, "login page itself needs a session");
    jar.fetch(&gateway.url("/a")).await.refused(401, "token_missing");

    jar.send(gateway.login("ann")).await.ok();
    jar.open(&gateway.url("/admin")).await.page(403, "Not allowed");
    for path in ["/auth/sign-in", "/auth/callback", "/auth/sign-out", "/auth/me", "/auth/device/refresh"] {
        assert_eq!(jar.open(&gateway.url(path)).await.ok().json["uri"], path, "the app keeps its own paths");
    }
}

#[tokio::test]
async fn the_provider_gets_the_configured_parameters_and_the_secret_in_the_way_that_it_takes() {
    let provider = OpenId::start_with(json!({ "token_endpoint_auth_methods_supported": ["client_secret_post"] })).await;
    let settings = "issuers.company.sign_in_params = { access_type = 'off line' }\nserver.public_url = 'https://app.example.com'
        routes = [{ path = '/', upstream = 'app', sign_in = 'company' }, { host = 'wiki.example.com', path = '/', upstream = 'app', sign_in = 'company' }]";
    let portal = Portal::with(Store::Sqlite, provider, settings).await;
    for (host, back) in [("10.0.0.7", "app.example.com"), ("wiki.example.com", "wiki.example.com")] {
        let jar = Jar::default();
        let redirect = jar.navigate(portal.gateway.get("/a").header("host", host)).await;
        assert_eq!(query_of(&redirect.location())["access_type"], "off line");
        let callback = portal.provider.approve(&redirect).replace(&format!("https://{back}"), &portal.url(""));
        assert_eq!(jar.open(&callback).await.location(), format!("https://{back}/a"));
    }
    assert!(!portal.provider.service.seen("/token")[0].headers.contains_key("authorization"));
}

#[tokio::test]
async fn check_names_what_is_wrong_with_a_sign_in() {
    let (site, provider) = (Site::new().await, OpenId::start().await);
    let good = merge(&[ROUTES, &provider.as_issuer("company")]);
    let faults = [
        ("issuers.company.scopes = ['email']", "without the scope `openid`"),
        ("issuers.company.sign_in_policy = 'defualt'", "did you mean `default`"),
        ("issuers.company.sign_in_params.state = 'x'", "sets this parameter itself"),
        ("policies.default.scheme = 'dual'", "needs a `sliding` policy"),
        ("issuers.other = { jwks_url = 'https://a.test', client_id = 'x' }", "discovery document"),
        ("issuers.other = { discovery_url = 'https://a.test', client_id = 'x' }", "`client_secret` is missing"),
        ("issuers.other = { secret = '$SECRET', scopes = ['openid'] }", "add `client_id`"),
        ("routes = [{ path = '/', upstream = 'app', sign_in = 'company', auth = 'optional' }]", "lets everyone in"),
        ("routes = [{ path = '/', upstream = 'app', login_url = 'login' }]", "neither a path nor an HTTP URL"),
        ("policies.api.device_bound = true", "only cookies can be bound"),
    ];
    for (fault, cause) in faults {
        site.configure(&merge(&[&good, fault]));
        site.run(&["check"]).await.failed().saying(cause);
    }
    site.configure(&good);
    let checked = site.run(&["check", "--connect"]).await.ok().saying("the provider accepts the client");
    assert!(!checked.text.contains("warning"), "{}", checked.text);
    site.configure(&merge(&[&good, "issuers.company.client_secret = 'wrong'"]));
    site.run(&["check", "--connect"]).await.failed().saying("`invalid_client`");
}
