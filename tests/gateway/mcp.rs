//! An MCP server behind the config of docs/mcp.md, with the official client and a real provider.

use serde_json::json;

use crate::harness::*;

const RESOURCE: &str = "
issuers.app = { secret = '$SECRET', adopt = 'default' }
[[routes]]
path = '/'
upstream = 'app'
[[routes]]
path = '/mcp'
upstream = 'app'
audience = 'urn:mcp'
scopes = ['read', 'write']
resource_metadata.authorization_servers = 'https://login.example.com'";

#[tokio::test]
async fn the_official_client_logs_in_calls_a_tool_and_refreshes_in_parallel() {
    let site = Site::new().await;
    let [gateway_port, provider_port, server_port] = [(); 3].map(|()| free_port().to_string());
    let mut peers = Program::start(node("mcp.js", &[&gateway_port, &provider_port, &server_port]));
    peers.logs("listening").await;
    let config = config_in("docs/mcp.md", "# Guarding an MCP server")
        .replace("https://api.example.com", &format!("http://127.0.0.1:{gateway_port}"))
        .replace("https://login.example.com", &format!("http://127.0.0.1:{provider_port}"))
        .replace("127.0.0.1:3000", &format!("127.0.0.1:{server_port}"));
    let relay = format!(
        "[upstreams.provider]\nservers = ['127.0.0.1:{provider_port}']\nhost = '127.0.0.1:{provider_port}'
        [[routes]]\npath = '/token'\nupstream = 'provider'\nauth = 'none'\nrefresh_relay = true"
    );
    let listen = format!("server.listen = '127.0.0.1:{gateway_port}'\ntokens.leeway = '0s'");
    let gateway = site.start(&merge(&[&format!("{config}{relay}"), &listen])).await;
    let report = Call::to("GET", &format!("http://127.0.0.1:{server_port}/test/run")).await.ok();
    assert_eq!(report.text, json!({ "first": "ann", "logins": 1, "parallel": vec!["ann"; 5] }).to_string());
    assert!(gateway.sessions("ann").await.is_empty() && peers.is_running());
}

#[tokio::test]
async fn a_refusal_points_to_the_metadata_and_the_audience_is_checked() {
    let site = Site::new().await;
    let gateway = site.start(RESOURCE).await;
    let url = gateway.url("/.well-known/oauth-protected-resource/mcp");
    let metadata = Call::to("GET", &url).await.ok();
    assert_eq!(metadata.field("resource"), gateway.url("/mcp"));
    metadata.saying(r#""authorization_servers":["https://login.example.com"]"#);
    gateway.get("/.well-known/oauth-protected-resource/other").await.refused(401, "token_missing");

    let token = |audience: &str, scope: &str| foreign("ann", json!({ "aud": audience, "scope": scope }));
    let refusals = [
        gateway.post("/mcp").await.refused(401, "token_missing"),
        gateway.post("/mcp").bearer(&token("urn:other", "read write")).await.refused(401, "token_invalid"),
        gateway.post("/mcp").bearer(&token("urn:mcp", "read")).await.refused(403, "insufficient_scope"),
    ];
    for refusal in refusals {
        let challenge = refusal.header("www-authenticate");
        assert!(challenge.ends_with(&format!(r#", resource_metadata="{url}", scope="read write""#)), "{challenge}");
    }
    // Two clients of one user, which would replace each other as sessions.
    let clients = [0, 1].map(|_| token("urn:mcp", "read write"));
    for token in clients.iter().chain(&clients) {
        gateway.post("/mcp").bearer(token).await.ok();
    }
    site.configure(&RESOURCE.replace("audience = 'urn:mcp'", ""));
    site.run(&["check"]).await.failed().saying("any other resource");
}
