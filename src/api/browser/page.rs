//! The small pages that a person sees in place of JSON. They have no script, and every text in them is escaped.

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::{CONTENT_SECURITY_POLICY, REFERRER_POLICY};
use http::{HeaderValue, StatusCode};

use crate::api::reply::{self, Reply};
use crate::api::web::HTML;
use crate::auth::{Reason, Refusal};
use crate::token::sha256;

/// A page is one line, because behind nginx it travels in a header.
static STYLE: LazyLock<String> = LazyLock::new(|| include_str!("../web/page.css").replace('\n', ""));

/// No `form-action`, since Chrome would apply it to the redirect to the provider.
static POLICY: LazyLock<String> = LazyLock::new(|| {
    let style = STANDARD.encode(sha256(STYLE.as_bytes()));
    format!("default-src 'none'; style-src 'sha256-{style}'; base-uri 'none'; frame-ancestors 'none'")
});

pub struct Page<'a> {
    pub tone: Tone,
    pub title: &'a str,
    pub message: &'a str,
    pub detail: Option<&'a str>,
    pub action: Option<Action<'a>>,
}

pub enum Tone {
    Calm,
    Warn,
    Bad,
}

/// Each has a label and a URL.
pub enum Action<'a> {
    Link(&'a str, &'a str),
    Post(&'a str, &'a str),
    /// A link that the browser follows by itself.
    Forward(&'a str, &'a str),
}

impl Page<'_> {
    pub fn reply(&self, status: StatusCode, request_id: &str) -> Reply {
        let mut reply = reply::content(status, HTML, self.html(request_id));
        if let Ok(policy) = HeaderValue::from_str(&POLICY) {
            reply.headers_mut().insert(CONTENT_SECURITY_POLICY, policy);
        }
        // Under `no-referrer` a form's `Origin` would be `null`.
        reply.headers_mut().insert(REFERRER_POLICY, HeaderValue::from_static("same-origin"));
        reply
    }

    fn html(&self, request_id: &str) -> String {
        let [title, message, request_id] = [self.title, self.message, request_id].map(escape);
        let detail = self.detail.map(|text| format!("<blockquote>{}</blockquote>", escape(text))).unwrap_or_default();
        let link = |label, url| format!("<a href=\"{}\">{}</a>", escape(url), escape(label));
        let (forward, action) = match self.action {
            None => Default::default(),
            Some(Action::Link(label, url)) => (String::new(), link(label, url)),
            Some(Action::Forward(label, url)) => {
                (format!("<meta http-equiv=\"refresh\" content=\"0;url={}\">", escape(url)), link(label, url))
            }
            Some(Action::Post(label, url)) => (
                String::new(),
                format!("<form method=\"post\" action=\"{}\"><button>{}</button></form>", escape(url), escape(label)),
            ),
        };
        let tone = match self.tone {
            Tone::Calm => "calm",
            Tone::Warn => "warn",
            Tone::Bad => "bad",
        };
        format!(
            "<!doctype html><html lang=\"en\"><meta charset=\"utf-8\">\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">{forward}\
             <title>{title}</title><style>{}</style>\
             <main class=\"{tone}\"><h1>{title}</h1><p>{message}</p>{detail}{action}\
             <footer>Request id <code>{request_id}</code></footer></main></html>",
            *STYLE
        )
    }
}

/// A refusal with its usual status and headers, and a page for its body. `again` is where the person can sign in.
pub fn refusal_page(refusal: &Refusal, again: Option<&str>, request_id: &str) -> Reply {
    let status = refusal.reason.status();
    let (tone, title, message, label) = match (refusal.reason, status.as_u16()) {
        (Reason::SessionReplaced, _) => (
            Tone::Warn,
            "Signed in on another device",
            "Your account has signed in on another device, which replaced your session here. If that was not you, \
             change your password.",
            "Sign in here again",
        ),
        (Reason::SignInFailed | Reason::TokenTooLarge, _) => {
            (Tone::Bad, "Sign-in failed", "You could not be signed in.", "Try again")
        }
        (Reason::StepUpRequired, _) | (_, 403) => {
            (Tone::Bad, "Not allowed", "Your account may not open this page.", "Use another account")
        }
        (_, 401) => (Tone::Calm, "You are signed out", "Sign in to go on.", "Sign in"),
        (_, 429 | 500..) => (Tone::Warn, "Try again in a moment", "This page is not available right now.", "Try again"),
        _ => (Tone::Bad, "This did not work", "The request could not be understood.", "Sign in"),
    };
    let detail = as_sentence(&refusal.description);
    let page = Page { tone, title, message, detail: Some(&detail), action: again.map(|url| Action::Link(label, url)) };
    let (page, body) = page.reply(status, request_id).into_parts();
    let mut reply = reply::refusal(refusal, request_id).map(|_| body);
    reply.headers_mut().extend(page.headers);
    reply.headers_mut().insert("x-auth-reason", HeaderValue::from_static(refusal.reason.label()));
    reply
}

fn as_sentence(text: &str) -> String {
    let mut characters = text.chars();
    let first = characters.next().map(|first| first.to_ascii_uppercase());
    first.into_iter().chain(characters).chain(['.']).collect()
}

/// For text and for a quoted attribute. The result is printable ASCII.
fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for character in text.chars() {
        match character {
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '"' => escaped.push_str("&quot;"),
            '\'' => escaped.push_str("&#39;"),
            ' '..='~' => escaped.push(character),
            _ if character.is_control() => escaped.push(' '),
            _ => escaped.push_str(&format!("&#{};", u32::from(character))),
        }
    }
    escaped
}
