//! `sessions` and `users`: who is logged in, and ending or suspending them.

use clap::{ArgGroup, Subcommand};
use http::Method;
use serde_json::{Value, json};

use super::admin_commands::{Action, Request, SESSION_FIELDS};
use super::failure::Failure;
use super::output::{cell, printable, say, table};

const NO_SESSION: &str = "The user has no live session. The id must be exactly as in X-User-Id. \
    An issuer's tokens have sessions only if the issuer has `adopt`.";

#[derive(Subcommand)]
pub enum Sessions {
    /// List a user's active sessions; without a user id, list all users who have one
    List { subject: Option<String> },
    /// End one session, or all sessions of a user, of an issuer, of a policy or of everyone
    #[command(group(ArgGroup::new("whose").required(true).multiple(true).args(["subject", "issuer", "policy", "all"])))]
    Revoke {
        /// The user id
        #[arg(conflicts_with_all = ["issuer", "policy", "all"])]
        subject: Option<String>,
        /// End only this session of the user
        #[arg(allow_hyphen_values = true)]
        session_id: Option<String>,
        /// End every session and token of this issuer
        #[arg(long, value_name = "NAME")]
        issuer: Option<String>,
        /// End every session of this policy
        #[arg(long, value_name = "NAME")]
        policy: Option<String>,
        /// End every session and token of every user
        #[arg(long, conflicts_with_all = ["issuer", "policy"])]
        all: bool,
    },
    /// Recheck the user with the app on their next request, so that a changed role applies immediately
    Recheck { subject: String },
}

impl Action for Sessions {
    fn request(&self) -> Result<Request<'_>, Failure> {
        Ok(match self {
            Self::List { subject: None } => (Method::GET, vec!["users"], None),
            Self::List { subject: Some(subject) } => (Method::GET, vec!["users", subject, "sessions"], None),
            Self::Recheck { subject } => (Method::POST, vec!["users", subject, "recheck"], None),
            Self::Revoke { subject: Some(subject), session_id, .. } => {
                let mut path = vec!["users", subject, "sessions"];
                path.extend(session_id.as_deref());
                (Method::DELETE, path, None)
            }
            Self::Revoke { subject: None, issuer, policy, all, .. } => {
                let body = json!({ "issuer": issuer, "policy": policy, "all": all });
                (Method::POST, vec!["sessions", "revoke"], Some(body.to_string()))
            }
        })
    }

    fn show(&self, answer: &Value, _: &str) {
        match self {
            Self::List { .. } if answer["users"] == json!([]) => say("No user has a live session."),
            Self::List { subject: None } => table(&answer["users"], &["subject", "sessions", "last_active_at"]),
            Self::List { .. } if answer["suspension"].is_object() => say(describe_suspension(&answer["suspension"])),
            Self::List { .. } if answer["sessions"] == json!([]) => say(NO_SESSION),
            Self::List { .. } => table(&answer["sessions"], &SESSION_FIELDS),
            Self::Recheck { .. } if answer["sessions"] == 0 => {
                say("The user has no live session under a policy with `recheck`.")
            }
            Self::Recheck { .. } => say(format_args!("Sessions to recheck: {}", answer["sessions"])),
            Self::Revoke { subject: None, .. } => {
                say(format_args!("Every such session that began up to {} has ended.", cell(&answer["revoked_up_to"])))
            }
            Self::Revoke { .. } => show_ended(answer["revoked"].as_u64().unwrap_or(1)),
        }
    }
}

#[derive(Subcommand)]
pub enum Users {
    /// End a user's sessions, and refuse their tokens and logins
    Suspend {
        subject: String,
        /// How long the suspension lasts, such as 1h or 7d [default: until resumed]
        #[arg(long = "for", value_name = "TIME")]
        span: Option<String>,
    },
    /// Let a suspended user log in again
    Resume { subject: String },
}

impl Action for Users {
    fn request(&self) -> Result<Request<'_>, Failure> {
        Ok(match self {
            Self::Suspend { subject, span } => {
                (Method::PUT, vec!["users", subject, "suspension"], Some(json!({ "for": span }).to_string()))
            }
            Self::Resume { subject } => (Method::DELETE, vec!["users", subject, "suspension"], None),
        })
    }

    fn show(&self, answer: &Value, _: &str) {
        match self {
            Self::Suspend { .. } => {
                say(describe_suspension(&answer["suspension"]));
                show_ended(answer["revoked"].as_u64().unwrap_or_default());
            }
            Self::Resume { .. } if answer["was_suspended"] == true => say("The user can log in again."),
            Self::Resume { .. } => say("The user was not suspended."),
        }
    }
}

fn show_ended(count: u64) {
    say(format_args!("Sessions ended: {count}"));
    if count == 0 {
        say("The user had no live session. The id must be exactly as in X-User-Id.");
    }
}

fn describe_suspension(suspension: &Value) -> String {
    match suspension["until"].as_str() {
        Some(until) => format!("The user is suspended until {}.", printable(until)),
        None => "The user is suspended until they are resumed.".to_owned(),
    }
}
