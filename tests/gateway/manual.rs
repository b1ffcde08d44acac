//! What `docs/` and `deploy/` say, held against the binary.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::harness::*;

fn read(path: &str) -> String {
    std::fs::read_to_string(repository().join(path)).unwrap()
}

/// The text between each `start` and the next `end`.
fn between<'a>(text: &'a str, start: &'a str, end: &'a str) -> impl Iterator<Item = &'a str> {
    text.split(start).skip(1).filter_map(move |rest| rest.split(end).next())
}

#[tokio::test]
async fn every_config_in_the_manual_and_in_deploy_passes_check_and_the_schema() {
    let (site, authority) = (Site::new().await, Authority::new());
    let pages = repository().join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let pages = pages.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    let manual: String = pages.map(|path| std::fs::read_to_string(path).unwrap()).chain([read("README.md")]).collect();
    let kubernetes = between(&read("deploy/kubernetes.yaml"), "gateway.toml: |\n", "---")
        .collect::<String>()
        .replace("/run/secrets/tokenward/", "");
    let configs: Vec<String> = between(&manual, "```toml\n", "```")
        .map(str::to_owned)
        .chain([read("gateway.toml"), read("deploy/gateway.toml"), kubernetes])
        .collect();
    assert!(configs.len() > 15);

    let (secret, mut files) = ("c2VjcmV0".repeat(8), Vec::new());
    authority.write(&site, "site", "api.example.com");
    authority.write(&site, "signing", "unused");
    authority.write(&site, "old-signing", "unused");
    site.write("ca.pem", authority.pem());
    site.write("redis-url", "redis://redis:6379");
    ["admin-token", "master-secret"].into_iter().for_each(|name| drop(site.write(name, &secret)));
    for (index, config) in configs.iter().enumerate() {
        // An excerpt gets the least that makes a whole file.
        let rest = [
            ("[upstreams.", "upstreams.app.servers = ['127.0.0.1:3000']"),
            ("[[routes]]", "routes = [{ path = '/', upstream = 'app' }]"),
        ];
        let texts: Vec<&str> = rest
            .into_iter()
            .filter(|(table, _)| !config.contains(table))
            .map(|(_, text)| text)
            .chain([&**config])
            .collect();
        let path = site.write(&format!("{index}.toml"), merge(&texts)).display().to_string();
        let mut check = tokenward(site.folder(), &["check", "--config", &path]);
        check.envs(between(config, "env = \"", "\"").map(|name| (name, &secret)));
        let checked = run(check).await;
        assert_eq!(checked.code, Some(0), "{config}\n{}", checked.text);
        files.push(path);
    }
    run(python("config_schema.py", &files.iter().map(String::as_str).collect::<Vec<_>>())).await.ok();
}

#[tokio::test]
async fn the_openapi_document_describes_every_endpoint() {
    let (site, provider, port) = (Site::new().await, OpenId::start().await, free_port());
    let config = format!(
        "policies.dual.scheme = 'dual'\nclients.shop.secret = 'right'\nstep_up.webhook_url = 'http://127.0.0.1:{port}/'
        issuers.idp = {{ secret = '$SECRET', logout_audience = 'web' }}\npolicies.default.device_bound = true\n{}",
        provider.as_issuer("company")
    );
    let gateway = site.start(&config).await;
    run(python(
        "openapi.py",
        &[&gateway.url(""), &format!("http://{}", gateway.admin_address), ADMIN_TOKEN, SECRET, &port.to_string()],
    ))
    .await
    .ok();
}

#[test]
fn the_manual_lists_every_reason_and_metric_and_names_tests_that_exist() {
    let (api, monitoring) = (read("docs/api.md"), read("docs/monitoring.md"));
    let refusals = read("src/auth/refusal.rs");
    let reasons: Vec<_> = refusals
        .lines()
        .filter(|line| line.contains("=> (Status::") || line.contains("=> (UNAVAILABLE"))
        .filter_map(|line| line.rsplit('"').nth(1))
        .collect();
    let metrics = read("src/telemetry/metrics.rs").split_whitespace().collect::<String>();
    let metrics: Vec<_> = ["counter(\"", "counters(\"", "gauge(\"", "gauges(\"", "histograms(\""]
        .into_iter()
        .flat_map(|call| between(&metrics, call, "\""))
        .collect();
    assert!(reasons.len() > 40 && metrics.len() > 25);
    reasons.iter().for_each(|reason| assert!(api.contains(&format!("`{reason}`")), "{reason}"));
    metrics.iter().for_each(|metric| assert!(monitoring.contains(&format!("`{metric}`")), "{metric}"));

    let guarantees = read("docs/guarantees.md");
    let tests: Vec<_> = guarantees
        .split('`')
        .filter_map(|code| code.split_once("::"))
        .filter(|(module, _)| !module.contains(' '))
        .collect();
    assert!(tests.len() > 10);
    for (module, test) in tests {
        assert!(read(&format!("tests/gateway/{module}.rs")).contains(&format!("fn {test}(")), "{module}::{test}");
    }
}

#[tokio::test]
async fn prometheus_scrapes_every_series_that_the_alerts_and_the_dashboard_ask_for() {
    let (site, port) = (Site::new().await, free_port());
    for arguments in [["test", "rules", "alerts_test.yml"], ["check", "config", "prometheus.yml"]] {
        let mut promtool = command("promtool", &arguments);
        promtool.current_dir(repository().join("deploy/prometheus"));
        run(promtool).await.ok();
    }
    let gateway = site
        .start("issuers.idp = { discovery_url = 'http://$APP/keys', client_id = 'a', client_secret = 'b' }\nauth_center.introspection_url = 'http://$APP/introspect'\npolicies.default.recheck.url = 'http://$APP/me'")
        .await;
    gateway.api(&gateway.session("ann").await.access).await.ok();
    let scrape = json!({ "scrape_configs": [{ "job_name": "t", "scrape_interval": "1s", "static_configs": [{ "targets": [gateway.metrics_address] }] }] });
    site.write("prometheus.yml", scrape.to_string());
    let mut prometheus = command(
        "prometheus",
        &[
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=series",
            &format!("--web.listen-address=127.0.0.1:{port}"),
        ],
    );
    prometheus.current_dir(site.folder());
    let prometheus = Program::start(prometheus);
    prometheus.logs("Server is ready").await;
    let ask = async |query: &str| {
        Call::to("POST", &format!("http://127.0.0.1:{port}/api/v1/query")).form(&[("query", query)]).await.ok().json["data"]["result"].clone()
    };

    let (alerts, dashboard) = (
        read("deploy/prometheus/alerts.yml"),
        serde_json::from_str::<Value>(&read("deploy/grafana/dashboard.json")).unwrap(),
    );
    let panels = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries: Vec<_> =
        between(&alerts, "expr: ", "\n").chain(panels.map(|target| target["expr"].as_str().unwrap())).collect();
    assert!(queries.len() > 20);
    for query in queries {
        ask(&query.replace("$__rate_interval", "1m")).await;
        let selectors = query.split("tokenward_").skip(1).map(|rest| rest.split(['[', ' ', ')']).next().unwrap());
        let labels: BTreeSet<_> = between(query, "by (", ")").flat_map(|labels| labels.split(", ")).collect();
        for selector in selectors.map(|selector| format!("tokenward_{selector}")) {
            eventually(&selector, async || ask(&selector).await != json!([])).await;
            let series = ask(&selector).await;
            assert!(labels.iter().all(|label| series[0]["metric"][label].is_string()), "{query}");
        }
    }
}
