//! Anyone may send a body to an observed route, so reading it must cost little whatever its shape.

use serde_json::json;

use crate::harness::*;

#[tokio::test]
async fn no_shape_of_json_costs_more_than_a_few_times_its_size() {
    let site = Site::new().await;
    let gateway = site
        .start(
            "issuers.app = { secret = '$SECRET', adopt = 'default' }
            routes = [{ path = '/', upstream = 'app', auth = 'none', observe = 'login' }]",
        )
        .await;
    let strings = json!(vec!["a"; 4000]);
    let nested = (0..100).fold(strings.clone(), |inner, _| json!({ "refresh".repeat(30): inner }));
    let bodies = [json!({ "k".repeat(46_000): strings }), json!({ "refresh".repeat(6500): strings }), nested];
    gateway.post("/login").json(json!({ "user": "ann" })).await.ok();
    let before = gateway.memory("VmHWM");
    for body in bodies {
        site.app.stub("/login", Stub::json(body.clone()));
        gateway.post("/login").json(body).await.ok();
    }
    let rise = gateway.memory("VmHWM") - before;
    assert!(rise < 16 << 10, "{rise} KiB");
}
