//! The metrics listener: `/metrics`, `/healthz` and `/readyz`.

use http::StatusCode;

use super::reply::{self, Reply};
use crate::auth::Auth;

const TEXT: &str = "text/plain; charset=utf-8";

pub fn health(auth: &Auth, path: &str, stopping: bool) -> Reply {
    match path {
        "/healthz" => reply::content(StatusCode::OK, TEXT, "ok\n"),
        "/readyz" if stopping => reply::content(StatusCode::SERVICE_UNAVAILABLE, TEXT, "shutting down\n"),
        "/readyz" => match auth.readiness() {
            Ok(()) => reply::content(StatusCode::OK, TEXT, "ready\n"),
            Err(cause) => reply::content(StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("{cause}\n")),
        },
        "/metrics" => {
            auth.node.metrics.feed_up.set(auth.node.store.is_feed_alive().into());
            auth.node.metrics.sessions_active.set(auth.node.active_sessions.count() as i64);
            match auth.node.metrics.render() {
                Ok(text) => reply::content(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", text),
                Err(error) => reply::content(StatusCode::INTERNAL_SERVER_ERROR, TEXT, error.to_string()),
            }
        }
        _ => reply::content(StatusCode::NOT_FOUND, TEXT, "this listener has /metrics, /healthz and /readyz\n"),
    }
}
