//! A request's place in a trace: the W3C `traceparent` that came, and the one that goes on.

use std::num::NonZeroU32;
use std::sync::LazyLock;

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use http::{HeaderMap, HeaderName};
use opentelemetry::{SpanId, TraceId};
use opentelemetry_sdk::trace::{IdGenerator, RandomIdGenerator};

static TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

/// Anyone can send the sampled flag, and a trusted proxy passes it on unread, so it is followed only this often.
const FOLLOWED_PER_SECOND: NonZeroU32 = NonZeroU32::MIN.saturating_add(99);
static FOLLOWED: LazyLock<DefaultDirectRateLimiter> =
    LazyLock::new(|| RateLimiter::direct(Quota::per_second(FOLLOWED_PER_SECOND)));

#[derive(Clone, Copy)]
pub struct TraceParent {
    pub trace: TraceId,
    pub span: SpanId,
    pub is_sampled: bool,
}

impl TraceParent {
    /// The SDK's propagator allocates, and takes ids of any length.
    fn parse(text: &[u8]) -> Option<Self> {
        let mut fields = text.split(|byte| *byte == b'-');
        let [version] = lower_hex(fields.next()?)?;
        let trace = TraceId::from_bytes(lower_hex(fields.next()?)?);
        let span = SpanId::from_bytes(lower_hex(fields.next()?)?);
        let [flags] = lower_hex(fields.next()?)?;
        // Only a later version may have more fields.
        let is_known = version != 0xff && (version > 0 || fields.next().is_none());
        let is_valid = is_known && trace != TraceId::INVALID && span != SpanId::INVALID;
        is_valid.then_some(Self { trace, span, is_sampled: flags & 1 == 1 })
    }

    pub fn header(&self) -> String {
        format!("00-{}-{}-{:02x}", self.trace, self.span, u8::from(self.is_sampled))
    }
}

fn lower_hex<const N: usize>(digits: &[u8]) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    hex::decode_to_slice(digits, &mut bytes).ok()?;
    (!digits.iter().any(u8::is_ascii_uppercase)).then_some(bytes)
}

#[derive(Default)]
pub struct RequestTrace {
    pub parent: Option<TraceParent>,
    /// The gateway's span. There is one only with `[tracing]`.
    pub own: Option<TraceParent>,
    is_malformed: bool,
}

impl RequestTrace {
    pub fn begin(headers: &HeaderMap, sample_ratio: Option<f64>) -> Self {
        let mut fields = headers.get_all(&TRACEPARENT).iter();
        let sent = fields.next();
        let parent = sent.filter(|_| fields.next().is_none()).and_then(|field| TraceParent::parse(field.as_bytes()));
        let own = sample_ratio.map(|ratio| {
            let random = RandomIdGenerator::default();
            // Not by the trace id, which the client can choose.
            let is_drawn =
                || (u64::from_be_bytes(random.new_span_id().to_bytes()) >> 11) as f64 / 2f64.powi(53) < ratio;
            TraceParent {
                trace: parent.map_or_else(|| random.new_trace_id(), |parent| parent.trace),
                span: random.new_span_id(),
                is_sampled: match parent {
                    Some(parent) => parent.is_sampled && (is_drawn() || FOLLOWED.check().is_ok()),
                    None => is_drawn(),
                },
            }
        });
        Self { parent, own, is_malformed: sent.is_some() && parent.is_none() }
    }

    pub fn id(&self) -> Option<TraceId> {
        self.own.or(self.parent).map(|context| context.trace)
    }

    pub fn is_sampled(&self) -> bool {
        self.own.is_some_and(|own| own.is_sampled)
    }

    /// Whether the client's field of this name is kept from the upstream. A `tracestate` belongs to its parent.
    pub fn drops(&self, name: &HeaderName) -> bool {
        (self.own.is_some() || self.is_malformed)
            && (*name == TRACEPARENT || (self.parent.is_none() && name == "tracestate"))
    }
}
