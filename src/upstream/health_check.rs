//! The health check: a connection made as a request's would be, and a GET if a path is set.

use std::sync::Arc;

use pingora_http::RequestHeader;
use pingora_load_balancing::Backend;

use super::balancer::Member;
use super::in_flight::is_overload;
use super::peer_template::PeerTemplate;
use super::single_call::{SingleCall, connect, describe_error, prepare_connector};
use crate::config::{self, Upstream};

const REPLY_LIMIT: usize = 1 << 20;

pub struct Fault {
    pub cause: String,
    /// The gateway could not make the check, as when it is out of files.
    is_own: bool,
}

pub struct HealthProbe {
    upstream: String,
    config: config::HealthCheck,
    host: Option<String>,
    template: Arc<PeerTemplate>,
}

impl HealthProbe {
    pub(super) fn new(upstream: &str, config: &Upstream, template: Arc<PeerTemplate>) -> Self {
        Self {
            upstream: upstream.to_owned(),
            config: config.health_check.clone().unwrap_or_default(),
            host: config.host.clone(),
            template,
        }
    }

    pub async fn run(&self, backend: &Backend) -> Result<(), Fault> {
        // Before the timeout starts, so that the server is not blamed for the wait.
        prepare_connector();
        let peer = self.template.peer(backend);
        let attempt = async {
            let Some(path) = &self.config.path else { return connect(&peer).await.map(|_| None) };
            let mut request = RequestHeader::build("GET", path.as_bytes(), None)?;
            let host = match &self.host {
                Some(host) => host.clone(),
                None if !peer.sni.is_empty() => peer.sni.clone(),
                None => backend.addr.to_string(),
            };
            request.insert_header("Host", host)?;
            let reply = SingleCall::start(&peer, request).await?.finish(REPLY_LIMIT).await?;
            Ok(Some(reply.require_whole()?.head.status))
        };
        let servers_fault = |cause| Err(Fault { cause, is_own: false });
        match tokio::time::timeout(self.config.timeout.duration(), attempt).await {
            Ok(Ok(Some(status))) if !status.is_success() => {
                servers_fault(format!("the health check answered {status}"))
            }
            Ok(Ok(_)) => Ok(()),
            Ok(Err(error)) => Err(Fault { cause: describe_error(&error), is_own: is_overload(&error) }),
            Err(_) => servers_fault("no answer in time".to_owned()),
        }
    }

    /// Runs the check, and notes the outcome in the server's state.
    pub async fn check(&self, member: &Member) {
        let fault = self.run(&member.backend).await.err();
        let (upstream, server) = (self.upstream.as_str(), member.state.address);
        let (healthy, cause) = (fault.is_none(), fault.as_ref().map(|fault| fault.cause.as_str()));
        if fault.as_ref().is_some_and(|fault| fault.is_own) {
            tracing::warn!(upstream, %server, cause, "the gateway has no room for a health check");
        } else if member.state.note_check(healthy, &self.config) {
            tracing::warn!(upstream, %server, healthy, cause, "a server's health changed");
        }
    }
}
