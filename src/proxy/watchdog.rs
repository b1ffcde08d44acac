//! Ends a request from outside: an upstream that stays silent, or a stream whose session is over.
//!
//! Pingora has no hook that runs while nothing flows. So [`watch_request`] wraps the whole request, and the
//! hooks, which run inside the same task, tell it what to wait for. Dropping the request closes both
//! HTTP/1 sockets, or resets that one HTTP/2 stream and no other.

use std::cell::RefCell;
use std::future::poll_fn;
use std::os::fd::RawFd;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use nix::sys::socket::{Shutdown, shutdown};
use tokio::sync::oneshot;
use tokio::time::{Instant, Sleep};

use super::chunks_in_flight::ChunksInFlight;
use super::early_reply::{end_upload, has_refusal_waiting};

/// How often an upload that stands still is checked for an early reply.
const UPLOAD_CHECK: Duration = Duration::from_millis(250);

tokio::task_local! {
    static WATCH: RefCell<Watch>;
}

#[derive(Default)]
struct Watch {
    /// Known once the request's head has been read.
    client_idle: Option<Duration>,
    has_declared_length: bool,
    wait: Option<UpstreamWait>,
    /// The side that the wait ran out on.
    stalled: Option<Side>,
    /// The socket of an HTTP/1 upstream, during an attempt. It is cleared before Pingora can close or pool it.
    socket: Option<RawFd>,
    /// The client has more of its body to send.
    is_uploading: bool,
    is_client_write_blocked: bool,
    to_upstream: ChunksInFlight,
    to_client: ChunksInFlight,
    /// Completes when the stream must end. Taken out when the wrapper first sees it.
    stream_end: Option<oneshot::Receiver<()>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Client,
    Upstream,
}

#[derive(Clone, Copy)]
struct UpstreamWait {
    timeout: Duration,
    last_progress: Instant,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Head,
    Body,
    Answered,
}

/// `None` if the request was cut.
pub async fn watch_request<T>(request: impl Future<Output = T>) -> Option<T> {
    let mut request = pin!(Some(request));
    let mut timer = pin!(None::<Sleep>);
    let mut stream_end = None;
    let watched = poll_fn(|context| {
        if let Some(Poll::Ready(done)) = request.as_mut().as_pin_mut().map(|request| request.poll(context)) {
            return Poll::Ready(Some(done));
        }
        let is_stalled = with_watch(|watch| {
            if let Some(receiver) = watch.stream_end.take() {
                stream_end = Some(receiver);
            }
            watch.poll_wait(timer.as_mut(), context)
        });
        let is_over = stream_end.as_mut().is_some_and(|receiver| Pin::new(receiver).poll(context).is_ready());
        if !is_stalled && !is_over {
            return Poll::Pending;
        }
        // Dropped here, where the request can still ask why.
        request.set(None);
        Poll::Ready(None)
    });
    WATCH.scope(RefCell::default(), watched).await
}

impl Watch {
    /// Gives whether the request must be dropped.
    fn poll_wait(&mut self, mut timer: Pin<&mut Option<Sleep>>, context: &mut Context<'_>) -> bool {
        let Some(wait) = self.wait else { return false };
        let head_socket = self.socket.filter(|_| wait.stage == Stage::Head);
        let blocked_socket = head_socket.filter(|_| !self.to_upstream.is_empty());
        let (side, until) = self.deadline(wait);
        // Progress only moves the deadline. The timer catches up when it fires, so a chunk costs no timer work.
        loop {
            let now = Instant::now();
            // The side can change with no wake-up, so no sleep is longer than the upstream's time.
            let next = until.min(now + if blocked_socket.is_some() { UPLOAD_CHECK } else { wait.timeout });
            if let Some(sleep) = timer.as_mut().as_pin_mut()
                && sleep.deadline() <= next
            {
                if sleep.poll(context).is_pending() {
                    return false;
                }
                if let Some(socket) = blocked_socket.filter(|socket| has_refusal_waiting(*socket)) {
                    end_upload(socket);
                }
            }
            if now >= until {
                break;
            }
            timer.set(Some(tokio::time::sleep_until(next)));
        }
        (self.wait, self.stalled) = (None, Some(side));
        // Before the head, Pingora then fails the attempt in its usual way, and the client gets a proper answer.
        head_socket.is_none_or(|socket| shutdown(socket, Shutdown::Both).is_err())
    }

