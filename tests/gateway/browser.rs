//! Cookies, the JavaScript client, the demo's page and the console, in Chromium and Node.js.

use serde_json::json;

use crate::harness::*;

/// Two browsers at once would starve the short-lived tokens' own tests of CPU.
static BROWSER: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

const ROUTES: &str = "routes = [
    { path = '/', upstream = 'app' },
    { path = '/page', upstream = 'app', auth = 'none' },
    { path = '/pay', upstream = 'app', step_up.acr = 'sms' },
    { path = '/login', upstream = 'app', auth = 'none', login = 'default' },
    { path = '/login/dual', upstream = 'app', auth = 'none', login = 'dual' },
    { path = '/login/dual-bound', upstream = 'app', auth = 'none', login = 'dual' },
]
policies.dual.scheme = 'dual-bound'";

async fn site_with_a_page() -> Site {
    let site = Site::new().await;
    site.app
        .stub("/page", Stub::text(200, "<!doctype html><title>page</title><body>").header("Content-Type: text/html"));
    site
}

#[tokio::test]
async fn chromium_keeps_cookie_sessions_and_other_sites_out() {
    let (_turn, site, port) = (BROWSER.lock().await, site_with_a_page().await, free_port());
    Authority::new().write(&site, "site", "gateway.test");
    let config = format!(
        "tokens.leeway = '0s'\ncors = {{ origins = ['https://app.gateway.test:{port}'], credentials = true }}
        tls = {{ listen = '127.0.0.1:{port}', certificates = [{{ cert_file = 'site.crt', key_file = 'site.key' }}] }}
        policies = {{ default = {{ transport = 'cookie', access_ttl = '2s', max_refreshes_per_minute = 60 }}, dual = {{ transport = 'cookie', access_ttl = '4s' }} }}"
    );
    let _gateway = site.start(&merge(&[ROUTES, &config])).await;
    run(node("browser-cookies.js", &[&port.to_string()])).await.ok();
    assert!(site.app.seen("/transfer").is_empty());
}

#[tokio::test]
async fn five_tabs_outlive_their_tokens_and_a_form_left_open_submits() {
    let _turn = BROWSER.lock().await;
    for policy in ["sliding", "dual"] {
        let (site, short) = (site_with_a_page().await, "{ access_ttl = '4s', max_refreshes_per_minute = 60 }");
        let gateway = site
            .start(&merge(&[
                ROUTES,
                &format!("tokens.leeway = '0s'\npolicies = {{ default = {short}, dual = {short} }}"),
            ]))
            .await;
        run(node("browser-tabs.js", &[&gateway.url(""), policy])).await.ok();
        let (renewed, repeated) = (
            gateway.metric("refreshes_total", &["renewed"]).await,
            gateway.metric("refreshes_total", &["explicit", "repeated"]).await,
        );
        // Five tabs that each refreshed for themselves would repeat four times a token.
        assert!(renewed >= 4.0 && repeated < renewed, "{policy}: {renewed} {repeated}");
    }
}

#[tokio::test]
async fn the_demos_page_shows_each_story() {
    let (_turn, demo) = (BROWSER.lock().await, Program::start(tokenward(repository(), &["demo", "--free-ports"])));
    let line = demo.logs("Tokenward is running").await;
    run(node("browser-demo.js", &[line.split(' ').find(|word| word.starts_with("http://")).unwrap()])).await.ok();
    demo.signal(nix::sys::signal::Signal::SIGINT);
    { demo }.exit().await;
}

#[tokio::test]
async fn the_console_manages_users_and_keys_and_shows_markup_as_text() {
    let (_turn, site, user) = (BROWSER.lock().await, Site::new().await, "<img src=x onerror=alert(1)>/?#");
    let gateway = site.start("").await;
    let mut last = String::new();
    for (subject, device_type, renewals) in
        [("ann", "web", 9), ("bob", "web", 4), ("cy", "web", 1), (user, "web", 2), (user, "mobile", 3)]
    {
        let session = json!({ "subject": subject, "device_type": device_type, "claims": { "name": "<script>alert(1)</script>" } });
        last = gateway.open(session).await.tokens().access;
        for _ in 0..renewals {
            last = gateway.renew(&last).await.tokens().access;
        }
    }
    assert!(
        gateway
            .admin("GET", "/")
            .await
            .header("content-security-policy")
            .starts_with("default-src 'none'; script-src 'self';")
    );
    run(node("browser-console.js", &[&format!("http://{}", gateway.admin_address), ADMIN_TOKEN, user, &last]))
        .await
        .ok();
    assert!(gateway.sessions("ann").await.len() == 1);
}

