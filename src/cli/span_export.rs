//! Sends the waiting spans to the collector that the config in effect names.

use std::sync::Arc;
use std::time::Duration;

use http::Method;
use http::header::CONTENT_TYPE;
use opentelemetry_sdk::trace::SpanData;
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{sleep, timeout};

use super::failure::Failure;
use crate::config::Endpoint;
use crate::issuer::HttpClient;
use crate::proxy::Gateway;
use crate::telemetry::{SPANS, encode_spans};

const INTERVAL: Duration = Duration::from_secs(1);
const LAST_EXPORT: Duration = Duration::from_secs(2);
const REPLY_LIMIT: usize = 64 << 10;

pub struct SpanExport {
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl SpanExport {
    pub fn start(gateway: Arc<Gateway>) -> Self {
        let (stop, stopped) = oneshot::channel();
        Self { stop, task: tokio::spawn(Exporter { gateway, client: None, is_failing: false }.run(stopped)) }
    }

    /// Sends what still waits, unless the collector is too slow.
    pub async fn finish(self) {
        drop(self.stop);
        let _ = timeout(LAST_EXPORT, self.task).await;
    }
}

struct Exporter {
    gateway: Arc<Gateway>,
    client: Option<HttpClient>,
    is_failing: bool,
}

impl Exporter {
    async fn run(mut self, mut stopped: oneshot::Receiver<()>) {
        loop {
            tokio::select! {
                biased;
                _ = &mut stopped => break,
                // A collector that fails gets one try in each interval, however many spans there are.
                () = SPANS.until_batch_is_full(), if !self.is_failing => {}
                () = sleep(INTERVAL) => {}
            }
            self.export_batch().await;
        }
        while self.export_batch().await {}
    }

    /// Gives whether any span was delivered.
    async fn export_batch(&mut self) -> bool {
        let spans = SPANS.take_batch();
        if spans.is_empty() {
            return false;
        }
        let (auth, count) = (self.gateway.active_config().auth.clone(), spans.len() as u64);
        let counter = |outcome| auth.node.metrics.spans.with_label_values(&[outcome]);
        let Some(endpoint) = auth.config.tracing.as_ref().and_then(|tracing| tracing.endpoint.as_ref()) else {
            counter("dropped").inc_by(count);
            return false;
        };
        let sent = self.send(endpoint, spans).await;
        match &sent {
            Ok(()) if self.is_failing => tracing::info!("the trace collector accepts spans again"),
            Err(Failure(cause)) if !self.is_failing => tracing::warn!(cause, "the collector takes no spans"),
            _ => {}
        }
        self.is_failing = sent.is_err();
        counter(if self.is_failing { "failed" } else { "exported" }).inc_by(count);
        sent.is_ok()
    }

    /// Reading the system's roots and encoding a batch are both too slow for a request thread.
    async fn send(&mut self, endpoint: &Endpoint, spans: Vec<SpanData>) -> Result<(), Failure> {
        let client = match self.client.take().filter(|client| client.endpoint == *endpoint) {
            Some(client) => client,
            None => {
                let endpoint = endpoint.clone();
                spawn_blocking(move || HttpClient::new(&endpoint, REPLY_LIMIT)).await??
            }
        };
        let client = self.client.insert(client);
        let body = spawn_blocking(move || encode_spans(spans)).await?;
        let request = client.request(Method::POST, &endpoint.url).header(CONTENT_TYPE, "application/x-protobuf");
        Ok(client.send(request.body(body)).await?.require_success()?)
    }
}
