//! A token's successor, from the moment that it is asked for until it is signed.

use std::sync::Arc;

use futures_util::future::Shared;
use tokio::sync::oneshot;

use crate::auth::refusal::Refusal;
use crate::session::Grant;
use crate::token::{Claims, VerifyingKey};

pub struct Issued {
    pub access_token: String,
    pub refresh_token: Option<String>,
    pub grant: Grant,
    /// The access token's claims, with the `iss` and `aud` that a route's rules judge.
    pub claims: Arc<Claims>,
    /// The access token needs a DPoP proof.
    pub is_bound: bool,
    pub key: Arc<VerifyingKey>,
    /// The challenge with which a browser may bind the session to a key.
    pub device_invitation: Option<String>,
}

pub type PendingSuccessor = Shared<oneshot::Receiver<Result<Arc<Issued>, Refusal>>>;

/// The token that a response should carry.
#[derive(Clone)]
pub enum Renewal {
    None,
    Pending(PendingSuccessor),
    Ready(Arc<Issued>),
}

/// What the requests that carry one token share, so that they queue one write and sign one successor.
#[derive(Default)]
pub struct SharedRenewal {
    pub renewing: Option<PendingSuccessor>,
    pub is_touching: bool,
    pub is_rechecking: bool,
    pub successor: Option<Arc<Issued>>,
    pub for_upstream: Option<Arc<Issued>>,
}
