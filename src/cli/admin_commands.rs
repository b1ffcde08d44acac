//! Commands that are one call to the admin API, shown as a table or as JSON, and of those `keys` and `token`.

use std::path::Path;

use clap::{Args, Subcommand};
use http::Method;
use serde_json::{Value, json};
use url::Url;

use super::admin_client::AdminClient;
use super::failure::Failure;
use super::output::{cell, fields, printable, say, table};
use super::token_argument::read_token;
use crate::token::Claims;

pub const SESSION_FIELDS: [&str; 7] =
    ["session_id", "policy", "device_type", "logged_in_at", "last_active_at", "refreshes", "expires_at"];
const KEY_FIELDS: [&str; 6] = ["kid", "algorithm", "state", "source", "signs_from", "verifies_until"];

#[derive(Args)]
pub struct Call<A: Action> {
    #[command(subcommand)]
    action: A,
    /// Print the gateway's answer as JSON
    #[arg(long, global = true)]
    json: bool,
    /// The URL of the admin API; put its token in TOKENWARD_ADMIN_TOKEN [default: from the config]
    #[arg(long, global = true, value_name = "URL")]
    admin_url: Option<Url>,
}

/// The method, the path below `/v1`, and the body.
pub type Request<'a> = (Method, Vec<&'a str>, Option<String>);

pub trait Action: Subcommand {
    fn request(&self) -> Result<Request<'_>, Failure>;
    fn show(&self, answer: &Value, text: &str);
}

impl<A: Action> Call<A> {
    pub(super) async fn run(self, config: &Path) -> Result<(), Failure> {
        let (method, path, body) = self.action.request()?;
        let client = AdminClient::new(config, self.admin_url)?;
        let (mut cursor, mut has_shown) = (None, false);
        loop {
            let text = client.call(method.clone(), &path, cursor.as_deref(), body.clone()).await?;
            let answer: Value = serde_json::from_str(&text).map_err(|_| {
                Failure::new("the answer is not JSON", "check that the URL points to the admin listener")
            })?;
            cursor = answer["next"].as_str().map(str::to_owned);
            let is_empty_page = answer["users"] == json!([]) && (cursor.is_some() || has_shown);
            if !is_empty_page {
                has_shown = true;
                if self.json { say(&text) } else { self.action.show(&answer, &text) }
            }
            if answer["accepted"] == false {
                return Err(Failure(format!("the token is refused: {}", cell(&answer["reason"]))));
            }
            if cursor.is_none() {
                return Ok(());
            }
        }
    }
}

#[derive(Subcommand)]
pub enum Keys {
    /// List the keys that sign and verify the gateway's tokens
    List,
    /// Publish a new key; the gateway starts to sign with it after signing.publish_ahead
    Rotate {
        /// Start to sign with the new key immediately
        #[arg(long)]
        immediately: bool,
    },
    /// Delete a key; every token that it signed is then refused
    Delete {
        /// The key's id, as `keys list` shows it
        #[arg(allow_hyphen_values = true)]
        kid: String,
    },
}

impl Action for Keys {
    fn request(&self) -> Result<Request<'_>, Failure> {
        Ok(match self {
            Self::List => (Method::GET, vec!["keys"], None),
            Self::Rotate { immediately } => {
                (Method::POST, vec!["keys", "rotate"], Some(json!({ "immediately": immediately }).to_string()))
            }
            Self::Delete { kid } => (Method::DELETE, vec!["keys", kid], None),
        })
    }

    fn show(&self, answer: &Value, _: &str) {
        match self {
            Self::List | Self::Rotate { .. } => table(&answer["keys"], &KEY_FIELDS),
            Self::Delete { .. } => say("The key is deleted, and its tokens are refused."),
        }
    }
}

#[derive(Subcommand)]
pub enum Token {
    /// Say whether the gateway accepts a token, and if not, why
    Inspect {
        /// The token; leave it out or write `-` to read it from standard input
        #[arg(allow_hyphen_values = true)]
        token: Option<String>,
        /// The X-Device-Id header that the client sends with the token
        #[arg(long)]
        device_id: Option<String>,
    },
    /// Start a session for a user and print its tokens
    Issue(NewSession),
    /// Revoke a token
    Revoke {
        /// The token; leave it out or write `-` to read it from standard input
        #[arg(allow_hyphen_values = true)]
        token: Option<String>,
    },
}

#[derive(Args, serde::Serialize)]
pub struct NewSession {
    /// The user id
    subject: String,
    /// The policy of the session [default: default]
    #[arg(long)]
    policy: Option<String>,
    /// The device type of the session, such as web or mobile
    #[arg(long)]
    device_type: Option<String>,
    /// The device id, which the client sends in X-Device-Id
    #[arg(long)]
    device_id: Option<String>,
    /// Extra claims for the token, as a JSON object
    #[arg(long, value_name = "JSON", value_parser = |text: &str| Claims::parse(text.as_bytes(), u8::MAX))]
    claims: Option<Claims>,
    /// The thumbprint of the DPoP key to bind the session to
    #[arg(long, allow_hyphen_values = true)]
    dpop_jkt: Option<String>,
}

impl Action for Token {
    fn request(&self) -> Result<Request<'_>, Failure> {
        let (path, body) = match self {
            Self::Issue(session) => (vec!["sessions"], serde_json::to_string(session)?),
            Self::Inspect { token, device_id } => {
                (vec!["tokens", "inspect"], json!({ "token": read_token(token)?, "device_id": device_id }).to_string())
            }
            Self::Revoke { token } => (vec!["tokens", "revoke"], json!({ "token": read_token(token)? }).to_string()),
        };
        Ok((Method::POST, path, Some(body)))
    }

    fn show(&self, answer: &Value, text: &str) {
        match self {
            Self::Issue(_) => fields(answer, &["access_token", "refresh_token", "expires_in", "session_id"]),
            Self::Revoke { .. } => say("The token is revoked."),
            Self::Inspect { .. } => {
                fields(
                    answer,
                    &["accepted", "reason", "description", "signature", "genuine", "subject", "issuer", "expires_at"],
                );
                fields(&answer["session"], &SESSION_FIELDS[..6]);
                fields(answer, &["header"]);
                // From the text, so that large numbers stay exact.
                let whole = Claims::parse(text.as_bytes(), u8::MAX).unwrap_or_default();
                if let Some(claims) = whole.get("claims") {
                    say(format_args!("{:<15}{}", "claims", printable(claims)));
                }
                for advice in answer["advice"].as_array().into_iter().flatten() {
                    say(format_args!("\nhelp: {}", cell(&advice["cause"])));
                    if advice["line"].is_string() {
                        say(format_args!("  {}\n  {}", cell(&advice["table"]), cell(&advice["line"])));
                    }
                }
            }
        }
    }
}
