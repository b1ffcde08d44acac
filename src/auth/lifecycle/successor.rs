//! A token's successor, from the moment that it is asked for until it is signed.

use std::sync::Arc;

use futures_util::future::Shared;
use tokio::sync::oneshot;

use crate::session::Grant;
use crate::token::VerifyingKey;

pub struct Issued {
    pub access_token: String,
    pub refresh_token: Option<String>,
    pub grant: Grant,
    /// The access token needs a DPoP proof.
    pub is_bound: bool,
    pub key: Arc<VerifyingKey>,
}

pub type PendingSuccessor = Shared<oneshot::Receiver<Arc<Issued>>>;

#[derive(Clone)]
pub enum Renewal {
    None,
    Pending(PendingSuccessor),
    Ready(Arc<Issued>),
    ForUpstream(Arc<Issued>),
}

/// What the requests that carry one token share, so that they queue one write and sign one successor.
#[derive(Default)]
pub struct SharedRenewal {
    pub renewing: Option<PendingSuccessor>,
    pub touching: bool,
    pub successor: Option<Arc<Issued>>,
    pub for_upstream: Option<Arc<Issued>>,
}
