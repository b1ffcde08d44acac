//! Device Bound Session Credentials, with a client that does what Chrome does. `browser` runs the real one.

use serde_json::json;

use crate::harness::*;

on_both_stores!(a_bound_session_renews_only_by_proof_under_every_stateful_scheme);

const BOUND: &str = "policies.default = { transport = 'cookie', device_bound = true, grace = '0s' }";

/// A browser's key, and what the gateway has told it.
struct Device {
    key: SigningKey,
    name: String,
    challenge: String,
}

fn quoted_after(text: &str, start: &str) -> String {
    text.split_once(&format!("{start}\"")).unwrap().1.split('"').next().unwrap().to_owned()
}

fn registration(gateway: &Gateway, login: &Reply, key: &SigningKey) -> Call {
    let invitation = login.header("secure-session-registration");
    assert!(invitation.starts_with("(ES256 RS256);"));
    let header = json!({ "alg": "ES256", "typ": "dbsc+jwt", "jwk": key.jwk() });
    let proof = key.sign(header, &json!({ "jti": quoted_after(invitation, "challenge=") }));
    gateway.post(&quoted_after(invitation, "path=")).header("secure-session-response", &proof)
}

impl Device {
    async fn register(gateway: &Gateway, login: &Reply, jar: &Jar) -> Self {
        let key = SigningKey::new("device");
        let reply = registration(gateway, login, &key).await.ok();
        jar.keep(&reply);
        let cookie = reply.header("set-cookie");
        let age: i64 = cookie.split("Max-Age=").nth(1).unwrap().split(';').next().unwrap().parse().unwrap();
        assert!(age <= 600 && claims_of(&jar.session().unwrap())["exp"].as_i64().unwrap() <= now() + 600);
        assert_eq!(reply.json["credentials"][0]["name"], SESSION_COOKIE);
        let challenge = quoted_after(reply.header("secure-session-challenge"), "");
        Self { key, name: reply.field("session_identifier"), challenge }
    }

    fn call(&self, gateway: &Gateway) -> Call {
        gateway.post("/auth/device/refresh").header("sec-secure-session-id", &self.name)
    }

    fn proving(&self, gateway: &Gateway, key: &SigningKey) -> Call {
        let header = json!({ "alg": "ES256", "typ": "dbsc+jwt", "jwk": key.jwk() });
        self.call(gateway).header("secure-session-response", &key.sign(header, &json!({ "jti": self.challenge })))
    }

    async fn refresh(&mut self, gateway: &Gateway, jar: &Jar) -> Reply {
        let reply = jar.send(self.proving(gateway, &self.key)).await;
        if let [challenge] = reply.all("secure-session-challenge")[..] {
            assert_eq!(quoted_after(challenge, "id="), self.name);
            self.challenge = quoted_after(challenge, "");
        }
        reply
    }
}

