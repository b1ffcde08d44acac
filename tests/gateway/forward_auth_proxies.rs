//! The files in `deploy/forward-auth`, run by the real nginx, Traefik, Envoy and Caddy. Only the ports are changed.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use serde_json::json;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;

use crate::harness::*;

const COOKIE: &str = "__Host-tokenward";
const BASIC: &str = "Basic YW5uOnNlY3JldA==";

/// Ways for a test to get a session, added to the shipped `gateway.toml`.
const LOGINS: &str = "
[policies.web]
transport = 'cookie'
[policies.bound]
dpop = 'required'
[[routes]]
path = '/login'
upstream = 'app'
auth = 'none'
login = 'bound'
";

macro_rules! behind_each_proxy {
    ($($name:ident),+ $(,)?) => {
        behind_each_proxy!(@ nginx Nginx $($name)+);
        behind_each_proxy!(@ traefik Traefik $($name)+);
        behind_each_proxy!(@ envoy Envoy $($name)+);
        behind_each_proxy!(@ caddy Caddy $($name)+);
    };
    (@ $module:ident $proxy:ident $($name:ident)+) => {
        mod $module {$(
            #[tokio::test]
            async fn $name() {
                super::$name(super::Proxy::$proxy).await;
            }
        )+}
    };
}

behind_each_proxy!(
    a_checked_request_reaches_the_service_and_a_refusal_reaches_the_client,
    a_renewed_token_reaches_the_client_and_no_cache,
    the_service_sees_no_forged_identity_and_no_unchecked_token,
    route_rules_see_the_clients_method_address_and_url,
    an_outage_lets_nothing_pass_and_is_never_a_401,
    a_browser_signs_in_steps_up_sees_pages_and_signs_out,
);

async fn a_browser_signs_in_steps_up_sees_pages_and_signs_out(proxy: Proxy) {
    let provider = OpenId::start().await;
    let routes = "routes = [
        { path = '/', sign_in = 'company', pass_provider_token = true },
        { path = '/public', auth = 'none' },
        { path = '/own', login_url = '/public/login' },
        { path = '/admin', sign_in = 'company', claims = { groups = 'admins' } },
        { path = '/pay', sign_in = 'company', step_up.acr = 'mfa' },
    ]";
    let front = Front::start(proxy, &merge(&[&provider.as_issuer("company"), routes])).await;
    let sign_in = async |jar: &Jar, path: &str| {
        let callback = provider.approve(&jar.navigate(front.get(path)).await);
        let back = jar.navigate(front.get(callback.strip_prefix(&front.url("")).unwrap())).await;
        assert_eq!(back.location(), front.url(path));
    };
    let (jar, link) = (Jar::default(), format!("/a%20b?c=1&d={}", "x".repeat(3000)));
    front.get(&link).header("sec-fetch-mode", "cors").await.refused(401, "token_missing");
    assert_eq!(jar.navigate(front.get("/own")).await.location(), front.url("/public/login?rd=%2Fown"));
    sign_in(&jar, &link).await;
    let page = jar.navigate(front.get(&link)).await.ok();
    assert_eq!(
        [page.upstream_saw("x-user-id"), page.upstream_saw("authorization")],
        [["ann"], ["Bearer provider-access-2"]]
    );
    jar.navigate(front.get("/admin")).await.page(403, "Not allowed");
    sign_in(&jar, "/pay").await;
    jar.navigate(front.get("/pay")).await.ok();

    let other = Jar::default();
    sign_in(&other, "/").await;
    jar.navigate(front.get("/")).await.page(401, "Signed in on another device");
    assert!(other.navigate(front.get("/auth/sign-out")).await.location().starts_with(&provider.url("/end")));
    assert_eq!(front.gateway.sessions("ann").await.len(), 0);
}

