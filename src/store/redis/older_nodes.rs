//! Notices nodes of format 1 on the same Redis. They refuse a same-key successor, so none is issued while they serve.

use redis::aio::MultiplexedConnection;

pub struct OlderNodes {
    /// How many connections followed changes at the last look.
    followers: Option<u64>,
    may_exist: bool,
    /// Whether this node follows changes itself.
    is_tracked: bool,
}

impl OlderNodes {
    pub fn new(is_tracked: bool) -> Self {
        Self { followers: None, may_exist: false, is_tracked }
    }

    /// True also where Redis does not tell, unless it has no tracking, without which they cannot run.
    /// The list of clients is long, so it is read only when its count has moved.
    pub async fn may_exist(&mut self, mut connection: MultiplexedConnection) -> bool {
        let info = redis::cmd("INFO").arg("clients").query_async::<redis::InfoDict>(&mut connection).await;
        let followers = info.ok().and_then(|info| info.get("tracking_clients"));
        if followers == Some(self.is_tracked.into()) {
            self.may_exist = false;
        } else if followers != self.followers || followers.is_none() || self.may_exist {
            let list = redis::cmd("CLIENT").arg("LIST").query_async::<String>(&mut connection).await;
            self.may_exist = list.map_or(self.is_tracked, |list| list.lines().any(is_older_node));
        }
        self.followers = followers;
        self.may_exist
    }
}

/// The flag `B` is broadcast tracking, which every node of format 1 uses.
fn is_older_node(client: &str) -> bool {
    let field = |name: &str| client.split(' ').find_map(|field| field.strip_prefix(name)).unwrap_or_default();
    field("flags=").contains('B') && field("name=").is_empty()
}
