//! Each config of docs/provider-recipes.md, with tokens of the shape that its provider documents.

use aws_lc_rs::hmac::{HMAC_SHA256, HMAC_SHA512};
use serde_json::{Value, json};

use crate::harness::*;

/// The test's service stands in for a provider at `origin`.
struct Provider {
    site: Site,
    key: RsaKey,
    iss: &'static str,
}

impl Provider {
    async fn new(iss: &'static str) -> Self {
        let (site, key) = (Site::new().await, RsaKey::new());
        let keys = format!("http://{}/keys", site.app.address);
        site.app.stub("/discovery", Stub::json(json!({ "issuer": iss, "jwks_uri": keys })));
        site.app.stub("/keys", Stub::json(json!({ "keys": [key.jwk("one")] })));
        Self { site, key, iss }
    }

    /// Only the URL of the keys differs from the recipe.
    async fn gateway(&self, title: &str) -> Gateway {
        let recipe = config_in("docs/provider-recipes.md", &format!("## {title}"));
        let lines = recipe.lines().map(|line| match line.split_once(" = ") {
            Some(("discovery_url", url)) => {
                assert_eq!(url, format!("\"{}/.well-known/openid-configuration\"", self.iss.trim_end_matches('/')));
                "discovery_url = 'http://$APP/discovery'"
            }
            Some(("jwks_url", _)) => "jwks_url = 'http://$APP/keys'",
            _ => line,
        });
        self.site.start(&lines.collect::<Vec<_>>().join("\n")).await
    }

    fn token(&self, subject: &str, mut claims: Value) -> String {
        claims.as_object_mut().unwrap().entry("iss").or_insert(json!(self.iss));
        self.key.token("RS256", "one", subject, claims)
    }
}

/// The provider's client refreshes, so the gateway keeps a session and issues nothing.
async fn assert_has_session_and_no_successor(gateway: &Gateway, token: &str) {
    assert_eq!(gateway.api(token).await.ok().upstream_saw("x-session-id").len(), 1);
    gateway.renew(token).await.refused(400, "not_renewable");
}

#[tokio::test]
async fn keycloak() {
    let provider = Provider::new("https://login.example.com/realms/shop").await;
    let gateway = provider.gateway("Keycloak").await;
    let of_user = |kind: &str, role: &str| {
        let claims = json!({ "aud": ["orders-api", "account"], "azp": "shop-web", "typ": kind, "sid": "s", "realm_access": { "roles": [role] } });
        provider.token("ann", claims)
    };
    assert_has_session_and_no_successor(&gateway, &of_user("Bearer", "user")).await;
    gateway.get("/admin").bearer(&of_user("Bearer", "user")).await.refused(403, "insufficient_scope");
    gateway.get("/admin").bearer(&of_user("Bearer", "admin")).await.ok();
    gateway.api(&of_user("ID", "admin")).await.refused(401, "token_invalid");
    let service = json!({ "aud": "orders-api", "typ": "Bearer", "client_id": "billing", "preferred_username": "service-account-billing" });
    let replicas = [0, 1].map(|_| provider.token("a-uuid", service.clone()));
    for token in replicas.iter().chain(&replicas) {
        gateway.api(token).await.ok();
    }
}

#[tokio::test]
async fn auth0() {
    let provider = Provider::new("https://shop.eu.auth0.com/").await;
    let gateway = provider.gateway("Auth0").await;
    let audience = ["https://api.example.com", "https://shop.eu.auth0.com/userinfo"];
    let user = provider
        .token("auth0|1", json!({ "aud": audience, "azp": "web", "permissions": ["read:orders"], "jti": null }));
    gateway.get("/orders").bearer(&user).await.ok();
    let service =
        provider.token("abc@clients", json!({ "aud": audience[0], "gty": "client-credentials", "permissions": [] }));
    gateway.api(&service).await.ok();
    gateway.get("/orders").bearer(&service).await.refused(403, "insufficient_scope");
    gateway.api(&provider.token("auth0|1", json!({ "aud": "the application's client id" }))).await.is(401);
}

