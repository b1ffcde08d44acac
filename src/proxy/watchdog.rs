//! Ends a request from outside: an upstream that stays silent, or a stream whose session is over.
//!
//! Pingora has no hook that runs while nothing flows. So [`watch_request`] wraps the whole request, and the
//! hooks, which run inside the same task, tell it what to wait for. Dropping the request closes both
//! HTTP/1 sockets, or resets that one HTTP/2 stream and no other.

use std::cell::RefCell;
use std::future::poll_fn;
use std::os::fd::RawFd;
use std::pin::{Pin, pin};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use nix::sys::socket::{Shutdown, shutdown};
use tokio::sync::oneshot;
use tokio::time::{Instant, Sleep};

use super::gateway::Gateway;
use crate::auth::{Identity, Reason};

/// Each check reads the node's cache, so ten thousand idle streams cost the store nothing.
const STREAM_CHECK: Duration = Duration::from_millis(400);

tokio::task_local! {
    static WATCH: RefCell<Watch>;
}

#[derive(Default)]
struct Watch {
    wait: Option<UpstreamWait>,
    timed_out: bool,
    /// Completes when the stream must end. Taken out when the wrapper first sees it.
    stream_end: Option<oneshot::Receiver<()>>,
}

#[derive(Clone, Copy)]
struct UpstreamWait {
    timeout: Duration,
    until: Instant,
    /// The upstream's socket, while no response has begun. It is cleared before Pingora can close or pool it.
    socket: Option<RawFd>,
}

/// `None` if the request was cut.
pub async fn watch_request<T>(request: impl Future<Output = T>) -> Option<T> {
    let mut request = pin!(request);
    let mut timer = pin!(None::<Sleep>);
    let mut stream_end = None;
    let watched = poll_fn(|context| {
        if let Poll::Ready(done) = request.as_mut().poll(context) {
            return Poll::Ready(Some(done));
        }
        let is_stalled = with_watch(|watch| {
            if let Some(receiver) = watch.stream_end.take() {
                stream_end = Some(receiver);
            }
            watch.poll_wait(timer.as_mut(), context)
        });
        let is_over = stream_end.as_mut().is_some_and(|receiver| Pin::new(receiver).poll(context).is_ready());
        if is_stalled || is_over { Poll::Ready(None) } else { Poll::Pending }
    });
    WATCH.scope(RefCell::default(), watched).await
}

impl Watch {
    /// Gives whether the request must be dropped.
    fn poll_wait(&mut self, mut timer: Pin<&mut Option<Sleep>>, context: &mut Context<'_>) -> bool {
        let Some(wait) = self.wait else { return false };
        // Progress only moves `until`. The timer catches up when it fires, so a chunk costs no timer work.
        loop {
            if let Some(sleep) = timer.as_mut().as_pin_mut()
                && sleep.deadline() <= wait.until
                && sleep.poll(context).is_pending()
            {
                return false;
            }
            if Instant::now() >= wait.until {
                break;
            }
            timer.set(Some(tokio::time::sleep_until(wait.until)));
        }
        self.wait = None;
        let Some(socket) = wait.socket else { return true };
        // Pingora then fails the attempt in its usual way, and the client gets a proper 504.
        self.timed_out = true;
        shutdown(socket, Shutdown::Both).is_err()
    }
}

pub fn await_response(socket: RawFd, timeout: Duration) {
    with_watch(|watch| {
        watch.wait = Some(UpstreamWait { timeout, until: Instant::now() + timeout, socket: Some(socket) })
    });
}

pub fn await_body(timeout: Duration) {
    with_watch(|watch| watch.wait = Some(UpstreamWait { timeout, until: Instant::now() + timeout, socket: None }));
}

pub fn note_progress() {
    with_watch(|watch| {
        if let Some(wait) = &mut watch.wait {
            wait.until = Instant::now() + wait.timeout;
        }
    });
}

/// Gives whether the wait had run out.
pub fn stop_waiting() -> bool {
    with_watch(|watch| {
        watch.wait = None;
        std::mem::take(&mut watch.timed_out)
    })
}

/// Ends the stream when its session ends. The checks have their own task, or each would poll the whole request too.
pub fn guard_stream(gateway: Arc<Gateway>, identity: Identity, cut: Arc<OnceLock<Reason>>) {
    // The task ends the stream by returning, which drops the sender.
    let (mut sender, receiver) = oneshot::channel();
    tokio::spawn(async move {
        while tokio::time::timeout(STREAM_CHECK, sender.closed()).await.is_err() {
            // The config in effect now, not the request's: a reload may have removed a key.
            let auth = gateway.active_config().auth.clone();
            if let Err(refusal) = Box::pin(auth.check_stream(&identity)).await {
                let _ = cut.set(refusal.reason);
                return;
            }
        }
    });
    with_watch(|watch| watch.stream_end = Some(receiver));
}

fn with_watch<T: Default>(change: impl FnOnce(&mut Watch) -> T) -> T {
    WATCH.try_with(|watch| change(&mut watch.borrow_mut())).unwrap_or_default()
}
