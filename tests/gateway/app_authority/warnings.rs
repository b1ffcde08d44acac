//! A config that would fail in silence draws a warning.

use serde_json::json;

use super::app::{App, OBSERVING};
use crate::harness::*;

#[tokio::test]
async fn check_names_each_way_in_which_a_config_is_less_safe_than_a_recipe() {
    let site = Site::new().await;
    let check = async |changes: &[&str]| {
        site.configure(&merge(&[&[OBSERVING], changes].concat()));
        site.run(&["check"]).await
    };
    assert!(!check(&[]).await.ok().text.contains("warning"));

    let renewing = "issuers.app.renew = 'same-key'\npolicies.default.recheck.url = 'http://$APP/me'";
    let only =
        |observe: &str| format!("routes = [{{ path = '/', upstream = 'app', auth = 'none', observe = '{observe}' }}]");
    check(&[renewing]).await.ok().saying("set renew = \"never\"");
    check(&[renewing, &only("login")]).await.ok().saying("reset by link");
    let watching = check(&[renewing, &only("login"), "policies.default.recheck.unchanged = 'changed_at'"]).await.ok();
    assert!(!watching.text.contains("warning"), "{}", watching.text);
    check(&["issuers.other = { iss = 'other', secret = '$SECRET', adopt = 'default', renew = 'never' }"])
        .await
        .ok()
        .saying("set logins = \"observed\"");
    check(&["issuers.app.logins = 'any'", &only("logout-all")]).await.ok().saying("exact = true");
    check(&["policies.default = { access_ttl = '5m', max_refreshes = 1000 }"]).await.ok().saying("after 2days");
    let unobserved = "issuers.app.logins = 'any'\npolicies.default.recheck.claims.role = 'role'";
    check(&[renewing, unobserved, &only("logout")]).await.ok().saying("second factor");
    check(&[renewing, "policies.default.recheck.refused.code = 401"]).await.ok().saying("without `expect`");

    check(&[&only("logout")]).await.failed().saying("no route observes a login");
    check(&["policies.default.recheck.url = 'http://{sub}.example/me'"]).await.failed().saying("only in the path");
}

#[tokio::test]
async fn every_recipe_passes_check_without_a_warning() {
    let site = Site::new().await;
    let titles = [
        "An app whose tokens simply expire",
        "Django with SimpleJWT",
        "FastAPI with PyJWT",
        "Express with jsonwebtoken",
    ];
    let recipes = titles.map(|title| config_in("docs/login-systems.md", &format!("### {title}")));
    for config in recipes.into_iter().chain([config_in("README.md", "# Tokenward")]) {
        site.write("gateway.toml", &config);
        let mut check = tokenward(site.folder(), &["check"]);
        check.env("JWT_SECRET", SECRET);
        let said = run(check).await.ok().text;
        assert!(!said.contains("warning"), "{config}\n{said}");
    }
}

#[tokio::test]
async fn a_field_that_the_recheck_does_not_have_is_named_in_the_log() {
    let recheck =
        "policies.default.recheck = { url = 'http://$APP/me', claims = { role = 'role' }, unchanged = 'version' }";
    let app = App::start(recheck).await;
    app.site.app.stub("/me", Stub::json(json!({ "data": { "role": "admin", "version": 1 } })));
    let login = app.log_in("ann", json!({ "role": "admin" })).await;
    for field in ["role", "version"] {
        assert!(app.gateway.logs(&format!("\"field\":\"{field}\"")).await.contains("no such field"));
    }
    app.gateway.get("/admin").bearer(&login.access).await.ok();
}