#[tokio::test]
async fn the_packed_client_works_in_node() {
    let site = Site::new().await;
    let (gateway, package) = (site.start(ROUTES).await, repository().join("src/api/web/client"));
    let mut pack =
        command("sh", &["-c", "npm pack --offline --silent \"$0\" && tar xzf *.tgz", package.to_str().unwrap()]);
    pack.current_dir(site.folder());
    run(pack).await.ok();
    let entry = site.folder().join("package/client.js");
    assert!(entry.with_extension("d.ts").exists());
    assert_eq!(gateway.get("/auth/client.js").await.ok().text, std::fs::read_to_string(&entry).unwrap());
    let admin = format!("http://{}", gateway.admin_address);
    run(node("node-client.js", &[entry.to_str().unwrap(), &gateway.url(""), &admin, ADMIN_TOKEN]))
        .await
        .ok()
        .saying("pass 7");
}

#[tokio::test]
async fn the_console_lists_suspends_and_ends_users() {
    let (_turn, site, user) = (BROWSER.lock().await, Site::new().await, "<img src=x>/?#");
    let gateway = site.start("").await;
    let ann = gateway.session("ann").await.access;
    gateway.session(user).await;
    run(node("browser-operator.js", &[&format!("http://{}", gateway.admin_address), ADMIN_TOKEN, user])).await.ok();
    gateway.api(&ann).await.refused(401, "session_revoked");
}

/// Runs a script that puts HTTPS for `app.test` in front of two nodes, and oidc-provider on `login.test`.
async fn run_with_a_provider(script: &str, policy: &str) {
    let (_turn, site) = (BROWSER.lock().await, Site::on(Store::Redis).await);
    let (front, provider) = (free_port(), free_port());
    Authority::new().write(&site, "site", "app.test");
    site.app.stub("/page", Stub::text(200, "<!doctype html><h1>The app</h1>").header("Content-Type: text/html"));
    let config = format!(
        "server.public_url = 'https://app.test:{front}'\ntokens.leeway = '1s'\npolicies.default = {{ {policy} }}
        routes = [
            {{ path = '/', upstream = 'app', sign_in = 'company', claim_headers = {{ X-User-Email = 'email' }} }},
            {{ path = '/admin', upstream = 'app', sign_in = 'company', claims = {{ groups = 'admins' }} }},
        ]
        [issuers.company]
        discovery_url = 'http://127.0.0.1:{provider}/.well-known/openid-configuration'
        host = 'login.test:{provider}'
        client_id = 'gateway'
        client_secret = 'a+b:c%d'
        scopes = ['openid', 'email', 'offline_access']
        timeout = '20s'"
    );
    let (a, b) = site.pair(&config).await;
    let ports = [front, provider, a.address.port(), b.address.port()].map(|port| port.to_string());
    let mut arguments: Vec<&str> = ports.iter().map(String::as_str).collect();
    arguments.push(site.folder().to_str().unwrap());
    run(node(script, &arguments)).await.ok();
    for node in [&a, &b] {
        assert!(node.metric("token_checks_total", &[]).await > 0.0);
    }
}

#[tokio::test]
async fn five_tabs_sign_in_at_oidc_provider_and_follow_it_through_an_outage_to_the_end() {
    run_with_a_provider("browser-sign-in.js", "access_ttl = '4s', max_refreshes_per_minute = 60").await;
}

#[tokio::test]
async fn chromium_binds_its_session_and_a_copy_of_its_cookie_stops_working() {
    run_with_a_provider("browser-bound.js", "access_ttl = '6s', max_refreshes_per_minute = 999, device_bound = true")
        .await;
}