async fn a_checked_request_reaches_the_service_and_a_refusal_reaches_the_client(proxy: Proxy) {
    let front = Front::start(proxy, "").await;
    let token = foreign("ann", json!({ "email": "ann@example.com" }));
    let reply = front.call("POST", "/api?q=1").bearer(&token).header("cookie", "theme=dark").body("form").await.ok();
    assert_eq!(
        [&reply.json["method"], &reply.json["uri"], &reply.json["length"]],
        [&json!("POST"), &json!("/api?q=1"), &json!(4)]
    );
    assert_eq!(reply.upstream_saw("x-user-id"), ["ann"]);
    assert_eq!(reply.upstream_saw("x-user-email"), ["ann@example.com"]);
    assert_eq!(
        reply.upstream_saw("x-session-id"),
        [front.gateway.sessions("ann").await[0]["session_id"].as_str().unwrap()]
    );
    assert_eq!(reply.upstream_saw("authorization"), [format!("Bearer {token}")]);
    assert_eq!(reply.upstream_saw("cookie"), ["theme=dark"]);
    let template = "a={http.request.host}$host%PROTOCOL%";
    assert_eq!(front.get("/public").header("cookie", template).await.ok().upstream_saw("cookie"), [template]);
    let large = format!("large={}", "x".repeat(7000));
    assert_eq!(front.get("/api").bearer(&token).header("cookie", &large).await.ok().upstream_saw("cookie"), [large]);
    for status in [401, 500, 503] {
        let own = front.get("/api").bearer(&token).header("x-reply-status", &status.to_string()).await.is(status);
        assert!(own.json["uri"] == "/api" && own.all("retry-after").is_empty(), "{own:?}");
    }

    let mut upgrade = format!("wss://localhost:{}/socket", front.address.port()).into_client_request().unwrap();
    upgrade.headers_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
    let socket = front.authority.connect(front.address, "localhost", "http/1.1").await.unwrap();
    tokio_tungstenite::client_async(upgrade, socket).await.unwrap();

    let missing = front.get("/refused").await.refused(401, "token_missing");
    assert_eq!(missing.header("www-authenticate"), "Bearer realm=\"tokenward\"");
    assert_eq!(missing.header("content-type"), "application/json");
    let invalid = front.call("POST", "/refused").bearer("junk").body("form").await.refused(401, "token_invalid");
    assert!(invalid.header("www-authenticate").contains("error=\"invalid_token\""));
    assert_eq!((invalid.field("error").as_str(), invalid.header("x-auth-reason")), ("invalid_token", "token_invalid"));
    let forbidden = front.call("DELETE", "/orders/1").bearer(&token).await.refused(403, "insufficient_scope");
    assert!(forbidden.header("www-authenticate").contains("error=\"insufficient_scope\""));
    let described = front.get("/refused").header("x-original-uri", "/public").header("x-forwarded-uri", "/public");
    described.await.refused(401, "token_missing");
    assert!(front.site.app.seen("/refused").is_empty() && front.site.app.seen("/orders/1").is_empty());

    for path in ["/auth/verify", "/auth/verify/api", "/auth/verify?cookies"] {
        front.get(path).bearer(&token).await.is(404);
    }
    assert!(front.get("/.well-known/jwks.json").await.ok().json["keys"].is_array());
    front.call("POST", "/auth/logout").bearer(&token).await.is(204);
    front.get("/api").bearer(&token).await.is(401);
}

