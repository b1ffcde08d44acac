//! Entry points for `tests/fuzz`, one for each parser. Each also asserts what must hold for any input.
//! Only fuzzing and test builds have this module.
#![allow(clippy::unwrap_used)]

use std::sync::{Arc, LazyLock};

use http::{HeaderMap, HeaderValue};

use crate::api::{Params, cookie_pairs};
use crate::config::{Algorithm, Config, Source};
use crate::proxy::{BodyStart, Prepared, read_reply, read_request};
use crate::session::{Change, ForeignCutoff, ForeignLogin, Link, Login, Origin, Presented, Record, Refresh, Spared};
use crate::telemetry::Metrics;
use crate::token::{Claims, Id, Jwt, KeySet, Proof, RefreshToken, Signer, base64url, header_text};

const NOW: i64 = 1_800_000_000_000;

static SIGNER: LazyLock<Signer> = LazyLock::new(|| Signer::new(None, Some(Algorithm::HS256), &[7; 32]).unwrap());
static GATEWAY: LazyLock<Prepared> = LazyLock::new(|| {
    let text = "server.forward_auth = 'nginx'\nroutes = [{ path = '/', auth = 'none' }, { path = '/a/b' }, { path = '/c/{id}/d' }, { path = '/e', exact = true }, \
        { path = '/found', upstream = 'a', observe = 'logout' }, \
        { path = '/named', upstream = 'a', observe = 'logout', token_fields = { access = 'a.b', refresh = 'r' } }]\n\
        upstreams.a.servers = ['127.0.0.1:1']\npolicies.dual.scheme = 'dual'";
    Prepared::new(Config::parse(Source::new("fuzz".into(), text)).unwrap(), &Arc::new(Metrics::new().unwrap()), None)
        .unwrap()
});

/// The input as a token, and as each decoded part of one.
pub fn token(input: &[u8]) {
    let (text, encoded) = (String::from_utf8_lossy(input), base64url(input));
    for token in [text.into_owned(), format!("{encoded}.{encoded}.AAAA")] {
        assert!(!Jwt::parse(&token, 32).is_ok_and(|jwt| jwt.is_signed_by(&SIGNER.key)));
        assert!(Proof::verify(&token, "GET", "https://a/", None, NOW).is_err());
    }
    let _ = serde_json::from_slice(input).map(|json| KeySet::parse(&json, &[]));
    let Ok(claims) = Claims::parse(input, 32) else { return };
    let _ = (
        claims.times().map(|times| times.check_started(NOW, 30_000)),
        claims.has_scope("a"),
        claims.holds("a.b.c", &["x"]),
    );
    for text in claims.names().filter_map(|name| claims.text(name)) {
        assert_eq!(
            percent_encoding::percent_decode(
                HeaderValue::from_str(&header_text(&text)).unwrap().as_bytes().trim_ascii()
            )
            .decode_utf8()
            .unwrap(),
            text
        );
    }
    assert_eq!(Claims::parse(&serde_json::to_vec(&claims).unwrap(), 32), Ok(claims));
}

pub fn refresh_token(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let _ = (RefreshToken::key_id(&text), Params::parse(input).map(|params| params.get("refresh_token")));
    assert_eq!(RefreshToken::verify(&text, &SIGNER), None);
    // With a right tag, the fields are reached.
    let _ = RefreshToken::verify(&format!("{text}.{}", base64url(SIGNER.tag(&text))), &SIGNER);
    let token = RefreshToken { subject: text.into_owned(), session: Id::of(&[input]), generation: input.len() as u32 };
    assert_eq!(RefreshToken::verify(&token.encode(&SIGNER), &SIGNER), Some(token));
}

/// A path that gets the open route must not lead to a guarded one for another parser: here, the `url` crate's.
pub fn path(input: &[u8]) {
    let Some(target) = http::uri::PathAndQuery::try_from([b"/", input].concat().as_slice()).ok() else { return };
    if GATEWAY.routing.route_of(target.path()).is_some_and(|route| route.path == "/") {
        let decoded = percent_encoding::percent_decode_str(target.path()).decode_utf8_lossy();
        for url in
            [target.path(), &decoded].into_iter().filter_map(|path| url::Url::parse(&format!("http://host{path}")).ok())
        {
            let path = url.path().to_ascii_lowercase();
            let segments: Vec<&str> = path.split('/').skip(1).collect();
            let is_guarded = matches!(segments[..], ["a", "b", ..] | ["c", _, "d", ..] | ["e"] | ["e", ""]);
            assert!(!is_guarded, "{target}");
        }
    }
}