    /// Time spent waiting for the client is not the upstream's silence.
    fn deadline(&self, wait: UpstreamWait) -> (Side, Instant) {
        let written = self.to_upstream.last_written().max(self.to_client.last_written());
        let since = written.map_or(wait.last_progress, |written| written.max(wait.last_progress));
        let awaits_upload = self.is_uploading && self.to_upstream.is_empty();
        let awaits_download = self.is_client_write_blocked || !self.to_client.is_empty();
        // Nothing says that a body of unknown length has more to come, so its pauses get no extra time.
        if awaits_upload && !awaits_download && !self.has_declared_length && wait.stage != Stage::Answered {
            return (Side::Client, since + wait.timeout);
        }
        if awaits_upload || awaits_download || wait.stage == Stage::Answered {
            return (Side::Client, since + wait.timeout.max(self.client_idle.unwrap_or_default()));
        }
        (Side::Upstream, since + wait.timeout)
    }

    fn begin(&mut self, stage: Stage, timeout: Duration) {
        self.wait = Some(UpstreamWait { timeout, last_progress: Instant::now(), stage });
    }

    fn note_progress(&mut self) {
        if let Some(wait) = &mut self.wait {
            wait.last_progress = Instant::now();
        }
    }
}

pub fn note_request_head(client_idle: Duration, has_declared_length: bool) {
    with_watch(|watch| {
        watch.client_idle = Some(client_idle);
        watch.has_declared_length = has_declared_length;
    });
}

pub fn has_request_head() -> bool {
    with_watch(|watch| watch.client_idle.is_some())
}

pub fn await_response(socket: RawFd, timeout: Duration) {
    with_watch(|watch| {
        watch.socket = Some(socket);
        watch.begin(Stage::Head, timeout);
    });
}

pub fn await_body(timeout: Duration) {
    with_watch(|watch| watch.begin(Stage::Body, timeout));
}

pub fn note_progress() {
    with_watch(Watch::note_progress);
}

pub fn note_upload(chunk: Option<&mut Bytes>, has_more: bool) {
    with_watch(|watch| {
        watch.is_uploading = has_more;
        if let Some(chunk) = chunk.filter(|chunk| !chunk.is_empty()) {
            watch.to_upstream.track(chunk);
            watch.note_progress();
        }
    });
}

/// For an HTTP/2 client, whose socket is written by another task.
pub fn track_download(chunk: &mut Bytes) {
    with_watch(|watch| {
        if watch.wait.is_some() {
            watch.to_client.track(chunk);
        }
    });
}

pub fn note_client_write(is_blocked: bool) {
    with_watch(|watch| {
        if std::mem::replace(&mut watch.is_client_write_blocked, is_blocked) && !is_blocked {
            watch.note_progress();
        }
    });
}

/// The time that `write` takes is the client's.
pub async fn writing_to_client<T>(write: impl Future<Output = T>) -> T {
    note_client_write(true);
    let outcome = write.await;
    note_client_write(false);
    outcome
}

/// The upstream owes nothing more. If it has refused the request, it is sent no more of the body either.
pub fn note_response_end(status: u16) {
    with_watch(|watch| {
        if let Some(wait) = &mut watch.wait {
            wait.stage = Stage::Answered;
        }
        if let Some(socket) = watch.socket.take().filter(|_| watch.is_uploading && status >= 400) {
            end_upload(socket);
        }
    });
}

/// The response has begun, so a wait that ran out just before it no longer counts.
pub fn note_response_head() {
    with_watch(|watch| (watch.wait, watch.stalled) = (None, None));
}

/// Ends the attempt. Gives the side that stalled, if the wait had run out.
pub fn stop_waiting() -> Option<Side> {
    with_watch(|watch| {
        (watch.wait, watch.socket) = (None, None);
        watch.stalled.take()
    })
}

pub fn end_when(stream_end: oneshot::Receiver<()>) {
    with_watch(|watch| watch.stream_end = Some(stream_end));
}

fn with_watch<T: Default>(change: impl FnOnce(&mut Watch) -> T) -> T {
    WATCH.try_with(|watch| change(&mut watch.borrow_mut())).unwrap_or_default()
}