async fn a_renewed_token_reaches_the_client_and_no_cache(proxy: Proxy) {
    let front = Front::start(proxy, "").await;
    let page = || {
        let call = front.get("/page").answered_with("Cache-Control: public, max-age=600");
        let call = call.answered_with("CDN-Cache-Control: max-age=600").answered_with("Surrogate-Control: max-age=600");
        call.answered_with("Set-Cookie: theme=dark")
    };
    let caching = |reply: &Reply| {
        ["cache-control", "cdn-cache-control", "surrogate-control"].map(|name| reply.all(name).join(", "))
    };
    let is_uncacheable =
        |reply: &Reply| caching(reply).iter().all(|rule| rule.contains("no-store") && !rule.contains("600"));
    let as_sent = ["public, max-age=600", "max-age=600", "max-age=600"];

    let expired = foreign("ann", json!({ "iat": now() - 1800, "exp": now() - 1 }));
    let reply = page().bearer(&expired).await.ok();
    let renewed = if proxy == Proxy::Traefik {
        // Traefik hands over no header but a cookie. The client stays logged in, and can fetch the token.
        assert_eq!(reply.new_token(), None);
        page().bearer(&expired).await.ok();
        front.call("POST", "/auth/renew").bearer(&expired).await.ok().field("access_token")
    } else {
        assert!(is_uncacheable(&reply), "{reply:?}");
        reply.header("x-new-token").to_owned()
    };
    assert_eq!(reply.upstream_saw("authorization"), [format!("Bearer {renewed}")]);
    let plain = page().bearer(&renewed).header("x-new-token", "planted").header("set-cookie", "planted=1").await.ok();
    assert_eq!((plain.new_token(), plain.all("set-cookie")), (None, vec!["theme=dark"]));
    assert_eq!(caching(&plain), as_sent);

    let expired = aged(&front.web_session("bob").await, 1801);
    let reply = page().header("cookie", &format!("lang=en; {COOKIE}={expired}")).await.ok();
    assert!(is_uncacheable(&reply) && reply.new_token().is_none(), "{reply:?}");
    let mut cookies = reply.all("set-cookie");
    cookies.sort_by_key(|line| line.starts_with(COOKIE));
    assert!(cookies.len() == 2 && cookies[0] == "theme=dark" && cookies[1].contains("HttpOnly"), "{cookies:?}");
    let error = page().header("cookie", &format!("{COOKIE}={expired}")).header("x-reply-status", "404").await.is(404);
    assert!(
        error.all("set-cookie").len() == 2 && caching(&error).iter().all(|rule| rule.contains("no-store")),
        "{error:?}"
    );
    let renewed = cookies[1].split(';').next().unwrap();
    assert_eq!(reply.upstream_saw("cookie"), [format!("lang=en; {renewed}")]);
    assert!(reply.upstream_saw("set-cookie").is_empty());
    let plain = page().header("cookie", renewed).await.ok();
    assert_eq!(plain.all("set-cookie"), ["theme=dark"]);
    assert_eq!(caching(&plain), as_sent);
}

async fn the_service_sees_no_forged_identity_and_no_unchecked_token(proxy: Proxy) {
    let front = Front::start(proxy, "").await;
    let token = front.gateway.session("ann").await.access;
    let forged = [
        "x-user-id",
        "x-session-id",
        "x-device-type",
        "x-user-email",
        "x_user_id",
        "x.user.id",
        "x_user_email",
        "x-original-url",
        "x-original-uri",
        "x-rewrite-url",
        "x-forwarded-host",
        "x-forwarded-prefix",
        "x-real-ip",
        "forwarded",
    ];
    for (path, token) in [("/api", token.as_str()), ("/feed", "junk"), ("/public", "junk")] {
        let call = forged.iter().fold(front.get(path).bearer(token), |call, name| call.header(name, "evil"));
        let reply = call.await.ok();
        assert!(!reply.text.contains("evil"), "{reply:?}");
        assert_eq!(reply.upstream_saw("x-user-id"), if path == "/api" { vec!["ann"] } else { vec![] });
    }
    // A proxy removes the headers that `Connection` names, and must not do so to the gateway's.
    let hidden = front.get("/api").bearer(&token).header("connection", "x-user-id").await.ok();
    assert_eq!(hidden.upstream_saw("x-user-id"), ["ann"]);
    let tunnel = front.get("/public").header("connection", "upgrade").header("upgrade", "h2c").await;
    assert!(tunnel.ok().upstream_saw("upgrade").is_empty());
    // The proxy drops a rarer spelling, or else the gateway refuses it.
    let odd = front.get("/public").header("x~user~id", "evil").await;
    assert!(matches!(odd.status, 200 | 400) && !odd.text.contains("evil"), "{odd:?}");

    for path in ["/public", "/feed"] {
        assert_eq!(front.get(path).header("authorization", BASIC).await.ok().upstream_saw("authorization"), [BASIC]);
    }

    let cookie = front.web_session("bob").await;
    let by_cookie = |others: &str| front.get("/feed").header("cookie", &format!("{others}{COOKIE}={cookie}"));
    assert_eq!(front.get("/feed").bearer(&token).await.ok().upstream_saw("x-user-id"), ["ann"]);
    assert_eq!(by_cookie("").await.ok().upstream_saw("x-user-id"), ["bob"]);
    front.gateway.logout(&token).await.is(204);
    front.gateway.logout(&cookie).await.is(204);
    for call in [front.get("/feed").bearer(&token), by_cookie("")] {
        let reply = call.await.ok();
        assert!(
            ["x-user-id", "authorization", "cookie"].iter().all(|name| reply.upstream_saw(name).is_empty()),
            "{reply:?}"
        );
    }
    assert_eq!(by_cookie("lang=en; ").await.ok().upstream_saw("cookie"), ["lang=en"]);
}

