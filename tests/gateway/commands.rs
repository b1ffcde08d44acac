//! `sessions`, `keys` and `token` against a running gateway.

use serde_json::json;

use crate::harness::*;

#[tokio::test]
async fn an_operator_issues_lists_and_revokes() {
    let site = Site::new().await;
    let gateway = site.start(&format!("admin.listen = '127.0.0.1:{}'", free_port())).await;
    let issue =
        ["token", "issue", "a/n n", "--device-type", "web", "--claims", r#"{"n":12345678901234567890123}"#, "--json"];
    let issued = site.run(&issue).await.ok().json();
    let (token, id) = (issued["access_token"].as_str().unwrap(), issued["session_id"].as_str().unwrap());
    site.run(&["token", "inspect", token]).await.ok().saying("the token is valid").saying("12345678901234567890123");
    site.run(&["sessions", "list", "a/n n"]).await.ok().saying("DEVICE_TYPE").saying(id);
    site.run(&["sessions", "revoke", "a/n n", "-no-such-id"]).await.failed().saying("not_found");
    site.run(&["sessions", "revoke", "a/n n", id]).await.ok();
    gateway.api(token).await.refused(401, "session_revoked");
    assert_eq!(site.run(&["sessions", "list", "a/n n", "--json"]).await.json(), json!({ "sessions": [] }));

    let (bob, cy) = (gateway.session("bob").await.access, gateway.session("cy").await.access);
    site.run(&["token", "revoke", &bob]).await.ok();
    gateway.api(&bob).await.refused(401, "token_revoked");
    site.run(&["keys", "rotate"]).await.ok().saying("published");
    let keys = site.run(&["keys", "list", "--json"]).await.json();
    site.run(&["keys", "delete", keys["keys"][0]["kid"].as_str().unwrap()]).await.ok();
    site.run(&["token", "inspect", &cy]).await.failed().saying("unknown or was deleted");
}

#[tokio::test]
async fn inspect_says_why_a_token_is_refused_and_changes_nothing() {
    let site = Site::new().await;
    let gateway =
        site.start(&merge(&[LEGACY, "policies.dual = { scheme = 'dual', grace = '0s', max_recoveries = 0 }"])).await;
    let inspect = async |token: &str, admin_token: &str| {
        let mut command = tokenward(
            repository(),
            &["token", "inspect", token, "--admin-url", &format!("http://{}", gateway.admin_address)],
        );
        command.env("TOKENWARD_ADMIN_TOKEN", admin_token);
        run(command).await
    };
    let (replaced, _) = (gateway.session("ann").await, gateway.session("ann").await);
    let spent = gateway.open(json!({ "subject": "ann", "policy": "dual" })).await.tokens();
    let live = gateway.refresh(&spent.refresh).await.tokens();
    let cases = [
        (replaced.access, "a later login"),
        (spent.refresh, "refresh_reused"),
        (foreign("bob", json!({ "exp": now() * 1000 })), "milliseconds"),
        (foreign("bob\u{1b}[2J", json!({ "exp": 1000 })), "bob\\u{1b}[2J"),
    ];
    for (token, cause) in cases {
        inspect(&token, ADMIN_TOKEN).await.failed().saying(cause);
    }
    inspect(&foreign("bob", json!({})), ADMIN_TOKEN).await.ok().saying("opens a session");
    inspect("x", "wrong").await.failed().saying("does not accept the admin token");
    assert!(gateway.sessions("bob").await.is_empty());
    gateway.refresh(&live.refresh).await.ok();

    // The gateway's other secrets need not be at hand.
    site.configure(&format!("admin.listen = '127.0.0.1:{}'\nissuers.a.secret.env = 'UNSET'", free_port()));
    site.run(&["keys", "list"]).await.failed().saying("cannot reach the admin API");
}

#[tokio::test]
async fn the_commands_work_while_the_config_is_broken_and_say_so() {
    let site = Site::new().await;
    let listen = format!("127.0.0.1:{}", free_port());
    let gateway = site.start(&format!("admin.listen = '{listen}'\nserver.data_dir = 'state'")).await;
    let good = std::fs::read_to_string(site.folder().join("gateway.toml")).unwrap();
    let broken =
        [format!("open = [\"\"\"\n{good}"), format!("{good}\n[["), good.replace("[admin]", "[admin]\nlsiten = 1")];
    let note = site.folder().join("state/admin.toml");
    assert!(!std::fs::read_to_string(&note).unwrap().contains(ADMIN_TOKEN));
    for origin in ["what the gateway noted", "what can be read"] {
        for text in &broken {
            site.write("gateway.toml", text);
            let token = gateway.session("ann").await.access;
            site.run(&["sessions", "revoke", "ann"]).await.ok().saying(origin).saying("gateway.toml:");
            gateway.api(&token).await.refused(401, "session_revoked");
        }
        let _ = std::fs::remove_file(&note);
    }
}

#[tokio::test]
async fn the_commands_work_with_no_config_file_unless_the_token_stood_in_it() {
    let site = Site::new().await;
    let remove_config = || std::fs::remove_file(site.folder().join("gateway.toml")).unwrap();
    site.write("token.txt", ADMIN_TOKEN);
    let gateway = site.start("admin.token.file = 'token.txt'").await;
    remove_config();
    site.run(&["keys", "list"]).await.ok().saying("signing").saying("what the gateway noted");
    drop(gateway);

    let _gateway = site.start("").await;
    remove_config();
    site.run(&["keys", "list"]).await.failed().saying("TOKENWARD_ADMIN_TOKEN");
    let mut command = tokenward(site.folder(), &["token", "issue", "ann"]);
    command.env("TOKENWARD_ADMIN_TOKEN", ADMIN_TOKEN);
    run(command).await.ok().saying("access_token");
}
