//! Opens connections, with the credentials and certificates for each kind of server.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ConnectionAddr, ConnectionInfo, ErrorKind, IntoConnectionInfo,
    ProtocolVersion, PushInfo, RedisConnectionInfo, RedisError, RedisResult, TlsCertificates,
};

use super::topology::Address;
use crate::config::{self, RedisMode};
use crate::store::error::StoreError;

pub type OnPush = Arc<dyn Fn(PushInfo) + Send + Sync>;

pub struct Dialed {
    pub connection: MultiplexedConnection,
    pub is_resp3: bool,
}

pub struct Dialer {
    /// The configured URLs: the server, the sentinels, or some of the cluster's nodes.
    seeds: Vec<(Address, ConnectionInfo)>,
    primary: ConnectionInfo,
    certificates: TlsCertificates,
    timeout: Duration,
}

impl Dialer {
    pub fn new(config: &config::Store) -> Result<Self, StoreError> {
        let bad_url = || StoreError::Unavailable("store.url is not a Redis URL".to_owned());
        let seeds = config.urls.iter().map(|url| {
            let info = url.text().into_connection_info().ok()?;
            let (ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. }) = info.addr() else {
                return None;
            };
            Some((Address { host: host.clone(), port: *port, hostname: None }, info))
        });
        let seeds = seeds.collect::<Option<Vec<_>>>().ok_or_else(bad_url)?;
        let first = seeds.first().ok_or_else(bad_url)?.1.clone();
        // Credentials in a sentinel's URL are the sentinel's own.
        let mut settings = match config.mode {
            RedisMode::Sentinel => RedisConnectionInfo::default().set_db(first.redis_settings().db()),
            _ => first.redis_settings().clone(),
        };
        if let Some(username) = &config.username {
            settings = settings.set_username(username);
        }
        if let Some(password) = &config.password {
            settings = settings.set_password(password.text());
        }
        let client_tls =
            config.client_pem.clone().map(|(client_cert, key)| ClientTlsConfig { client_cert, client_key: key.0 });
        Ok(Self {
            seeds,
            primary: first.set_redis_settings(settings),
            certificates: TlsCertificates { client_tls, root_cert: config.ca_pem.clone() },
            timeout: config.timeout.duration().max(Duration::from_secs(1)),
        })
    }

    pub fn seeds(&self) -> impl Iterator<Item = Address> {
        self.seeds.iter().map(|(address, _)| address.clone())
    }

    pub async fn sentinel(&self, address: &Address) -> Result<MultiplexedConnection, StoreError> {
        let seed = self.seeds.iter().find(|(seed, _)| seed == address);
        let (_, info) = seed.ok_or_else(|| StoreError::Unavailable("no such sentinel is configured".to_owned()))?;
        Ok(self.connect(info.clone().set_redis_settings(info.redis_settings().clone().set_db(0)), None).await?)
    }

    /// A node with a hostname is tried under both names, first under the kind that the config itself uses.
    pub async fn data_node(&self, address: &Address, on_push: Option<OnPush>) -> Result<Dialed, StoreError> {
        let Some(hostname) = &address.hostname else {
            return Ok(self.dial(&address.host, address.port, on_push).await?);
        };
        let uses_names = self.seeds().any(|seed| seed.host.parse::<IpAddr>().is_err());
        let (first, second) = if uses_names { (hostname, &address.host) } else { (&address.host, hostname) };
        match self.dial(first, address.port, on_push.clone()).await {
            Ok(dialed) => Ok(dialed),
            Err(error) => Ok(self.dial(second, address.port, on_push).await.map_err(|_| error)?),
        }
    }

    async fn dial(&self, host: &str, port: u16, on_push: Option<OnPush>) -> RedisResult<Dialed> {
        let host = host.to_owned();
        let info = self.primary.clone().set_addr(match self.primary.addr() {
            ConnectionAddr::TcpTls { .. } => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
            _ => ConnectionAddr::Tcp(host, port),
        });
        let speaking = |protocol| info.clone().set_redis_settings(info.redis_settings().clone().set_protocol(protocol));
        match self.connect(speaking(ProtocolVersion::RESP3), on_push).await {
            Err(error) if lacks_resp3(&error) => {
                Ok(Dialed { connection: self.connect(speaking(ProtocolVersion::RESP2), None).await?, is_resp3: false })
            }
            connection => Ok(Dialed { connection: connection?, is_resp3: true }),
        }
    }

    async fn connect(&self, info: ConnectionInfo, on_push: Option<OnPush>) -> RedisResult<MultiplexedConnection> {
        let timeout = Some(self.timeout);
        let mut options = AsyncConnectionConfig::new().set_connection_timeout(timeout).set_response_timeout(timeout);
        if let Some(on_push) = on_push {
            options = options.set_push_sender(move |push: PushInfo| {
                on_push(push);
                Ok::<(), ()>(())
            });
        }
        let info = info.set_tcp_settings(TcpSettings::default().set_nodelay(true));
        let has_own = self.certificates.root_cert.is_some() || self.certificates.client_tls.is_some();
        let client = match info.addr() {
            ConnectionAddr::TcpTls { .. } if has_own => Client::build_with_tls(info, self.certificates.clone())?,
            _ => Client::open(info)?,
        };
        client.get_multiplexed_async_connection_with_config(&options).await
    }
}

/// The refusal may quote HELLO's arguments, and so the password: it must never be logged.
fn lacks_resp3(error: &RedisError) -> bool {
    let is_about_hello = error.detail().is_some_and(|detail| {
        let detail = detail.to_ascii_lowercase();
        ["unknown command", "hello'", "hello`", "protocol"].iter().any(|words| detail.contains(words))
    });
    error.kind() == ErrorKind::RESP3NotSupported || error.code() == Some("NOPROTO") || is_about_hello
}