async fn route_rules_see_the_clients_method_address_and_url(proxy: Proxy) {
    let front = Front::start(proxy, "").await;
    let (user, admin) = (foreign("ann", json!({})), foreign("root", json!({ "scope": "admin" })));
    front.call("DELETE", "/orders/1").bearer(&admin).await.ok();
    front.call("POST", "/orders/1").bearer(&user).await.ok();
    for name in ["x-http-method-override", "x-http-method", "x-method-override"] {
        front.call("POST", "/orders/1").bearer(&user).header(name, "DELETE").await.refused(400, "path_ambiguous");
    }
    front.call("POST", "/orders/2").bearer(&user).header("x_http_method_override", "DELETE").await.ok();
    assert!(!front.site.app.seen("/orders/2")[0].headers.contains_key("x_http_method_override"));

    let search = |last: u8| front.call_from([127, 0, 0, last].into(), "GET", "/search");
    for _ in 0..10 {
        search(2).await.ok();
    }
    let limited = search(2).header("x-forwarded-for", "127.0.0.4").await.refused(429, "rate_limited");
    assert!(limited.header("retry-after").parse::<u32>().unwrap() > 1);
    search(3).await.ok();

    let key = SigningKey::new("owner");
    let login = front.gateway.login("eve").header("dpop", &key.proof("POST", &front.gateway.url("/login"), None));
    let token = login.await.ok().new_token().unwrap();
    let bound = |path: &str, url: &str| {
        let call = front.call("POST", path).header("authorization", &format!("DPoP {token}"));
        call.header("dpop", &key.proof("POST", url, Some(&token)))
    };
    let url = front.url("/api");
    assert_eq!(bound("/api?q", &url).await.ok().upstream_saw("x-user-id"), ["eve"]);
    let plain = bound("/api", &url.replace("https", "http")).header("x-forwarded-proto", "http");
    assert!(plain.await.refused(401, "dpop_invalid").header("www-authenticate").starts_with("DPoP "));
    bound("/auth/logout", &front.url("/auth/logout")).header("x-forwarded-host", "other.example").await.is(204);

    let cookie = format!("{COOKIE}={}", front.web_session("bob").await);
    let from = |origin: &str| front.call("POST", "/api").header("cookie", &cookie).header("origin", origin);
    from(&front.url("")).await.ok();
    from("https://other.example").await.refused(403, "cross_site_request");
}

async fn an_outage_lets_nothing_pass_and_is_never_a_401(proxy: Proxy) {
    let mut front = Front::start(proxy, "store.timeout = '1s'").await;
    let token = foreign("ann", json!({}));
    front.site.redis().pause();
    for path in ["/api", "/feed"] {
        let reply = front.get(path).bearer(&token).await.is(503);
        assert_eq!((reply.header("retry-after"), reply.field("error").as_str()), ("1", "temporarily_unavailable"));
    }

    front.gateway.kill();
    let reply = front.get("/api").bearer(&token).await;
    if proxy == Proxy::Traefik {
        // Traefik has no setting for this status.
        reply.is(500);
    } else {
        assert_eq!(reply.is(503).header("retry-after"), "1");
    }
    assert!(front.site.app.seen("/api").is_empty() && front.site.app.seen("/feed").is_empty());
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Proxy {
    Nginx,
    Traefik,
    Envoy,
    Caddy,
}

impl Proxy {
    /// Its files, its program, and the arguments that the first file gives in its opening comment.
    fn setup(self) -> (&'static [&'static str], PathBuf, &'static str) {
        let installed = |path| repository().join("target/proxies").join(path);
        match self {
            Self::Nginx => {
                let program = Some(PathBuf::from("/usr/sbin/nginx")).filter(|path| path.exists());
                (&["nginx.conf"], program.unwrap_or("nginx".into()), "-e stderr -p . -c nginx.conf")
            }
            Self::Traefik => {
                (&["traefik.yaml", "traefik-routes.yaml"], installed("bin/traefik"), "--configFile traefik.yaml")
            }
            Self::Envoy => (&["envoy.yaml"], installed("envoy/_bin/envoy"), "-c envoy.yaml --disable-hot-restart"),
            Self::Caddy => (&["Caddyfile"], installed("bin/caddy"), "run --config Caddyfile"),
        }
    }
}