#[tokio::test]
async fn entra_id() {
    let provider = Provider::new("https://login.microsoftonline.com/TENANT-ID/v2.0").await;
    let gateway = provider.gateway("Entra ID").await;
    let with_scope = |scope: &str| {
        provider.token(
            "pairwise",
            json!({ "aud": "the API's client id", "oid": "ann", "scp": scope, "iat": now() - 300, "nbf": now() - 300 }),
        )
    };
    let token = with_scope("access_as_user profile");
    assert_eq!(gateway.api(&token).await.ok().upstream_saw("x-user-id"), ["ann"]);
    gateway.api(&with_scope("profile")).await.refused(403, "insufficient_scope");
    gateway.admin("DELETE", "/v1/users/ann/sessions").await.ok();
    gateway.api(&token).await.is(401);
    gateway.api(&with_scope("access_as_user")).await.ok();
}

#[tokio::test]
async fn cognito() {
    let provider = Provider::new("https://cognito-idp.eu-west-1.amazonaws.com/POOL-ID").await;
    let gateway = provider.gateway("Amazon Cognito").await;
    let token = |kind: &str, client: &str| {
        let claims = json!({ "token_use": kind, "client_id": client, "origin_jti": "login", "auth_time": now(), "cognito:groups": ["admin"] });
        provider.token("ann", claims)
    };
    assert_has_session_and_no_successor(&gateway, &token("access", "APP-CLIENT-ID")).await;
    gateway.get("/admin").bearer(&token("access", "APP-CLIENT-ID")).await.ok();
    assert_eq!(gateway.sessions("ann").await.len(), 1);
    gateway.api(&token("id", "APP-CLIENT-ID")).await.refused(401, "token_invalid");
    gateway.api(&token("access", "another app")).await.refused(401, "token_invalid");
}

#[tokio::test]
async fn supabase() {
    let provider = Provider::new("https://PROJECT-ID.supabase.co/auth/v1").await;
    let gateway = provider.gateway("Supabase").await;
    let token = |role: &str, is_anonymous: bool| {
        let claims = json!({ "aud": "authenticated", "role": role, "session_id": "one", "is_anonymous": is_anonymous, "jti": null });
        provider.token("ann", claims)
    };
    assert_has_session_and_no_successor(&gateway, &token("authenticated", false)).await;
    gateway.api(&token("authenticated", true)).await.refused(401, "token_invalid");
    gateway.api(&token("anon", false)).await.refused(401, "token_invalid");
}

#[tokio::test]
async fn firebase() {
    let provider = Provider::new("https://securetoken.google.com/PROJECT-ID").await;
    provider.site.app.stub("/keys", Stub::json(json!({ "one": provider.key.certificate() })));
    let gateway = provider.gateway("Firebase").await;
    let claims = json!({ "aud": "PROJECT-ID", "auth_time": now() - 60, "firebase": { "sign_in_provider": "password" }, "jti": null });
    assert_has_session_and_no_successor(&gateway, &provider.token("ann", claims)).await;
    // Every project's tokens are signed with the same keys.
    let other = json!({ "aud": "other", "iss": "https://securetoken.google.com/other" });
    gateway.api(&provider.token("ann", other)).await.refused(401, "token_invalid");
}

#[tokio::test]
async fn java_libraries() {
    let site = Site::new().await;
    let key = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKL";
    let base64 = "MDEyMzQ1Njc4OWFiY2RlZmdoaWprbG1ub3BxcnN0dXZ3eHl6QUJDREVGR0hJSktM";
    let claims = json!({ "userId": 7, "exp": now() + 60 });
    let sa_token = json!({ "loginType": "login", "loginId": 7, "rnStr": "q1w2e3" });
    let cases = [
        ("jjwt 0.10 and later", base64.to_owned(), "authorization", sign_hmac("HS512", HMAC_SHA512, key, &claims)),
        (
            "jjwt up to 0.9",
            format!("{base64}-x"),
            "authorization",
            sign_hmac("HS512", HMAC_SHA512, key, &json!({ "sub": "7", "exp": now() + 60 })),
        ),
        ("Sa-Token", SECRET.to_owned(), "satoken", sign_hmac("HS256", HMAC_SHA256, SECRET.as_bytes(), &sa_token)),
    ];
    for (title, secret, header, token) in cases {
        let mut command = tokenward(site.folder(), &[]);
        command.env("JWT_SECRET", secret);
        let gateway = site.start_with(command, &config_in("docs/provider-recipes.md", &format!("## {title}"))).await;
        let reply = gateway.get("/").header(header, &format!("Bearer {token}")).await.ok();
        assert_eq!(reply.upstream_saw("x-user-id"), ["7"], "{title}");
        gateway.logout(&token).await.is(204);
    }
}
