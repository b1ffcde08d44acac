//! The store is asked before the app acts. Once the app has acted, its answer arrives, and the write is not lost.

use serde_json::json;

use super::app::{App, Login, OBSERVING};
use crate::harness::*;

async fn behind_a_link() -> (App, Link) {
    let site = Site::on(Store::Redis).await;
    let link = Link::to(site.redis().port).await;
    let gateway = site.start(&merge(&[OBSERVING, &format!("store.url = 'redis://{}'", link.address)])).await;
    (App { site, gateway }, link)
}

async fn cut(app: &App, link: &Link) {
    link.set(Mode::Cut);
    let is_down = async || app.gateway.admin("GET", "/v1/users/nobody/sessions").await.status == 503;
    eventually("the outage begins", is_down).await;
}

async fn mend(app: &App, link: &Link) {
    assert_eq!(app.gateway.metric("delayed_observations", &[]).await, 1.0);
    link.set(Mode::Open);
    eventually("the write is stored", async || app.gateway.metric("delayed_observations", &[]).await == 0.0).await;
}

#[tokio::test]
async fn tokens_that_the_app_issues_as_the_store_fails_arrive_and_belong_to_their_session() {
    let (app, link) = behind_a_link().await;
    let (login, next) = (app.log_in("ann", json!({ "iat": now() - 5 })).await, Login::of("ann", json!({})));
    let refresh = app.refresh(&login.refresh, &next).into_future();
    app.site.app.stub("/refresh", next.reply().held());
    let refresh = tokio::spawn(refresh);
    app.site.app.until_seen("/refresh", 1).await;
    cut(&app, &link).await;
    app.site.app.release();
    assert_eq!(refresh.await.unwrap().ok().field("refresh_token"), next.refresh);

    mend(&app, &link).await;
    past_outage(|| app.gateway.api(&next.access)).await.ok();
    app.gateway.post("/logout").json(json!({ "refresh_token": next.refresh })).await.ok();
    for token in [&login.access, &next.access] {
        app.gateway.api(token).await.refused(401, "session_revoked");
    }
}

#[tokio::test]
async fn in_a_known_outage_only_a_logout_reaches_the_app_and_it_holds_afterwards() {
    let (app, link) = behind_a_link().await;
    let login = app.log_in("ann", json!({})).await;
    cut(&app, &link).await;
    app.refresh(&login.refresh, &Login::of("ann", json!({}))).await.refused(503, "store_unavailable");
    app.gateway.post("/password").bearer(&login.access).await.refused(503, "store_unavailable");
    eventually("the cache is too old", async || app.gateway.api(&login.access).await.status == 503).await;
    app.gateway.post("/login").await.refused(503, "store_unavailable");
    app.gateway.post("/logout").bearer(&login.access).await.refused(503, "store_unavailable");
    assert_eq!(["/refresh", "/password", "/login", "/logout"].map(|path| app.site.app.seen(path).len()), [0, 0, 1, 1]);

    let unjudged = foreign("bob", json!({}));
    assert!(app.gateway.get("/public").bearer(&unjudged).await.ok().upstream_saw("authorization").is_empty());
    app.gateway.post("/public").bearer(&unjudged).await.refused(503, "store_unavailable");
    mend(&app, &link).await;
    past_outage(|| app.gateway.api(&login.access)).await.refused(401, "session_revoked");
}