/// A proxy, the gateway that it asks, and the service behind it.
struct Front {
    _program: Program,
    address: SocketAddr,
    authority: Authority,
    gateway: Gateway,
    site: Site,
}

impl Front {
    async fn start(proxy: Proxy, settings: &str) -> Self {
        let shipped =
            |name: &str| std::fs::read_to_string(repository().join("deploy/forward-auth").join(name)).unwrap();
        let (site, authority) = (Site::on(Store::Redis).await, Authority::new());
        authority.write(&site, "site", "localhost");
        let choice = format!("server = {{ listen = '127.0.0.1:0', forward_auth = '{proxy:?}' }}").to_lowercase();
        let config = merge(&[&(shipped("gateway.toml") + LOGINS), &choice, settings]);
        let mut serve = tokenward(site.folder(), &[]);
        serve.env("JWT_SECRET", SECRET);
        let gateway = site.start_with(serve, &config).await;

        let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
        let (files, program, arguments) = proxy.setup();
        assert!(shipped(files[0]).contains(arguments));
        let ports = [("8443", address), ("8080", gateway.address), ("3000", site.app.address)];
        for file in files {
            // By whole words, since a new port may contain an old one.
            let text = shipped(file);
            let words = text.split_inclusive(|c: char| !c.is_ascii_digit()).map(|word| {
                let found = ports.iter().find(|(old, _)| word.trim_end_matches(|c: char| !c.is_ascii_digit()) == *old);
                found.map_or(word.to_owned(), |(old, new)| word.replace(old, &new.port().to_string()))
            });
            site.write(file, words.collect::<String>());
        }
        let mut command = command(program, &arguments.split(' ').collect::<Vec<_>>());
        command.current_dir(site.folder()).envs(["XDG_DATA_HOME", "XDG_CONFIG_HOME"].map(|name| (name, site.folder())));
        match proxy {
            // One process, which ends with the test.
            Proxy::Nginx => drop(command.args(["-g", "daemon off; master_process off;"])),
            Proxy::Envoy => drop(command.args(["--concurrency", "1"])),
            Proxy::Traefik | Proxy::Caddy => {}
        }
        let front = Self { _program: Program::start(command), address, authority, gateway, site };
        let is_serving = async || front.get("/public").try_send().await.is_ok_and(|reply| reply.status == 200);
        eventually("the proxy serves", is_serving).await;
        front
    }

    fn url(&self, path: &str) -> String {
        format!("https://localhost:{}{path}", self.address.port())
    }

    fn get(&self, path: &str) -> Call {
        self.call("GET", path)
    }

    fn call(&self, method: &str, path: &str) -> Call {
        self.call_from([127, 0, 0, 2].into(), method, path)
    }

    fn call_from(&self, client: IpAddr, method: &str, path: &str) -> Call {
        let root = reqwest::Certificate::from_pem(self.authority.pem().as_bytes()).unwrap();
        let builder = reqwest::Client::builder().tls_certs_only([root]).no_proxy().timeout(PATIENCE);
        let builder = builder.redirect(reqwest::redirect::Policy::none());
        let client = builder.local_address(client).resolve("localhost", self.address).build().unwrap();
        Call(client.request(method.parse().unwrap(), self.url(path)))
    }

    async fn web_session(&self, subject: &str) -> String {
        self.gateway.open(json!({ "subject": subject, "policy": "web" })).await.tokens().access
    }
}
