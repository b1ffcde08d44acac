//! A client connection that holds each request head to its limits while it arrives.
//!
//! Pingora times each read and not the whole head, fixes the head's size at 1 MiB, and waits for ever
//! for the HTTP/2 preface. This wrapper sits under it and closes those gaps. It also sends what Pingora leaves
//! unsent: the start of a sized body, and a last GOAWAY.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker};

use async_trait::async_trait;
use pingora_core::protocols::raw_connect::ProxyDigest;
use pingora_core::protocols::tls::{SslDigest, TlsRef};
use pingora_core::protocols::{
    ALPN, GetProxyDigest, GetSocketDigest, GetTimingDigest, Peek, Shutdown, SocketDigest, Ssl, Stream, TimingDigest,
    UniqueID, UniqueIDType,
};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::time::Sleep;

use super::goaway::LastStream;
use crate::api;
use crate::auth::{Reason, Refusal};
use crate::config::Limits;
use crate::proxy::{has_request_head, head_too_large, new_request_id, note_client_write, too_many_fields};

const H2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

#[derive(Debug)]
pub struct HeadLimitedStream {
    inner: Stream,
    limits: Limits,
    /// Set from outside before each HTTP/1 request.
    expects_head: AtomicBool,
    head: HeadProgress,
    deadline: Option<Pin<Box<Sleep>>>,
    /// The connection's first bytes, read to tell the protocols apart and not yet passed on.
    opening: Vec<u8>,
    /// Set from outside too: what was counted so far belongs to an earlier head.
    is_new_head: AtomicBool,
    has_unflushed: bool,
    is_write_blocked: bool,
    /// Set while an HTTP/2 connection is open.
    last_stream: Option<LastStream>,
}

#[derive(Debug, Default)]
struct HeadProgress {
    bytes: usize,
    lines: usize,
    line_has_text: bool,
}

impl HeadLimitedStream {
    /// `None` if the client does not begin within the header timeout.
    pub async fn open(mut inner: Stream, limits: Limits) -> Option<Self> {
        let mut deadline = Box::pin(tokio::time::sleep(limits.header_timeout.duration()));
        let mut opening = Vec::with_capacity(1024);
        while opening.len() < H2_PREFACE.len() && H2_PREFACE.starts_with(&opening) {
            tokio::select! {
                read = inner.read_buf(&mut opening) => read.ok().filter(|bytes| *bytes > 0)?,
                () = &mut deadline => return None,
            };
        }
        let last_stream = opening.starts_with(H2_PREFACE).then(|| LastStream::after_preface(H2_PREFACE.len()));
        let deadline = last_stream.is_none().then_some(deadline);
        Some(Self {
            inner,
            limits,
            expects_head: AtomicBool::new(false),
            head: HeadProgress::default(),
            deadline,
            opening,
            is_new_head: AtomicBool::new(false),
            has_unflushed: false,
            is_write_blocked: false,
            last_stream,
        })
    }

    pub fn expect_head(&self) {
        // A head that was pipelined, wholly or in part, can end without being seen here.
        let is_unfinished = self.expects_head.swap(true, Ordering::Relaxed);
        self.is_new_head.store(is_unfinished, Ordering::Relaxed);
    }

    /// Tells the watchdog when the wait is for the client.
    fn note_write<T>(&mut self, outcome: Poll<T>) -> Poll<T> {
        if std::mem::replace(&mut self.is_write_blocked, outcome.is_pending()) || outcome.is_pending() {
            note_client_write(outcome.is_pending());
        }
        outcome
    }

    fn poll_bytes(&mut self, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.opening.is_empty() {
            return Pin::new(&mut self.inner).poll_read(context, buffer);
        }
        let rest = self.opening.split_off(buffer.remaining().min(self.opening.len()));
        buffer.put_slice(&self.opening);
        self.opening = rest;
        Poll::Ready(Ok(()))
    }

    fn count_head_bytes(&mut self, mut bytes: &[u8]) -> Result<(), Refusal> {
        let head = &mut self.head;
        while !bytes.is_empty() {
            let end = memchr::memchr(b'\n', bytes);
            let (line, rest) = bytes.split_at(end.map_or(bytes.len(), |end| end + 1));
            head.bytes += line.len();
            head.line_has_text = head.line_has_text || line.iter().any(|byte| !matches!(byte, b'\r' | b'\n'));
            if head.bytes > self.limits.header_size.bytes() {
                return Err(head_too_large(&self.limits));
            }
            if end.is_some() && head.line_has_text {
                head.line_has_text = false;
                head.lines += 1;
            } else if end.is_some() && head.lines > 0 {
                // An empty line ends the head, unless it comes before the request line (RFC 9112 section 2.2).
                self.head = HeadProgress::default();
                self.deadline = None;
                self.expects_head.store(false, Ordering::Relaxed);
                return Ok(());
            }
            // The first line is not a field.
            if head.lines > usize::from(self.limits.header_fields) + 1 {
                return Err(too_many_fields(&self.limits));
            }
            bytes = rest;
        }
        Ok(())
    }

