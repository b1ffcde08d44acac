//! The health check: a connection made as a request's would be, and a GET if a path is set.

use std::sync::Arc;

use async_trait::async_trait;
use pingora_core::{Error, ErrorType};
use pingora_http::RequestHeader;
use pingora_load_balancing::Backend;
use pingora_load_balancing::health_check::HealthCheck;

use super::peer_template::PeerTemplate;
use super::single_call::{SingleCall, connect, describe_error};
use crate::config::{self, Upstream};

const REPLY_LIMIT: usize = 1 << 20;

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

    pub async fn run(&self, backend: &Backend) -> Result<(), String> {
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
        match tokio::time::timeout(self.config.timeout.duration(), attempt).await {
            Ok(Ok(Some(status))) if !status.is_success() => Err(format!("the health check answered {status}")),
            Ok(outcome) => outcome.map(drop).map_err(|error| describe_error(&error)),
            Err(_) => Err("no answer in time".to_owned()),
        }
    }
}

#[async_trait]
impl HealthCheck for HealthProbe {
    async fn check(&self, target: &Backend) -> pingora_core::Result<()> {
        self.run(target).await.map_err(|cause| Error::explain(ErrorType::ConnectError, cause))
    }

    async fn health_status_change(&self, target: &Backend, healthy: bool) {
        tracing::warn!(upstream = self.upstream, server = %target.addr, healthy, "a server's health changed");
    }

    fn health_threshold(&self, success: bool) -> usize {
        if success { self.config.successes.into() } else { self.config.failures.into() }
    }
}
