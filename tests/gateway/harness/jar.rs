//! A browser with no screen: it keeps cookies, and sends the headers of a navigation or of a script.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::{Call, Reply};

pub const SESSION_COOKIE: &str = "__Host-tokenward";

#[derive(Default)]
pub struct Jar(Mutex<BTreeMap<String, String>>);

impl Jar {
    /// What a thief would have, or another tab whose requests are under way.
    pub fn copy(&self) -> Self {
        Self(Mutex::new(self.0.lock().clone()))
    }

    pub async fn open(&self, url: &str) -> Reply {
        self.navigate(Call::to("GET", url)).await
    }

    pub async fn navigate(&self, call: Call) -> Reply {
        self.send(call.header("sec-fetch-mode", "navigate").header("accept", "text/html")).await
    }

    pub async fn fetch(&self, url: &str) -> Reply {
        self.send(Call::to("GET", url).header("sec-fetch-mode", "cors")).await
    }

    pub async fn send(&self, call: Call) -> Reply {
        let pairs: Vec<String> = self.0.lock().iter().map(|(name, value)| format!("{name}={value}")).collect();
        let reply = if pairs.is_empty() { call } else { call.header("cookie", &pairs.join("; ")) }.await;
        self.keep(&reply);
        reply
    }

    pub fn keep(&self, reply: &Reply) {
        for line in reply.all("set-cookie") {
            let (name, value) = line.split(';').next().unwrap().split_once('=').unwrap();
            match line.contains("Max-Age=0") {
                true => self.0.lock().remove(name),
                false => self.0.lock().insert(name.to_owned(), value.to_owned()),
            };
        }
    }

    pub fn session(&self) -> Option<String> {
        self.0.lock().get(SESSION_COOKIE).cloned()
    }

    pub fn drop_session(&self) {
        self.0.lock().remove(SESSION_COOKIE);
    }

    pub fn names(&self) -> Vec<String> {
        self.0.lock().keys().cloned().collect()
    }
}

impl Reply {
    #[track_caller]
    pub fn location(&self) -> String {
        assert_eq!(self.status, 302, "{self:?}");
        self.header("location").to_owned()
    }

    /// One of the gateway's pages, which all name the request.
    #[track_caller]
    pub fn page(self, status: u16, text: &str) -> Self {
        assert_eq!(self.header("content-type"), "text/html; charset=utf-8");
        assert!(self.header("content-security-policy").starts_with("default-src 'none'"));
        self.is(status).saying(text).saying("Request id <code>")
    }
}

pub fn query_of(url: &str) -> BTreeMap<String, String> {
    url::Url::parse(url).unwrap().query_pairs().into_owned().collect()
}
