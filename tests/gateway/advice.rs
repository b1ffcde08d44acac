//! `init --token` and `token inspect`: the gateway works out the settings that a token needs.

use aws_lc_rs::hmac::{HMAC_SHA256, HMAC_SHA512};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use serde_json::{Value, json};

use crate::harness::*;

const KEY: &[u8] = b"forty-eight bytes that a Java service signs with";

fn odd_token() -> String {
    let claims =
        json!({ "userId": 7, "iss": "shop \"one\"", "aud": ["account", "orders"], "exp": (now() + 600) * 1000 });
    sign_hmac("HS512", HMAC_SHA512, KEY, &claims)
}

async fn inspect(gateway: &Gateway, token: &str) -> Value {
    serde_json::from_str(&gateway.admin("POST", "/v1/tokens/inspect").json(json!({ "token": token })).await.ok().text)
        .unwrap()
}

/// The suggested lines, as a config to lay over the running one.
fn suggested(finding: &Value) -> String {
    let advice = finding["advice"].as_array().unwrap().iter();
    let tables: Vec<String> =
        advice.map(|one| format!("{}\n{}", one["table"].as_str().unwrap(), one["line"].as_str().unwrap())).collect();
    merge(&tables.iter().map(String::as_str).collect::<Vec<_>>())
}

async fn init(site: &Site, secret: &str, arguments: &[&str]) -> Output {
    let mut command = tokenward(site.folder(), &[&["init", "--config", "new.toml"], arguments].concat());
    command.env("JWT_SECRET", secret);
    run(command).await
}

/// Serves what `init` wrote, on free ports and in front of the test's service.
async fn serve_written(site: &Site, secret: &str) -> (Gateway, String) {
    let written = std::fs::read_to_string(site.folder().join("new.toml")).unwrap();
    std::fs::remove_file(site.folder().join("new.toml")).unwrap();
    let mut command = tokenward(site.folder(), &[]);
    command.env("JWT_SECRET", secret);
    let config = written.replace("127.0.0.1:8080", "127.0.0.1:0").replace("127.0.0.1:3000", "$APP");
    (site.start_with(command, &config).await, written)
}

#[tokio::test]
async fn init_writes_a_config_that_accepts_its_sample_and_holds_no_secret() {
    let site = Site::new().await;
    let no_exp = sign_hmac("HS256", HMAC_SHA256, b"short", &json!({ "loginId": 7 }));
    let old_jjwt = sign_hmac("HS256", HMAC_SHA256, KEY, &json!({ "sub": "7", "exp": now() + 60 }));
    let samples = [
        (odd_token(), STANDARD.encode(KEY), "audience = \"orders\""),
        (no_exp, "short".to_owned(), "allow_weak_secret = true"),
        (old_jjwt, STANDARD.encode(KEY) + "-ab", "encoding = \"jjwt\""),
    ];
    for (token, secret, line) in samples {
        init(&site, &secret, &["--token", &token, "--secret-env", "JWT_SECRET"]).await.ok().saying("for the user 7");
        let (gateway, written) = serve_written(&site, &secret).await;
        assert!(written.contains(line) && written.contains("# observe") && written.contains("# recheck"), "{written}");
        assert!(!written.contains(&secret) && !written.contains(&token));
        assert_eq!(gateway.api(&token).await.ok().upstream_saw("x-user-id"), ["7"]);
        gateway.logout(&token).await.is(204);
    }
}

#[tokio::test]
async fn init_writes_nothing_for_a_sample_that_does_not_verify() {
    let site = Site::new().await;
    let refresh = foreign("ann", json!({ "token_type": "refresh" }));
    let of_unknown_user = foreign("", json!({ "sub": null, "client_id": "web", "accountId": 7 }));
    let endless_service = foreign("", json!({ "sub": null, "client_id": "web", "exp": null }));
    for (token, cause) in [
        (odd_token(), "the key is the wrong one"),
        (refresh, "refresh token"),
        ("abc".into(), "opaque"),
        (of_unknown_user, "accountId"),
        (endless_service, "must have `exp`"),
    ] {
        init(&site, SECRET, &["--token", &token, "--secret-env", "JWT_SECRET"]).await.failed().saying(cause);
    }
    let mistaken =
        init(&site, SECRET, &["--token", "abc", "--secret-env", SECRET]).await.failed().saying("name of a variable");
    assert!(!mistaken.text.contains(SECRET) && !site.folder().join("new.toml").exists());
}

