//! The headers in which two requests may differ and still be the same to an app.

use http::HeaderName;

/// They frame or trace a request, and cannot hold a credential.
const IGNORED_HEADERS: [&str; 23] = [
    "content-length",
    "content-type",
    "priority",
    "x-request-id",
    "x-correlation-id",
    "cf-ray",
    "traceparent",
    "tracestate",
    "baggage",
    "b3",
    "sentry-trace",
    "x-amzn-trace-id",
    "x-cloud-trace-context",
    "x-amz-cf-id",
    "x-azure-ref",
    "x-request-start",
    "request-id",
    "newrelic",
    "uber-trace-id",
    "elastic-apm-traceparent",
    "sw8",
    // The sharing key has the client's address in their place: the path through the load balancers may differ.
    "x-forwarded-for",
    "x-forwarded-port",
];
/// Client hints, and two more families of trace context.
const IGNORED_PREFIXES: [&str; 3] = ["sec-ch-", "x-b3-", "x-datadog-"];

pub fn is_ignored_header(name: &HeaderName) -> bool {
    IGNORED_HEADERS.contains(&name.as_str()) || IGNORED_PREFIXES.iter().any(|prefix| name.as_str().starts_with(prefix))
}
