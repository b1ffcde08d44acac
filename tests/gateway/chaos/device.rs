//! A well-made client: it logs in, calls, refreshes from two tabs, loses replies, logs out, and tries its dead tokens.

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::json;

use super::Dice;
use super::history::{History, Kind, Operation, Outcome, clock};
use crate::harness::*;

/// A `sliding` session that the first call with an issuer's token opens.
pub const ADOPTED: &str = "adopted";
/// A `sliding` session that the app is asked about before each renewal.
pub const RECHECKED: &str = "rechecked";
pub const SCHEMES: [&str; 6] = ["sliding", "dual", "dual-bound", "single-blacklist", ADOPTED, RECHECKED];

pub struct Device {
    dice: Dice,
    line: Line,
    tokens: Option<Tokens>,
    /// A refresh is due, or its reply was lost.
    must_refresh: bool,
    dead: Vec<Tokens>,
    /// The issuer's token outlives its session, so only the store keeps it out.
    issued: Option<Tokens>,
    /// The `iat` of the device's next token from the issuer is no earlier.
    next_second: i64,
}

/// Sends requests and records them.
struct Line {
    id: String,
    user: String,
    scheme: &'static str,
    device_type: &'static str,
    /// Each gateway's public and admin port.
    ports: Vec<(u16, u16)>,
    client: reqwest::Client,
    history: Arc<Mutex<History>>,
}

impl Device {
    /// Four devices share a user, and two of them compete for each place.
    pub fn new(number: u64, dice: Dice, ports: Vec<(u16, u16)>, history: Arc<Mutex<History>>) -> Self {
        let (user, client) = (number as usize / 4, Call::to("GET", "http://127.0.0.1").0.build_split().0);
        let (id, scheme, device_type) =
            (number.to_string(), SCHEMES[user % SCHEMES.len()], ["web", "mobile"][number as usize % 2]);
        let line = Line { id, user: format!("user-{user}"), scheme, device_type, ports, client, history };
        Self { dice, line, tokens: None, must_refresh: false, dead: Vec::new(), issued: None, next_second: 0 }
    }

    pub async fn step(&mut self) {
        self.dice.pause(20, 120).await;
        let (node, roll, loses_reply) = (self.dice.below(3) as usize, self.dice.below(100), self.dice.below(8) == 0);
        let Some(tokens) = self.tokens.clone() else {
            return match (roll, self.dead.last()) {
                (0..2, _) | (_, None) => self.log_in(node).await,
                (2..6, _) => self.line.count(node).await,
                (6..16, Some(dead)) => drop(self.line.refresh(Kind::Probe, node, dead).await),
                (16..50, Some(_)) => {
                    drop(self.line.call(Kind::Probe, node, &self.dead[roll as usize % self.dead.len()]).await)
                }
                _ => {}
            };
        };
        let outcome = if self.must_refresh || roll < 6 {
            let (one, other) = tokio::join!(
                self.line.refresh(Kind::Refresh, node, &tokens),
                self.line.refresh(Kind::Refresh, (node + 1) % 3, &tokens)
            );
            let next = one.1.or(other.1).filter(|_| !loses_reply);
            self.must_refresh = next.is_none();
            // A token that is adopted again keeps the name of its first session in the history.
            self.tokens = Some(next.map_or(tokens.clone(), |next| Tokens { session: tokens.session.clone(), ..next }));
            one.0
        } else if (7..10).contains(&roll) && self.line.scheme == RECHECKED {
            return self.line.withdraw(&tokens.session);
        } else if roll < 8 {
            match self
                .line
                .send(Kind::Logout, node, &tokens.session, |call| call("POST", "/auth/logout").bearer(&tokens.access))
                .await
                .0
            {
                Outcome::Accepted => Outcome::Refused("logged out".to_owned()),
                other => other,
            }
        } else {
            let (outcome, reply) = self.line.call(Kind::Call, node, &tokens).await;
            self.must_refresh = reply.as_ref().is_some_and(|reply| reply.reason() == "token_expired");
            if let Some(access) = reply.and_then(|reply| reply.new_token()).filter(|_| !loses_reply) {
                self.tokens = Some(Tokens { access, ..tokens });
            }
            outcome
        };
        if matches!(outcome, Outcome::Refused(_)) {
            self.dead.extend(self.tokens.take().into_iter().chain(self.issued.take()));
            self.dead.drain(..self.dead.len().saturating_sub(3));
        }
    }

    async fn log_in(&mut self, node: usize) {
        if self.line.scheme == ADOPTED {
            return self.bring_token(node).await;
        }
        let line = &self.line;
        let body = json!({ "subject": line.user, "policy": line.scheme, "device_type": line.device_type, "device_id": line.id });
        let (outcome, reply) =
            line.send(Kind::Login, node, "", |call| call("POST", "/v1/sessions").bearer(ADMIN_TOKEN).json(body)).await;
        (self.tokens, self.must_refresh) = (reply.filter(|_| outcome == Outcome::Accepted).map(Reply::tokens), false);
    }

