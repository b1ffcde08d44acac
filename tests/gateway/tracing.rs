//! `traceparent` on its way through, and the spans as a collector decodes them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use nix::sys::signal::Signal;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::any_value::Value as Any;
use opentelemetry_proto::tonic::trace::v1::Span;
use parking_lot::Mutex;
use prost::Message;
use serde_json::Value;

use crate::harness::*;

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const PARENT: &str = "00f067aa0ba902b7";

fn traceparent(flags: &str) -> String {
    format!("00-{TRACE}-{PARENT}-{flags}")
}

/// The same request for the direct path and, by a hop-by-hop field, for Pingora's.
fn both_paths(call: impl Fn() -> Call) -> [Call; 2] {
    [call(), call().header("te", "trailers")]
}

struct Collector {
    config: String,
    bodies: Arc<Mutex<Vec<Bytes>>>,
}

impl Collector {
    async fn start() -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let config = format!("tracing.otlp_url = 'http://{}'", listener.local_addr().unwrap());
        let bodies = Arc::new(Mutex::new(Vec::new()));
        let kept = bodies.clone();
        let service = hyper::service::service_fn(move |request: http::Request<Incoming>| {
            let kept = kept.clone();
            async move {
                assert_eq!(request.uri(), "/v1/traces");
                assert_eq!(request.headers()["content-type"], "application/x-protobuf");
                let body = request.into_body().collect().await?.to_bytes();
                kept.lock().push(body);
                Ok::<_, hyper::Error>(http::Response::new(Empty::<Bytes>::new()))
            }
        });
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                let builder = hyper::server::conn::http1::Builder::new();
                tokio::spawn(builder.serve_connection(TokioIo::new(socket), service.clone()));
            }
        });
        Self { config, bodies }
    }

    fn spans(&self) -> Vec<Span> {
        let exports = self.bodies.lock().clone().into_iter().map(ExportTraceServiceRequest::decode);
        let scopes = exports.flat_map(|export| export.unwrap().resource_spans).flat_map(|spans| spans.scope_spans);
        scopes.flat_map(|scope| scope.spans).collect()
    }

    async fn span(&self, is_wanted: impl Fn(&Span) -> bool) -> Span {
        eventually("the span comes", async || self.spans().iter().any(&is_wanted)).await;
        self.spans().into_iter().find(is_wanted).unwrap()
    }

    async fn attributes_at(&self, path: &str) -> BTreeMap<String, String> {
        attributes(&self.span(|span| attributes(span)["url.path"] == path).await)
    }
}

fn attributes(span: &Span) -> BTreeMap<String, String> {
    let pairs = span.attributes.iter().cloned().map(|pair| match pair.value.unwrap().value.unwrap() {
        Any::StringValue(text) => (pair.key, text),
        Any::IntValue(number) => (pair.key, number.to_string()),
        other => panic!("{other:?}"),
    });
    pairs.collect()
}

#[tokio::test]
async fn without_tracing_a_traceparent_passes_as_it_came_and_its_id_is_logged() {
    let site = Site::new().await;
    let gateway = site.start("").await;
    let sent = traceparent("01");
    let traced = |call: Call| call.header("traceparent", &sent).header("tracestate", "shop=1");
    for call in both_paths(|| traced(gateway.login("ann"))) {
        call.await.ok();
    }
    for seen in site.app.seen("/login") {
        assert!(seen.headers["traceparent"] == sent && seen.headers["tracestate"] == "shop=1");
    }
    assert_eq!(gateway.audit("login").await["trace_id"], TRACE);
    assert!(gateway.logs("\"path\":\"/login\"").await.contains(&format!("\"trace_id\":\"{TRACE}\"")));
    traced(gateway.admin("DELETE", "/v1/users/ann/sessions")).await;
    assert_eq!(gateway.audit("revocation").await["trace_id"], TRACE);

    let reply = gateway.get("/untraced").bearer(&gateway.session("bob").await.access).await.ok();
    assert!(reply.upstream_saw("traceparent").is_empty());
    assert!(!gateway.logs("/untraced").await.contains("trace_id"));
}

#[tokio::test]
async fn a_malformed_traceparent_is_no_error_and_goes_no_further() {
    let (site, collector) = (Site::new().await, Collector::start().await);
    let gateway = site.start("").await;
    let (token, good) = (gateway.session("ann").await.access, traceparent("01"));
    let malformed = [
        vec![String::new()],
        vec![good.to_uppercase()],
        vec![format!("{good}-more")],
        vec![format!("ff-{TRACE}-{PARENT}-01")],
        vec![format!("00-{TRACE}-{}-01", "0".repeat(16))],
        vec![format!("00-{}-{PARENT}-01", "0".repeat(32))],
        vec![format!("00-{TRACE}-1-01")],
        vec![format!("00-{TRACE}-{PARENT}-é")],
        vec![good.clone(), good.clone()],
    ];
    for (config, own_fields) in [("", 0), (collector.config.as_str(), 1)] {
        site.reload(&gateway, config).await;
        for fields in &malformed {
            let call = || fields.iter().fold(gateway.api(&token), |call, field| call.header("traceparent", field));
            for call in both_paths(call) {
                let reply = call.header("tracestate", "shop=1").await.ok();
                let passed = reply.upstream_saw("traceparent");
                assert!(passed.len() == own_fields && reply.upstream_saw("tracestate").is_empty(), "{fields:?}");
                assert!(!passed.concat().contains(TRACE));
            }
        }
    }
    assert!(collector.span(|_| true).await.parent_span_id.is_empty());
    assert!(!gateway.log().contains(TRACE));
}

