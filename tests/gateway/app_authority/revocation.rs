//! An ending holds, whatever the config was when it came, and whoever decided it.

use serde_json::json;

use crate::harness::*;

fn config(policy: &str) -> String {
    format!(
        "issuers.app = {{ secret = '$SECRET', adopt = '{policy}', renew = 'same-key' }}
        policies.{policy}.sessions_per_device_type = 'unlimited'
        routes = [{{ path = '/', upstream = 'app' }}]"
    )
}

#[tokio::test]
async fn a_revocation_while_the_policy_has_another_name_holds_when_the_name_is_back() {
    let site = Site::new().await;
    let gateway = site.start(&config("web")).await;
    let own = async |user: &str| gateway.open(json!({ "subject": user, "policy": "web" })).await.tokens().access;
    let adopted = foreign("cy", json!({}));
    gateway.api(&adopted).await.ok();
    let same_key = gateway.renew(&foreign("di", json!({}))).await.tokens().access;
    let by_token = [own("ann").await, adopted, same_key];
    let (by_logout, by_user, spared) = (own("bob").await, own("eve").await, own("fay").await);

    site.reload(&gateway, &config("renamed")).await;
    for token in &by_token {
        gateway.admin("POST", "/v1/tokens/revoke").json(json!({ "token": token })).await.is(204);
    }
    gateway.logout(&by_logout).await.refused(401, "session_expired");
    gateway.admin("DELETE", "/v1/users/eve/sessions").await.ok();
    site.reload(&gateway, &config("web")).await;
    for token in &by_token {
        gateway.api(token).await.refused(401, "token_revoked");
    }
    for token in [&by_logout, &by_user] {
        gateway.api(token).await.refused(401, "session_revoked");
    }
    gateway.api(&spared).await.ok();

    site.reload(&gateway, &config("renamed")).await;
    let url = format!("http://{}", gateway.admin_address);
    site.run(&["sessions", "revoke", "--all", "--admin-url", &url]).await.ok();
    site.reload(&gateway, &config("web")).await;
    gateway.api(&spared).await.refused(401, "session_revoked");
}

#[tokio::test]
async fn a_stream_ends_when_the_auth_center_withdraws_its_token() {
    for adoption in ["", "auth_center.adopt = 'default'"] {
        let site = Site::new().await;
        let center =
            "auth_center = { introspection_url = 'http://$APP/introspect', cache_ttl = '1s', timeout = '20s' }";
        let gateway = site.start(&merge(&[center, adoption])).await;
        let vouch_for = |users: &'static [&str]| {
            site.app.answer("/introspect", move |seen| {
                let user = seen.form("token").unwrap().replace("token-of-", "");
                Stub::json(json!({ "active": users.contains(&user.as_str()), "sub": user, "exp": now() + 600 }))
            });
        };
        vouch_for(&["ann", "bob"]);
        let (withdrawn, mut kept) = (socket(&gateway, "token-of-ann").await, socket(&gateway, "token-of-bob").await);
        vouch_for(&["bob"]);
        ends(withdrawn).await;
        echo(&mut kept).await;
    }
}