    async fn bring_token(&mut self, node: usize) {
        // `iat` orders the logins of a place, so its two devices take turns by the second.
        let (line, second) = (&self.line, now());
        if second < self.next_second || second % 2 != line.id.parse::<i64>().unwrap() / 2 % 2 {
            return;
        }
        self.next_second = second + 1;
        let access = foreign(&line.user, json!({ "iat": second, "sid": format!("{}-{second}", line.id) }));
        let (outcome, reply) =
            line.send(Kind::Login, node, "", |call| call("GET", "/unrecorded").bearer(&access)).await;
        let session = reply.filter(|_| outcome == Outcome::Accepted).and_then(|reply| session_of(&reply));
        self.issued = session.map(|session| Tokens { access, refresh: String::new(), session });
        (self.tokens, self.must_refresh) = (self.issued.clone(), false);
    }
}

/// As a grant names it, or as the upstream was told.
fn session_of(reply: &Reply) -> Option<String> {
    let told = || reply.json["headers"].as_array()?.iter().find(|field| field[0] == "x-session-id")?[1].as_str();
    reply.json["session_id"].as_str().or_else(told).map(str::to_owned)
}

impl Line {
    fn withdraw(&self, session: &str) {
        let mut history = self.history.lock();
        if history.withdrawn.insert(session.to_owned()) {
            history.operations.push(self.operation(Kind::Withdrawal, session.to_owned(), 0, clock()));
        }
    }

    fn operation(&self, kind: Kind, session: String, node: usize, start: f64) -> Operation {
        let (place, scheme) = (format!("{} {}", self.user, self.device_type), self.scheme);
        Operation { kind, scheme, place, session, node, start, end: start, outcome: Outcome::Accepted, rotation: None }
    }

    async fn call(&self, kind: Kind, node: usize, tokens: &Tokens) -> (Outcome, Option<Reply>) {
        self.send(kind, node, &tokens.session, |call| call("GET", "/unrecorded").bearer(&tokens.access)).await
    }

    async fn refresh(&self, kind: Kind, node: usize, tokens: &Tokens) -> (Outcome, Option<Tokens>) {
        let form = [("grant_type", "refresh_token"), ("refresh_token", &tokens.refresh)];
        let sent = self.send(kind, node, &tokens.session, |call| match tokens.refresh.is_empty() {
            true => call("POST", "/auth/renew").bearer(&tokens.access),
            false => call("POST", "/auth/token").bearer(&tokens.access).form(&form),
        });
        let (outcome, reply) = sent.await;
        (outcome, reply.filter(|reply| reply.status == 200).map(Reply::tokens))
    }

    async fn count(&self, node: usize) {
        let path = format!("/v1/users/{}/sessions", self.user);
        self.send(Kind::Count(0), node, "", |call| call("GET", &path).bearer(ADMIN_TOKEN)).await;
    }

    async fn send(
        &self,
        mut kind: Kind,
        node: usize,
        session: &str,
        build: impl FnOnce(&dyn Fn(&str, &str) -> Call) -> Call,
    ) -> (Outcome, Option<Reply>) {
        let start = clock();
        let call = build(&|method, path| {
            let port = if path.starts_with("/v1") { self.ports[node].1 } else { self.ports[node].0 };
            Call(self.client.request(method.parse().unwrap(), format!("http://127.0.0.1:{port}{path}")))
                .device(&self.id)
                .header("x-device-type", self.device_type)
        });
        let request = call.0.try_clone().unwrap().build().unwrap();
        let (reply, end) = (call.try_send().await.ok(), clock());
        let outcome = match reply.as_ref().map(|reply| (reply.status, reply.reason())) {
            Some((200 | 204, _)) => Outcome::Accepted,
            None | Some((503, _)) => Outcome::Unknown,
            // The dual schemes' way of asking for a refresh.
            Some((401, "token_expired")) if self.scheme.starts_with("dual") && kind == Kind::Call => {
                return (Outcome::Unknown, reply);
            }
            Some((_, reason)) => Outcome::Refused(reason.to_owned()),
        };
        let (mut session, mut rotation) = (session.to_owned(), None);
        if let Some(reply) = reply.as_ref().filter(|_| outcome == Outcome::Accepted) {
            let jti = |token: &str| claims_of(token)["jti"].to_string();
            let successor = reply.new_token().or(reply.json["access_token"].as_str().map(str::to_owned));
            match (kind, successor) {
                (Kind::Login, _) => session = session_of(reply).unwrap(),
                (Kind::Count(_), _) => {
                    kind = Kind::Count(reply.text.matches(&format!("\"{}\"", self.device_type)).count())
                }
                (_, Some(next)) => {
                    let parent = jti(request.headers()["authorization"].to_str().unwrap());
                    rotation = Some((parent, format!("{} {}", jti(&next), reply.json["refresh_token"])));
                }
                _ => {}
            }
            if let Some(other) = session_of(reply).filter(|id| self.scheme == ADOPTED && *id != session) {
                self.history.lock().readopted.insert(other, session.clone());
            }
        }
        let operation =
            Operation { end, outcome: outcome.clone(), rotation, ..self.operation(kind, session, node, start) };
        self.history.lock().operations.push(operation);
        (outcome, reply)
    }
}
