//! Reads the HTTP messages of an observed route for the places where apps put tokens.

use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, LOCATION, SET_COOKIE};
use http::request::Parts;
use percent_encoding::percent_decode_str;

use crate::api::cookie_pairs;
use crate::auth::{Message, Place};
use crate::config::{Config, Route};
use crate::proxy::request_body::BodyStart;
use crate::token::Claims;

/// `with_cookies` is false where another site may have caused the request, and its cookies are not the user's will.
pub fn read_request(request: &Parts, body: &BodyStart, with_cookies: bool, config: &Config, route: &Route) -> Message {
    let mut message = Message::default();
    let configured = [&config.tokens.header, &route.token_fields.access, &route.token_fields.refresh];
    for (name, value) in &request.headers {
        let name = name.as_str();
        let is_configured = configured.into_iter().flatten().any(|configured| configured.eq_ignore_ascii_case(name));
        let is_basic = value.as_bytes().get(..6).is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"basic "));
        if !is_basic && (is_configured || ["auth", "token", "refresh"].iter().any(|word| name.contains(word))) {
            message.add(Place::Header, name, value.to_str().unwrap_or_default());
        }
    }
    if with_cookies {
        cookie_pairs(&request.headers).for_each(|pair| add_cookie(&mut message, pair));
    }
    add_form(&mut message, request.uri.query().unwrap_or_default().as_bytes());
    if body.is_whole {
        add_body(&mut message, &request.headers, &body.bytes);
    } else {
        message.fault = Some("its body is over limits.body_size");
    }
    message
}

/// `None` stands for a body that is over the limit.
pub fn read_reply(headers: &HeaderMap, body: Option<&[u8]>) -> Message {
    let mut message = Message::default();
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
    if let Ok(json) = serde_json::from_str(text) {
        message.add_json("", &json);
        message.json = Claims::parse(text.as_bytes(), u8::MAX).ok();
    } else if kind.starts_with("multipart/") {
        add_multipart(message, text);
    } else if kind.starts_with("text/html") {
        // A page is not searched: it may show any token that some user has typed into it.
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
    if let Some((name, value)) = str::from_utf8(pair).ok().and_then(|pair| pair.split_once('=')) {
        message.add(
            Place::Cookie,
            name.trim(),
            &percent_decode_str(value.trim().trim_matches('"')).decode_utf8_lossy(),
        );
    }
}
