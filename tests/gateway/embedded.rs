//! The SQLite store under crashes, a full disk and damage.

use futures_util::future::join_all;
use nix::sys::signal::Signal;
use serde_json::json;

use crate::harness::*;

fn database(site: &Site) -> rusqlite::Connection {
    rusqlite::Connection::open(site.folder().join("data/tokenward.db")).unwrap()
}

#[tokio::test]
async fn kill_9_during_writes_loses_nothing_that_was_acknowledged() {
    let site = Site::new().await;
    let mut acknowledged = Vec::new();
    for round in 0..3 {
        let gateway = site.start("").await;
        let writers = (0..8).map(async |lane| {
            let mut done = Vec::new();
            for n in 0.. {
                if (lane, n) == (0, 10 + round) {
                    gateway.signal(Signal::SIGKILL);
                }
                let Ok(reply) = gateway.open(json!({ "subject": format!("{round}-{lane}-{n}") })).try_send().await
                else {
                    break;
                };
                let token = reply.tokens().access;
                if n % 2 == 0 {
                    done.push((token, 200));
                } else if let Ok(reply) = gateway.logout(&token).try_send().await {
                    done.push((token, if reply.status == 204 { 401 } else { 0 }));
                }
            }
            done
        });
        acknowledged.extend(join_all(writers).await.concat());
    }
    let gateway = site.start("").await;
    assert!(acknowledged.len() >= 30);
    for (token, status) in acknowledged {
        gateway.api(&token).await.is(status);
    }
}

#[tokio::test]
async fn a_disk_that_takes_no_more_is_a_503_and_what_was_stored_still_serves() {
    let site = Site::new().await;
    site.configure("policies.default.scheme = 'dual'");
    // A limit on file size fails writes as a full disk does, and needs no mount.
    let mut limited = command("bash", &["-c", "ulimit -f 300; exec \"$0\" serve", &binary()]);
    limited.current_dir(site.folder());
    let gateway = Gateway::listening(Program::start(limited)).await;
    let mut stored = Vec::new();
    let refusal = loop {
        let reply = gateway.open(json!({ "subject": stored.len(), "claims": { "filler": "x".repeat(8000) } })).await;
        if reply.status != 200 || stored.len() == 1000 {
            break reply;
        }
        stored.push(reply.tokens());
    };
    refusal.refused(503, "store_unavailable");
    gateway.refresh(&stored[0].refresh).await.refused(503, "store_unavailable");
    gateway.api(&stored[0].access).await.ok();
    drop(gateway);
    let gateway = site.start("policies.default.scheme = 'dual'").await;
    for tokens in stored {
        gateway.refresh(&tokens.refresh).await.ok();
    }
}

#[tokio::test]
async fn a_damaged_newer_or_foreign_file_is_refused_and_left_untouched() {
    let site = Site::new().await;
    site.start("").await.session("ann").await;
    database(&site).execute_batch("PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
    let path = site.folder().join("data/tokenward.db");
    let sound = std::fs::read(&path).unwrap();
    let with = |at: usize, bytes: &[u8]| [&sound[..at], bytes, &sound[at + bytes.len()..]].concat();
    let files = [
        (with(0, b"not a database"), "is damaged"),
        (with(4096, &[0xAB; 64]), "is damaged"),
        (sound[..6000].to_vec(), "is damaged"),
        (Vec::new(), "is damaged"),
        (sound[..1].to_vec(), "is damaged"),
        (with(60, &[0, 0, 0, 9]), "has format 9"),
        (with(68, b"else"), "another program's"),
    ];
    for (content, cause) in files {
        std::fs::write(&path, &content).unwrap();
        site.run(&["serve"]).await.failed().saying(cause).saying("left untouched");
        assert!(std::fs::read(&path).unwrap() == content);
    }
}

#[tokio::test]
async fn a_damaged_or_newer_record_is_a_503_for_its_user_alone_and_is_not_overwritten() {
    let site = Site::on(Store::Redis).await;
    let gateway = site.start("").await;
    let (ann, bob) = (gateway.session("ann").await.access, gateway.session("bob").await.access);
    for (value, cause) in [
        ("000000000000000199:{}", "newer release"),
        ("00000000000000011:{\"sessions\":5}", "damaged"),
        ("x", "damaged"),
    ] {
        site.redis().ask::<()>(&format!("SET tokenward:user:{{ann}} {value}"));
        eventually("the cause is logged", async || {
            gateway.login("ann").await.refused(503, "store_unavailable");
            gateway.log().contains(cause)
        })
        .await;
        gateway.api(&ann).await.refused(503, "store_unavailable");
        gateway.api(&bob).await.ok();
        assert_eq!(site.redis().ask::<String>("GET tokenward:user:{ann}"), value);
    }
}

#[tokio::test]
async fn expired_records_are_swept_and_a_live_backup_restores() {
    let (site, restored) = (Site::new().await, Site::new().await);
    let gateway = site.start("policies.brief.max_lifetime = '1s'").await;
    gateway.open(json!({ "subject": "gone", "policy": "brief" })).await.ok();
    let token = gateway.session("ann").await.access;
    let users = || {
        database(&site)
            .query_row("SELECT count(*) FROM documents WHERE key LIKE 'user:%'", [], |row| row.get::<_, u32>(0))
            .unwrap()
    };
    eventually("the sweep", async || users() == 1).await;

    std::fs::create_dir(restored.folder().join("data")).unwrap();
    database(&site).execute("VACUUM INTO ?", [restored.folder().join("data/tokenward.db").to_str()]).unwrap();
    restored.start("").await.api(&token).await.ok();
}

#[tokio::test]
async fn expired_records_are_swept_while_new_users_keep_arriving() {
    let site = Site::new().await;
    let gateway = site.start("policies.brief.max_lifetime = '3s'").await;
    // It is still live when the first sweep passes it. Behind it lies a backlog of many sweeps.
    gateway.open(json!({ "subject": "gone", "policy": "brief" })).await.ok();
    let backlog = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 100000)
        INSERT INTO documents SELECT 'proof:' || i, 1, 1, x'' FROM n";
    database(&site).execute(backlog, []).unwrap();
    let mut arrivals = 0;
    eventually("the sweep", async || {
        arrivals += 1;
        gateway.session(&arrivals.to_string()).await;
        let left = "SELECT EXISTS (SELECT 1 FROM documents WHERE key = 'user:{gone}' OR expires_at = 1)";
        !database(&site).query_row(left, [], |row| row.get::<_, bool>(0)).unwrap()
    })
    .await;
}

#[tokio::test]
async fn first_starts_work_side_by_side_and_over_what_a_crash_left() {
    let site = Site::new().await;
    // The log of a database that was moved away must not reach the new one.
    let gone = site.start("").await.session("ann").await.access;
    std::fs::remove_file(site.folder().join("data/tokenward.db")).unwrap();
    site.write("data/tokenward.db.new", "half a file");
    site.write("data/tokenward.db.new-journal", "half a journal");
    let programs = [(); 4].map(|()| Program::start(tokenward(site.folder(), &["serve"])));
    let gateways = join_all(programs.map(Gateway::listening)).await;
    let token = gateways[0].session("bob").await.access;
    for gateway in &gateways {
        gateway.api(&token).await.ok();
        gateway.api(&gone).await.is(401);
    }
}
