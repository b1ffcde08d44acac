//! How many client connections are served, and the answer for those that are not.

use std::sync::Arc;

use http::request::Parts;

use super::handler::Handler;
use crate::api::{self, Reply};
use crate::auth::Reason;
use crate::proxy::Gateway;
use crate::upstream::{FileUse, OpenFile, has_files_to_spare, reserve_step};

const MAX_REFUSALS: usize = 1024;

/// Shared by the public listeners. Each place holds a reference, so the references are the count.
#[derive(Default)]
pub struct Capacity {
    served: Arc<()>,
    refused: Arc<()>,
}

pub struct Place {
    _count: Arc<()>,
    _socket: OpenFile,
}

impl Capacity {
    pub fn enter(&self, limit: Option<usize>) -> Option<Place> {
        let place = Place { _socket: OpenFile::take(FileUse::Client)?, _count: self.served.clone() };
        limit.is_none_or(|limit| Arc::strong_count(&self.served) - 1 <= limit).then_some(place)
    }

    /// Held while a connection waits for its 503. These use reserved files, and so take none from served clients.
    pub fn enter_to_refuse(&self) -> Option<Arc<()>> {
        let place = self.refused.clone();
        let count = Arc::strong_count(&place) - 1;
        (count <= reserve_step() || (count <= MAX_REFUSALS && has_files_to_spare(count))).then_some(place)
    }
}

pub struct TooManyConnections(pub Arc<Gateway>);

impl Handler for TooManyConnections {
    const CLOSES: bool = true;

    async fn answer(&self, _: &Parts, _: &[u8], request_id: &str) -> Reply {
        self.0.count_unrouted(Reason::TooManyConnections);
        api::refusal(&Reason::TooManyConnections.because("limits.connections is reached; try again"), request_id)
    }
}