#[tokio::test]
async fn a_template_for_an_issuer_is_named_and_init_puts_the_tenant_in_its_place() {
    let (site, key) = (Site::new().await, RsaKey::new());
    let (keys, url) = (format!("http://{}/keys", site.app.address), format!("http://{}/discovery", site.app.address));
    site.app
        .stub("/discovery", Stub::json(json!({ "issuer": "https://login.test/{tenantid}/v2.0", "jwks_uri": keys })));
    site.app.stub("/keys", Stub::json(json!({ "keys": [key.jwk("one")] })));
    let of_tenant = |name: &str| {
        key.token("PS256", "one", "ann", json!({ "iss": format!("https://login.test/{name}/v2.0"), "aud": "api" }))
    };
    site.configure(&format!("issuers.entra.discovery_url = '{url}'"));
    site.run(&["check", "--connect"]).await.failed().saying("{tenantid}");

    site.write("token", of_tenant("ours"));
    let script = format!("{} init --config new.toml --discovery-url {url} < token", binary());
    let mut from_input = command("sh", &["-c", &script]);
    from_input.current_dir(site.folder());
    run(from_input).await.ok();
    let (gateway, _) = serve_written(&site, "").await;
    gateway.api(&of_tenant("ours")).await.ok();
    gateway.api(&of_tenant("theirs")).await.refused(401, "token_invalid");
}

#[tokio::test]
async fn the_lines_that_inspect_suggests_admit_the_token_and_no_client_sees_them() {
    let site = Site::new().await;
    site.write("secret", STANDARD.encode(KEY));
    let config = "issuers.app = { secret = { file = 'secret' }, iss = 'other', audience = 'web' }";
    let gateway = site.start(config).await;
    let token = odd_token();
    let refusal = gateway.api(&token).await.refused(401, "token_invalid");
    assert!(!refusal.text.contains("encoding") && !refusal.text.contains("issuers."));
    let finding = inspect(&gateway, &token).await;
    assert_eq!((&finding["signature"], finding["advice"].as_array().unwrap().len()), (&json!("good"), 6), "{finding}");
    let url = format!("http://{}", gateway.admin_address);
    let shown = site.run(&["token", "inspect", &token, "--admin-url", &url]).await.failed();
    assert!(!shown.saying("[issuers.app]\n  time_unit = \"ms\"").text.contains(&STANDARD.encode(KEY)));

    site.reload(&gateway, &merge(&[config, &suggested(&finding)])).await;
    gateway.api(&token).await.ok();
    let forged = inspect(&gateway, &foreign("ann", json!({ "iss": "mine" }))).await;
    assert_eq!((&forged["signature"], &forged["advice"][0]["line"]), (&json!("bad"), &Value::Null));
}

#[tokio::test]
async fn inspect_names_encryption_compression_an_algorithm_and_a_skipped_key() {
    let (site, key) = (Site::new().await, RsaKey::new());
    let mut for_encryption = key.jwk("enc");
    for_encryption["use"] = json!("enc");
    site.app.stub("/keys", Stub::json(json!({ "keys": [key.jwk("one"), for_encryption] })));
    let gateway = site.start("issuers.idp = { jwks_url = 'http://$APP/keys', audience = 'api' }").await;
    let with_header = |header: Value, rest: &str| format!("{}{rest}", URL_SAFE_NO_PAD.encode(header.to_string()));
    let cases = [
        (with_header(json!({ "alg": "dir", "enc": "A256GCM" }), "..aXY.dGV4dA.dGFn"), "encrypted"),
        (with_header(json!({ "alg": "HS256", "zip": "GZIP" }), ".H4sI.c2ln"), "compressed"),
        (key.token("PS384", "one", "ann", json!({ "aud": "api" })), r#"algorithms = [\"PS384\", \"RS256\"]"#),
        (key.token("RS256", "enc", "ann", json!({ "aud": "api" })), "not meant for signatures"),
    ];
    for (token, text) in cases {
        let advice = inspect(&gateway, &token).await["advice"].to_string();
        assert!(advice.contains(text), "{advice}");
    }
    site.run(&["check", "--connect"]).await.ok().saying("the key \"enc\" is skipped");
}
