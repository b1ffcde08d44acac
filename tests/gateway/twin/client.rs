//! One device on one side of the run. All that it knows of the gateway is to take up `X-New-Token`.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::app::{Request, Response};
use super::design::{AccessPlace, Common, Design, LogoutPlace, PLACEHOLDER, RefreshPlace};
use crate::harness::*;

#[derive(Clone)]
pub struct Client {
    design: Design,
    pub device_id: String,
    device_type: &'static str,
    /// What it sends as `Bearer`.
    header_token: Option<String>,
    /// Unless it is in a cookie.
    refresh_token: Option<String>,
    pub cookies: BTreeMap<String, String>,
}

impl Client {
    pub fn new(design: Design, device_id: &str, device_type: &'static str) -> Self {
        let mut cookies: BTreeMap<_, _> =
            (0..design.other_cookies).map(|index| (format!("c{index}"), random_token())).collect();
        if design.common == Common::Cookie {
            cookies.insert("backend".to_owned(), "5d41402abc4b2a76b9719d911017c592".to_owned());
        }
        Self { design, device_id: device_id.to_owned(), device_type, header_token: None, refresh_token: None, cookies }
    }

    /// A device that looks just like this one, and has no token.
    pub fn without_tokens(&self) -> Self {
        let mut cookies = self.cookies.clone();
        cookies.retain(|name, _| !name.starts_with("jwt") && name != "remember");
        Self { header_token: None, refresh_token: None, cookies, ..self.clone() }
    }

    pub fn access_token(&self) -> String {
        self.header_token.as_ref().or(self.cookies.get("jwt")).cloned().unwrap_or_default()
    }

    pub fn set_access_token(&mut self, token: &str) {
        match self.design.access_in {
            AccessPlace::Cookie => drop(self.cookies.insert("jwt".to_owned(), token.to_owned())),
            _ => self.header_token = Some(token.to_owned()),
        }
    }

    pub fn refresh_token(&self) -> Option<String> {
        self.refresh_token.as_ref().or(self.cookies.get("jwt-refresh")).cloned()
    }

    pub fn request(&self, path: &str, body: Option<Value>) -> Request {
        let mut request = self.without_bearer(path, body);
        request
            .headers
            .extend(self.header_token.iter().map(|token| ("authorization".to_owned(), format!("Bearer {token}"))));
        request
    }

    pub fn refresh(&self) -> Request {
        let mut request = self.with_refresh_token(self.without_bearer("/refresh", None));
        if self.design.common == Common::Basic {
            request.headers.insert("authorization".to_owned(), "Basic d2ViOndlYg==".to_owned());
        }
        request
    }

    pub fn logout(&self) -> Request {
        match (self.design.logout_takes, self.refresh_token()) {
            (LogoutPlace::Path, Some(token)) => self.without_bearer(&format!("/logout/{token}"), Some(json!({}))),
            (LogoutPlace::OwnHeader, _) => {
                let mut request = self.without_bearer("/logout", Some(json!({})));
                request.headers.insert("x-jwt".to_owned(), self.access_token());
                request
            }
            _ => self.with_refresh_token(self.request("/logout", None)),
        }
    }

    pub fn take(&mut self, response: &Response) {
        let text = |name: &str| response.body[name].as_str().filter(|text| *text != PLACEHOLDER).map(str::to_owned);
        self.header_token = text("access_token").or(self.header_token.take());
        self.refresh_token = text("refresh_token").or(self.refresh_token.take());
        for (name, value) in &response.headers {
            match (name.as_str(), value.split(';').next().unwrap().split_once('=')) {
                ("set-cookie", Some((name, value))) => drop(self.cookies.insert(name.to_owned(), value.to_owned())),
                ("authorization" | "x-new-token", _) => self.header_token = value.rsplit(' ').next().map(str::to_owned),
                _ => {}
            }
        }
    }

    fn with_refresh_token(&self, mut request: Request) -> Request {
        let mut body = json!({});
        match (self.design.refresh_in, &self.refresh_token) {
            (Some(RefreshPlace::Body), token) => body["refresh_token"] = json!(token),
            (Some(RefreshPlace::Header), Some(token)) => {
                drop(request.headers.insert("x-renewal".to_owned(), token.clone()))
            }
            _ if self.design.has_placeholder => body["refresh_token"] = json!(PLACEHOLDER),
            _ => {}
        }
        Request { body: Some(body), ..request }
    }

    pub fn without_bearer(&self, path: &str, body: Option<Value>) -> Request {
        let pairs: Vec<String> = self.cookies.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let headers = [
            ("x-device-id", self.device_id.clone()),
            ("x-device-type", self.device_type.to_owned()),
            ("cookie", pairs.join("; ")),
        ];
        let headers =
            headers.into_iter().filter(|(_, value)| !value.is_empty()).map(|(name, value)| (name.to_owned(), value));
        Request { path: path.to_owned(), headers: headers.collect(), body }
    }
}
