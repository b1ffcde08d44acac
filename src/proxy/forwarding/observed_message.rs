//! Reads the HTTP messages of an observed route for the places where apps put tokens.

use http::HeaderMap;
use http::header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE, LOCATION, SET_COOKIE};
use http::request::Parts;
use percent_encoding::percent_decode_str;

use super::ignored_headers::is_ignored_header;
use crate::api::{cookie_pairs, cookie_text};
use crate::auth::{Message, Place, add_json};
use crate::config::{Config, Route, TokenFields};
use crate::proxy::request_body::BodyStart;

/// The starts of the names of headers that describe a request or its client, and hold no token of the app's.
const DESCRIBING_HEADERS: [&str; 11] = [
    "accept",
    "content-",
    "cookie",
    "dpop",
    "host",
    "origin",
    "referer",
    "sec-",
    "user-agent",
    "x-device-",
    "x-forwarded-",
];

/// `with_cookies` is false where another site may have caused the request, and its cookies are not the user's will.
/// `query` is what the app will get of the request's.
pub fn read_request(
    request: &Parts,
    query: &str,
    body: &BodyStart,
    with_cookies: bool,
    config: &Config,
    route: &Route,
) -> Message {
    let mut message = Message::new(&route.token_fields);
    for (name, value) in &request.headers {
        let is_carrier = name == AUTHORIZATION
            || config.tokens.header.as_ref().is_some_and(|carrier| carrier.eq_ignore_ascii_case(name.as_str()));
        let is_basic = value.as_bytes().get(..6).is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"basic "));
        let describes =
            is_ignored_header(name) || DESCRIBING_HEADERS.iter().any(|start| name.as_str().starts_with(start));
        if !is_basic && (is_carrier || !describes) {
            let place = if is_carrier { Place::Carrier } else { Place::Header };
            message.add(place, name.as_str(), &String::from_utf8_lossy(value.as_bytes()));
        }
    }
    if with_cookies {
        cookie_pairs(&request.headers).for_each(|pair| add_cookie(&mut message, pair));
    }
    for segment in request.uri.path().split('/') {
        message.add(Place::Body, "", &percent_decode_str(segment).decode_utf8_lossy());
    }
    add_form(&mut message, query.as_bytes());
    if body.is_whole {
        add_body(&mut message, &request.headers, &body.bytes);
    } else {
        message.fault = Some("its body is over limits.body_size");
    }
    message
}

/// `None` stands for a body that is over the limit.
pub fn read_reply(headers: &HeaderMap, body: Option<&[u8]>, names: &TokenFields) -> Message {
    let mut message = Message::new(names);
    match body {
        Some(body) => add_body(&mut message, headers, body),
        None => message.fault = Some("its body is over limits.reply_size"),
    }
    for (name, value) in headers {
        let text = value.to_str().unwrap_or_default();
        match *name {
            SET_COOKIE => add_cookie(&mut message, text.split(';').next().unwrap_or_default().as_bytes()),
            LOCATION => text.split(['?', '#']).skip(1).for_each(|fields| add_form(&mut message, fields.as_bytes())),
            // This one tells a browser when to load a page again.
            _ if name == "refresh" => {}
            _ => message.add(Place::Header, name.as_str(), text),
        }
    }
    message
}

fn add_body(message: &mut Message, headers: &HeaderMap, body: &[u8]) {
    if headers.get_all(CONTENT_ENCODING).iter().any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"identity")) {
        message.fault = Some("its body is compressed");
        return;
    }
    let kind = headers.get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok()).unwrap_or_default();
    let text = String::from_utf8_lossy(body);
    let text = text.trim_start_matches('\u{FEFF}').trim();
    // The app may decode it by another character set, and find other text in it.
    message.is_obscure |=
        kind.to_ascii_lowercase().split_once("charset=").is_some_and(|(_, set)| !set.contains("utf-8"));
    if add_json(message, text) {
        return;
    }
    if kind.starts_with("multipart/") {
        add_multipart(message, text);
        // Only simple parts are read.
        message.is_obscure = true;
        return;
    }
    message.is_obscure |= !text.bytes().all(|byte| byte.is_ascii_graphic() && !b"{<\"".contains(&byte));
    if kind.starts_with("text/html") {
        // A page is not searched: it may show any token that some user has typed into it.
        message.is_obscure = true;
    } else if text.trim_end_matches('=').contains('=') {
        add_form(message, text.as_bytes());
    } else {
        message.add(Place::Body, "", text);
    }
}

fn add_form(message: &mut Message, form: &[u8]) {
    for (name, value) in form_urlencoded::parse(form) {
        message.add(Place::Body, &name, &value);
    }
}

/// Enough of RFC 7578 for fields of one line.
fn add_multipart(message: &mut Message, body: &str) {
    for part in body.split("\r\n--") {
        let Some((head, value)) = part.split_once("\r\n\r\n") else { continue };
        let name = head.split_once(" name=\"").and_then(|(_, rest)| rest.split('"').next());
        message.add(Place::Body, name.unwrap_or_default(), value);
    }
}

fn add_cookie(message: &mut Message, pair: &[u8]) {
    if let Some((name, value)) = String::from_utf8_lossy(pair).split_once('=') {
        message.add(Place::Cookie, name.trim(), &cookie_text(value));
    }
}
