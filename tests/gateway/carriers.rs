//! Where in a request a token may be, and what the service then finds there.

use serde_json::json;
use tokio_tungstenite::connect_async;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;

use crate::harness::*;

const APP: &str = "issuers.app = { secret = '$SECRET', adopt = 'default', renew = 'same-key' }";

#[tokio::test]
async fn a_service_gets_its_own_scheme_back_with_a_renewed_token() {
    let site = Site::new().await;
    let gateway = site.start(&merge(&[APP, "tokens.schemes = ['JWT', '']"])).await;
    for prefix in ["JWT ", "jwt ", ""] {
        let token = foreign(&format!("user{}", prefix.trim()), json!({ "iat": now() - 1800, "exp": now() + 1 }));
        let reply = gateway.get("/").header("authorization", &format!("{prefix}{token}")).await.ok();
        assert_eq!(reply.upstream_saw("authorization"), [format!("{prefix}{}", reply.new_token().unwrap())]);
    }
    gateway.api(&foreign("ann", json!({}))).await.refused(401, "token_missing");
    gateway.admin("GET", "/v1/keys").await.ok();
}

#[tokio::test]
async fn keep_authorization_passes_the_services_own_credentials_and_no_unchecked_token() {
    let site = Site::new().await;
    let config = "tokens.header = 'X-Token'
        routes = [{ path = '/', upstream = 'app' }, { path = '/tool', upstream = 'app', keep_authorization = true }]";
    let gateway = site.start(&merge(&[APP, config])).await;
    let token = foreign("ann", json!({}));
    let call = |path| gateway.get(path).header("x-token", &token).header("authorization", "Basic YTpi");
    let reply = call("/tool").await.ok();
    assert_eq!(
        (reply.upstream_saw("authorization"), reply.upstream_saw("x-token")),
        (vec!["Basic YTpi"], vec![&*token])
    );
    for call in [call("/"), call("/tool").header("authorization", "Bearer revoked")] {
        assert_eq!(call.await.ok().upstream_saw("authorization"), [format!("Bearer {token}")]);
    }
}

#[tokio::test]
async fn a_token_in_the_query_counts_only_on_its_route_and_reaches_no_log() {
    let site = Site::new().await;
    let config = "log.access = true
        routes = [{ path = '/', upstream = 'app' }, { path = '/hub', upstream = 'app', token_query = 'access_token' }]";
    let gateway = site.start(&merge(&[APP, config])).await;
    let token = foreign("ann", json!({}));
    gateway.get(&format!("/other?access_token={token}")).await.refused(401, "token_missing");
    let reply = gateway.get(&format!("/hub?access_token={token}&id=a%20b&Access%5FToken=revoked")).await.ok();
    assert_eq!(reply.field("uri"), format!("/hub?id=a%20b&access_token={token}"));
    assert_eq!(reply.upstream_saw("authorization"), [format!("Bearer {token}")]);
    gateway.logs("\"/hub\"").await;
    assert!(!gateway.log().contains(&token));
}

#[tokio::test]
async fn a_socket_with_its_token_as_a_subprotocol_opens_and_ends_with_its_session() {
    let site = Site::new().await;
    let routes = "routes = [{ path = '/', upstream = 'app', token_subprotocol = 'bearer' }]";
    let gateway = site.start(&merge(&[APP, routes])).await;
    let token = foreign("ann", json!({}));
    let open = async |offered: String| {
        let mut request = format!("ws://{}/socket", gateway.address).into_client_request().unwrap();
        request.headers_mut().insert("sec-websocket-protocol", offered.parse().unwrap());
        connect_async(request).await
    };
    assert!(open("bearer, forged".to_owned()).await.is_err());
    let (mut socket, answer) = open(format!("bearer, {token}")).await.unwrap();
    assert_eq!(answer.headers()["sec-websocket-protocol"], "bearer");
    echo(&mut socket).await;
    gateway.logout(&token).await.is(204);
    ends(socket).await;
}

#[tokio::test]
async fn valid_cookies_of_two_users_are_refused_wherever_a_cookie_is_read() {
    let site = Site::new().await;
    let gateway = site.start("policies.default = { transport = 'cookie', scheme = 'dual' }").await;
    let (ann, bob) = (gateway.session("ann").await, gateway.session("bob").await);
    let cookies = |name: &str, tokens: &[&String]| {
        tokens.iter().map(|token| format!("{name}={token}")).collect::<Vec<_>>().join("; ")
    };
    let get = |tokens: &[&String]| gateway.get("/").header("cookie", &cookies("__Host-tokenward", tokens));
    let junk = ["a", "b", "c"].map(String::from);
    for tokens in [
        &[&ann.access, &bob.access][..],
        &[&bob.access, &ann.access],
        &[&bob.access, &junk[0], &junk[1], &junk[2], &ann.access],
    ] {
        assert!(get(tokens).await.refused(400, "invalid_request").all("set-cookie").is_empty());
    }
    let both = cookies("__Secure-tokenward-refresh", &[&bob.refresh, &ann.refresh]);
    let refresh = gateway.post("/auth/token").header("cookie", &both).form(&[("grant_type", "refresh_token")]);
    refresh.await.refused(400, "invalid_request").saying("different users");
    gateway.logout(&bob.access).await.is(204);
    assert_eq!(get(&[&bob.access, &ann.access]).await.ok().upstream_saw("x-user-id"), ["ann"]);
}

#[tokio::test]
async fn no_spelling_of_the_query_and_no_front_proxy_brings_an_unchecked_token_to_the_service() {
    let site = Site::new().await;
    let config = "server.forward_auth = 'traefik'
        routes = [{ path = '/', upstream = 'app' }, { path = '/hub', upstream = 'app', token_query = 'access_token' }]";
    let gateway = site.start(&merge(&[APP, config])).await;
    let token = foreign("ann", json!({}));
    let ask = |target: &str| {
        gateway.get("/auth/verify").header("x-forwarded-method", "GET").header("x-forwarded-uri", target)
    };
    for query in ["access.token=bad", "+access_token=bad", "access_token[]=bad", "a=1;access_token=bad"] {
        let target = format!("/hub?{query}");
        assert!(!gateway.get(&target).bearer(&token).await.ok().field("uri").contains("bad"));
        ask(&target).bearer(&token).await.refused(401, "token_invalid");
    }
    gateway.get("/HUB?access_token=bad").bearer(&token).await.refused(400, "path_ambiguous");
    assert_eq!(ask(&format!("/hub?access_token={token}")).await.ok().header("x-user-id"), "ann");

    site.reload(&gateway, &merge(&[APP, config, "server.forward_auth = 'envoy'"])).await;
    gateway.get("/auth/verify/hub?access_token=bad").bearer(&token).await.refused(401, "token_invalid");
    gateway.get(&format!("/auth/verify/hub?access_token={token}")).await.ok();
}