pub fn cookie(input: &[u8]) {
    let fields = input.split(|byte| *byte == b'\n').filter_map(|field| HeaderValue::from_bytes(field).ok());
    let headers: HeaderMap = fields.take(256).map(|field| (http::header::COOKIE, field)).collect();
    let pairs: Vec<&[u8]> = cookie_pairs(&headers).collect();
    // The upstream gets the pairs joined, and must find the same ones.
    let joined =
        HeaderMap::from_iter([(http::header::COOKIE, HeaderValue::from_bytes(&pairs.join(&b"; "[..])).unwrap())]);
    assert!(cookie_pairs(&joined).eq(pairs));
    assert!(crate::api::cookie_values(&headers, "t").all(|value| !value.is_empty() && !value.contains(';')));
}

/// A target, header lines, an empty line and a body, read as a request and as a reply of an observed route.
/// What is kept of it is linear in its size, and capped. `make fuzz` also caps the memory of the process.
pub fn observed_message(input: &[u8]) {
    let (head, body) = input.split_at(memchr::memmem::find(input, b"\n\n").unwrap_or_default());
    let mut lines = head.split(|byte| *byte == b'\n');
    let (mut request, ()) = http::Request::new(()).into_parts();
    request.uri = lines.next().and_then(|target| http::Uri::try_from(target).ok()).unwrap_or_default();
    for line in lines.take(100) {
        let (name, value) = line.split_at(memchr::memchr(b' ', line).unwrap_or_default());
        if let (Ok(name), Ok(value)) = (http::HeaderName::from_bytes(name), HeaderValue::from_bytes(value.trim_ascii()))
        {
            request.headers.append(name, value);
        }
    }
    let start = BodyStart { bytes: body.to_vec().into(), is_whole: true };
    for route in GATEWAY.config.routes.iter().filter(|route| route.observe.is_some()) {
        let as_request =
            read_request(&request, request.uri.query().unwrap_or_default(), &start, true, &GATEWAY.config, route);
        for message in [as_request, read_reply(&request.headers, Some(body), &route.token_fields)] {
            assert!(message.weight() <= (320 << 10).min(64 * input.len()));
            assert!(message.possible_refresh_tokens().iter().all(|field| message.mentions(&field.value)));
        }
    }
}

/// Whatever decodes goes through every rule.
pub fn record(input: &[u8]) {
    let Ok(stored) = crate::store::decode_body::<Record>(input) else { return };
    for (session, policy) in stored
        .live_sessions(NOW)
        .flat_map(|session| GATEWAY.config.policies.values().map(move |policy| (session, policy)))
    {
        let (mut record, generation) = (stored.clone(), session.current.number);
        let own = |generation| Origin::Own { session: session.id, generation: Some(generation) };
        for origin in [
            own(generation.saturating_sub(1)),
            own(generation),
            Origin::Foreign(ForeignLogin { link: Some(Link::Sid(session.id)), ..Default::default() }),
        ] {
            let token = Presented {
                id: session.id,
                issued_at: Some(NOW - 9000),
                expires_at: Some(NOW + 999),
                forget_at: NOW + 9000,
                origin,
                is_renewable: true,
                ancestor: None,
                rechecked_claims: None,
                lacked_claims: Vec::new(),
            };
            let _ = record.check(&token, session.device, Some(policy), 0, NOW);
            let mut change = Change::begin(&mut record, NOW);
            change.touch(&token, policy);
            let _ = change.renew(&token, session.device, policy);
            let _ = change.refresh(
                &Refresh { session: session.id, generation, device: session.device, dpop_key: None, key: "k" },
                policy,
            );
            let _ = change.enrol(&token, &Login::new(Id::of(&[]), "web", None), Some(policy), 0);
        }
        Change::begin(&mut record, NOW).revoke_all(Spared::default(), Some(ForeignCutoff { now: NOW, lasts: 9000 }));
        assert!(record.live_sessions(NOW).next().is_none() && record.expires_at() > NOW);
    }
}

#[test]
fn the_seeds_and_past_findings_pass() {
    let targets = [token, refresh_token, path, cookie, record, observed_message];
    let names = ["token", "refresh_token", "path", "cookie", "record", "observed_message"];
    for (name, target) in names.into_iter().zip(targets) {
        let files = std::fs::read_dir(format!("{}/tests/fuzz/seeds/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        assert!(files.map(|file| target(&std::fs::read(file.unwrap().path()).unwrap())).count() > 0);
    }
}