async fn a_bound_session_renews_only_by_proof_under_every_stateful_scheme(store: Store) {
    for scheme in ["sliding", "single-blacklist", "dual", "dual-bound"] {
        let site = Site::on(store).await;
        let (a, b) = site.pair(&merge(&[BOUND, &format!("policies.default.scheme = '{scheme}'")])).await;
        let jar = Jar::default();
        let login = jar.send(a.login("ann").answered_with(r#"X-Auth-Claims: {"role":"admin"}"#)).await.ok();
        let mut device = Device::register(&b, &login, &jar).await;
        assert_eq!(a.sessions("ann").await[0]["device_bound"], true);

        let thief = jar.copy();
        let renewal = match scheme.starts_with("dual") {
            true => a.post("/auth/token").form(&[("grant_type", "refresh_token")]),
            false => a.post("/auth/renew"),
        };
        assert_eq!(thief.send(renewal).await.reason(), "device_proof_required", "{scheme}");
        device.proving(&a, &SigningKey::new("thief")).await.refused(400, "device_proof_invalid");
        assert_eq!(a.audit("refresh_anomaly").await["kind"], "other_key");
        registration(&a, &login, &SigningKey::new("thief")).await.refused(400, "device_proof_invalid");

        let replay = device.proving(&b, &device.key);
        device.refresh(&a, &jar).await.ok();
        assert_eq!(replay.await.is(403).all("set-cookie"), [""; 0]);
        device.challenge = quoted_after(device.call(&b).await.is(403).header("secure-session-challenge"), "");
        device.refresh(&b, &jar).await.ok();
        assert_eq!(claims_of(&jar.session().unwrap())["role"], "admin");
        jar.fetch(&b.url("/api")).await.ok();

        jar.send(a.post("/auth/logout")).await.is(204);
        let ended = device.refresh(&b, &jar).await.ok();
        assert_eq!((&ended.json["continue"], jar.session()), (&json!(false), None));
    }
}

#[tokio::test]
async fn a_copied_cookie_dies_within_ten_minutes_and_the_one_from_before_the_binding_too() {
    let site = Site::new().await;
    let config = merge(&[BOUND, "policies.default.max_refreshes_per_minute = 99"]);
    let gateway = site.start(&config).await;
    let (jar, unbound) = (Jar::default(), Jar::default());
    let login = jar.send(gateway.login("ann")).await.ok();
    let early = jar.copy();
    let mut device = Device::register(&gateway, &login, &jar).await;
    let late_login = unbound.send(gateway.login("bob")).await.ok();

    let later = site.start_with(with_clock_offset("+11m"), &config).await;
    for thief in [early, jar.copy()] {
        later.api(&thief.session().unwrap()).await.refused(401, "device_proof_required");
        thief.fetch(&later.url("/api")).await.refused(401, "device_proof_required");
        assert_eq!(thief.session(), None, "only without the cookie would the owner's browser prove its key");
    }
    device.refresh(&later, &jar).await.ok();
    jar.fetch(&later.url("/api")).await.ok();

    registration(&later, &late_login, &SigningKey::new("late")).await.refused(400, "device_proof_invalid");
    let renewed = unbound.send(later.post("/auth/renew")).await.ok();
    assert_eq!(renewed.all("secure-session-registration"), [""; 0], "a cookie alone invites no key");
    unbound.fetch(&later.url("/api")).await.ok();
}

#[tokio::test]
async fn a_bound_session_from_a_sign_in_follows_its_provider_and_survives_an_outage() {
    let (site, provider) = (Site::new().await, OpenId::start().await);
    let settings =
        "policies.default.device_bound = true\nroutes = [{ path = '/', upstream = 'app', sign_in = 'company' }]";
    let gateway = site.start(&merge(&[&provider.as_issuer("company"), settings])).await;
    let jar = Jar::default();
    let mut device = Device::register(&gateway, &provider.sign_in(&jar, &gateway.url("/")).await, &jar).await;
    provider.state().claims = json!({ "name": "Ann" });
    device.refresh(&gateway, &jar).await.ok();
    assert_eq!((provider.state().refreshes, &claims_of(&jar.session().unwrap())["name"]), (1, &json!("Ann")));

    provider.state().failure = Some(Stub::text(502, ""));
    device.refresh(&gateway, &jar).await.refused(503, "recheck_unavailable");
    let skipped = gateway.get("/").header("secure-session-skipped", "server_error;session_identifier=\"x\"");
    skipped.await.refused(503, "recheck_unavailable");
    provider.state().failure = None;
    device.refresh(&gateway, &jar).await.ok();
    jar.fetch(&gateway.url("/")).await.ok();
    provider.state().forget_grants();
    assert_eq!(device.refresh(&gateway, &jar).await.json["continue"], false);
}

#[tokio::test]
async fn another_users_login_in_the_same_browser_ends_the_bound_session() {
    let site = Site::new().await;
    let (gateway, jar) = (site.start(BOUND).await, Jar::default());
    let mut device = Device::register(&gateway, &jar.send(gateway.login("ann")).await, &jar).await;
    jar.send(gateway.login("bob")).await.ok();
    assert_eq!(device.refresh(&gateway, &jar).await.json["continue"], false);
    assert_eq!(jar.fetch(&gateway.url("/api")).await.upstream_saw("x-user-id"), ["bob"]);
}

#[tokio::test]
async fn a_malformed_proof_binds_nothing() {
    let site = Site::new().await;
    let (gateway, key) = (site.start(BOUND).await, SigningKey::new("device"));
    let login = gateway.login("ann").await.ok();
    let claims = json!({ "jti": quoted_after(login.header("secure-session-registration"), "challenge=") });
    let proofs = [
        "junk".to_owned(),
        key.sign(json!({ "alg": "ES256", "typ": "JWT", "jwk": key.jwk() }), &claims),
        key.sign(json!({ "alg": "ES256", "typ": "dbsc+jwt" }), &claims),
        key.sign(json!({ "alg": "ES256", "typ": "dbsc+jwt", "jwk": SigningKey::new("other").jwk() }), &claims),
        key.sign(json!({ "alg": "ES256", "typ": "dbsc+jwt", "jwk": key.jwk() }), &json!({ "jti": "guess" })),
    ];
    for proof in proofs {
        let call = gateway.post("/auth/device/register").header("secure-session-response", &proof);
        call.await.refused(400, "device_proof_invalid");
    }
    gateway.post("/auth/device/register").await.refused(400, "invalid_request");
    let unknown = gateway.post("/auth/device/refresh").header("sec-secure-session-id", "\"guess\"").await.ok();
    assert_eq!(
        (&unknown.json["continue"], &gateway.sessions("ann").await[0]["device_bound"]),
        (&json!(false), &json!(false))
    );
}