#[tokio::test]
async fn the_upstream_gets_the_exported_span_as_its_parent_on_both_paths() {
    let (site, collector) = (Site::new().await, Collector::start().await);
    let gateway = site.start(&collector.config).await;
    let token = gateway.session("ann").await.access;
    for call in both_paths(|| gateway.api(&token).header("traceparent", &traceparent("01"))) {
        let reply = call.header("tracestate", "shop=1").await.ok();
        let id = reply.upstream_saw("x-request-id")[0];
        let span = collector.span(|span| attributes(span)["tokenward.request_id"] == id).await;
        assert_eq!(reply.upstream_saw("traceparent"), [format!("00-{TRACE}-{}-01", hex::encode(&span.span_id))]);
        assert_eq!(reply.upstream_saw("tracestate"), ["shop=1"]);
        assert_eq!([hex::encode(&span.trace_id), hex::encode(&span.parent_span_id)], [TRACE, PARENT]);
        assert!(span.span_id != span.parent_span_id && span.start_time_unix_nano < span.end_time_unix_nano);
    }
    gateway.get("/new").await.is(401);
    let line: Value = serde_json::from_str(&gateway.logs("/new").await).unwrap();
    collector.span(|span| line["trace_id"] == hex::encode(&span.trace_id)).await;
    assert_eq!(collector.spans().len(), 3);
}

#[tokio::test]
async fn a_span_notes_the_check_a_renewal_and_a_refusal_and_no_token_or_query() {
    let (site, collector) = (Site::new().await, Collector::start().await);
    let mut gateway = site.start(&merge(&[LEGACY, &collector.config, "log.access = false"])).await;
    let token = gateway.session("ann").await.access;
    gateway.get("/first?code=in-the-query").bearer(&token).await.ok();
    let again = gateway.get(&format!("/again/{token}")).header("traceparent", &traceparent("01"));
    again.header("tracestate", &format!("shop={token}")).bearer(&token).await.ok();
    gateway.get("/expired").bearer(&aged(&gateway.session("bob").await.access, 3600)).await.ok();
    gateway.renew(&aged(&gateway.session("eve").await.access, 1700)).await.ok();
    let refused = gateway.get("/refused").bearer("junk-token").await.is(401);
    // What still waits is sent at exit.
    gateway.signal(Signal::SIGTERM);
    assert!(gateway.exit().await.success());

    let first = collector.attributes_at("/first").await;
    assert_eq!([&first["tokenward.check"], &first["http.response.status_code"]], ["local", "200"]);
    assert!(!first.contains_key("tokenward.renewal") && !first.contains_key("tokenward.reason"));
    assert_eq!(collector.attributes_at("/again/<token>").await["tokenward.check"], "cache");
    assert_eq!(collector.attributes_at("/expired").await["tokenward.renewal"], "inline");
    assert_eq!(collector.attributes_at("/auth/renew").await["tokenward.renewal"], "explicit");
    assert_eq!(collector.attributes_at("/refused").await["tokenward.reason"], refused.reason());
    let exported = String::from_utf8_lossy(&collector.bodies.lock().concat()).into_owned();
    assert!(["eyJ", "in-the-query", "junk-token"].iter().all(|secret| !exported.contains(secret)));
    assert!(!gateway.log().contains("\"target\":\"access\""));
}

#[tokio::test]
async fn a_client_can_ask_for_only_so_many_samples() {
    let (site, collector) = (Site::new().await, Collector::start().await);
    let gateway = site.start(&merge(&[&collector.config, "tracing.sample_ratio = 0\nlog.access = false"])).await;
    let token = gateway.session("ann").await.access;
    let is_sampled = async |call: Call| call.await.ok().upstream_saw("traceparent")[0].ends_with("-01");
    let flagged = |flags| gateway.api(&token).header("traceparent", &traceparent(flags));
    assert!(!is_sampled(gateway.api(&token)).await && !is_sampled(flagged("00")).await);

    let started = Instant::now();
    let calls = stream::iter(0..1000).map(|_| is_sampled(flagged("01"))).buffer_unordered(16);
    let sampled = calls.collect::<Vec<_>>().await.into_iter().filter(|is_sampled| *is_sampled).count();
    assert!((100..=101 + started.elapsed().as_millis() as usize / 10).contains(&sampled), "{sampled}");
    eventually("all are exported", async || gateway.metric("spans_total", &["exported"]).await == sampled as f64).await;
    assert_eq!(collector.spans().len(), sampled);
}

#[tokio::test]
async fn a_dead_or_stalled_collector_holds_up_no_request_and_no_exit() {
    let site = Site::new().await;
    let config = |url: &str| format!("tracing.otlp_url = '{url}'\nlog.access = false");
    let mut gateway = site.start(&config(&format!("http://127.0.0.1:{}", free_port()))).await;
    gateway.get("/api").await.is(401);
    gateway.logs("the collector takes no spans").await;
    eventually("it is counted", async || gateway.metric("spans_total", &["failed"]).await == 1.0).await;

    site.app.stub("/v1/traces", Stub::text(200, "").held());
    site.reload(&gateway, &config("http://$APP")).await;
    gateway.get("/api").await.is(401);
    site.app.until_seen("/v1/traces", 1).await;
    while gateway.metric("spans_total", &["dropped"]).await == 0.0 {
        stream::iter(0..1000).for_each_concurrent(16, async |_| drop(gateway.get("/api").await.is(401))).await;
        assert!(site.app.seen("/v1/traces").len() < 10, "the queue has no bound");
    }
    gateway.signal(Signal::SIGTERM);
    assert!(gateway.exit().await.success());
}

#[tokio::test]
async fn check_refuses_a_ratio_above_one_and_a_missing_url() {
    let site = Site::new().await;
    site.configure("tracing.sample_ratio = 5");
    site.run(&["check"]).await.failed().saying("not between 0 and 1").saying("`otlp_url` is missing");
}