    fn check_deadline(&mut self, context: &mut Context<'_>) -> Result<(), Refusal> {
        let timeout = self.limits.header_timeout.duration();
        let deadline = self.deadline.get_or_insert_with(|| Box::pin(tokio::time::sleep(timeout)));
        if deadline.as_mut().poll(context).is_ready() {
            return Err(
                Reason::RequestTimeout.because("the request headers did not arrive within limits.header_timeout")
            );
        }
        Ok(())
    }

    /// One attempt to tell the client why. Nothing else is being written while a head is awaited.
    fn refuse(&mut self, refusal: &Refusal, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let reply = api::refusal(refusal, new_request_id().to_str().unwrap_or_default());
        let status = reply.status();
        let length = reply.body().len();
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: application/json\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n"
        );
        let _ = Pin::new(&mut self.inner).poll_write(context, &[head.as_bytes(), reply.body()].concat());
        let _ = Pin::new(&mut self.inner).poll_shutdown(context);
        // Closing with unread bytes would reset the connection, and the client might never see the answer.
        let mut unread = [0; 16 << 10];
        for _ in 0..64 {
            let mut buffer = ReadBuf::new(&mut unread);
            let read = Pin::new(&mut self.inner).poll_read(context, &mut buffer);
            if !matches!(read, Poll::Ready(Ok(()))) || buffer.filled().is_empty() {
                break;
            }
        }
        Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()))
    }
}

impl AsyncRead for HeadLimitedStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        let read = self.poll_bytes(context, buffer);
        if let Some(last_stream) = &mut self.last_stream {
            last_stream.follow(&buffer.filled()[start..]);
            return read;
        }
        // Pingora watches the client while it waits for the upstream, and flushes a sized body only at its end.
        if read.is_pending() && self.has_unflushed {
            self.has_unflushed = Pin::new(&mut self.inner).poll_flush(context).is_pending();
        }
        if !self.expects_head.load(Ordering::Relaxed) || has_request_head() {
            return read;
        }
        if std::mem::take(self.is_new_head.get_mut()) {
            (self.head, self.deadline) = (HeadProgress::default(), None);
        }
        // One CRLF after a request does not begin the next.
        let has_begun = self.head.bytes > 2 || self.head.line_has_text || self.head.lines > 0;
        let within_limits = match read {
            Poll::Ready(Ok(())) => self.count_head_bytes(&buffer.filled()[start..]),
            // Most heads come in one piece, and never need the timer.
            Poll::Pending if has_begun || self.deadline.is_some() => self.check_deadline(context),
            _ => Ok(()),
        };
        if let Err(refusal) = within_limits {
            buffer.set_filled(start);
            return self.refuse(&refusal, context);
        }
        read
    }
}

impl AsyncWrite for HeadLimitedStream {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.has_unflushed = true;
        let written = Pin::new(&mut self.inner).poll_write(context, bytes);
        self.note_write(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.has_unflushed = true;
        let written = Pin::new(&mut self.inner).poll_write_vectored(context, slices);
        self.note_write(written)
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.inner).poll_flush(context);
        self.has_unflushed = flushed.is_pending();
        self.note_write(flushed)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        // The h2 crate has sent its own GOAWAY by now.
        self.last_stream = None;
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}

impl Drop for HeadLimitedStream {
    /// One attempt, and only between frames.
    fn drop(&mut self) {
        if let Some(last_stream) = self.last_stream.take().filter(|_| !self.has_unflushed) {
            let mut context = Context::from_waker(Waker::noop());
            let _ = Pin::new(&mut self.inner).poll_write(&mut context, &last_stream.goaway());
            let _ = Pin::new(&mut self.inner).poll_flush(&mut context);
        }
    }
}

#[async_trait]
impl Peek for HeadLimitedStream {
    async fn try_peek(&mut self, buffer: &mut [u8]) -> io::Result<bool> {
        let length = buffer.len().min(self.opening.len());
        buffer[..length].copy_from_slice(&self.opening[..length]);
        Ok(true)
    }
}

#[async_trait]
impl Shutdown for HeadLimitedStream {
    async fn shutdown(&mut self) {
        Shutdown::shutdown(&mut *self.inner).await;
    }
}

impl UniqueID for HeadLimitedStream {
    fn id(&self) -> UniqueIDType {
        self.inner.id()
    }
}

impl Ssl for HeadLimitedStream {
    fn get_ssl(&self) -> Option<&TlsRef> {
        self.inner.get_ssl()
    }

    fn get_ssl_digest(&self) -> Option<Arc<SslDigest>> {
        self.inner.get_ssl_digest()
    }

    fn selected_alpn_proto(&self) -> Option<ALPN> {
        self.inner.selected_alpn_proto().filter(|_| self.opening.starts_with(H2_PREFACE))
    }
}

impl GetTimingDigest for HeadLimitedStream {
    fn get_timing_digest(&self) -> Vec<Option<TimingDigest>> {
        self.inner.get_timing_digest()
    }
}

impl GetProxyDigest for HeadLimitedStream {
    fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
        self.inner.get_proxy_digest()
    }
}

impl GetSocketDigest for HeadLimitedStream {
    fn get_socket_digest(&self) -> Option<Arc<SocketDigest>> {
        self.inner.get_socket_digest()
    }
}
