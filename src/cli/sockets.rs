//! The listening sockets. They are bound here, since Pingora would retry a taken port and then run on without it.

use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::{IntoRawFd, RawFd};

use nix::sys::socket::{Backlog, listen};

use super::failure::Failure;
use crate::config::Config;

/// A listener as the config asks for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ListenerSetting {
    /// The table whose `listen` names it.
    pub table: &'static str,
    pub address: SocketAddr,
    pub is_tls: bool,
}

#[derive(Clone, Copy)]
pub struct Socket {
    pub wanted: ListenerSetting,
    /// With the real port, where the config says 0.
    pub address: SocketAddr,
    pub fd: RawFd,
}

pub fn wanted(config: &Config) -> Vec<ListenerSetting> {
    let own_tls_port = config.tls.as_ref().and_then(|tls| tls.listen);
    let listeners = [
        ("server", Some(config.server.listen), config.tls.is_some() && own_tls_port.is_none()),
        ("tls", own_tls_port, true),
        ("admin", Some(config.admin.listen), false),
        ("metrics", Some(config.metrics.listen), false),
    ];
    listeners
        .into_iter()
        .filter_map(|(table, address, is_tls)| Some(ListenerSetting { table, address: address?, is_tls }))
        .collect()
}

impl ListenerSetting {
    pub fn bind(self) -> Result<Socket, Failure> {
        let bound = TcpListener::bind(self.address).and_then(|listener| {
            listener.set_nonblocking(true)?;
            listen(&listener, Backlog::MAXALLOWABLE)?;
            Ok(Socket { wanted: self, address: listener.local_addr()?, fd: listener.into_raw_fd() })
        });
        bound.map_err(|cause| {
            let remedy = match cause.kind() {
                ErrorKind::AddrInUse => "stop the program that has this port, or choose another port",
                ErrorKind::PermissionDenied => "a port under 1024 needs CAP_NET_BIND_SERVICE; or choose a higher one",
                _ => "name an address that this machine has",
            };
            Failure::new(format!("cannot listen on {} ({}.listen): {cause}", self.address, self.table), remedy)
        })
    }

    pub fn is_public(self) -> bool {
        matches!(self.table, "server" | "tls")
    }
}
