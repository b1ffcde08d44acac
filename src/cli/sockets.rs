//! The listening sockets. They are bound here, since Pingora would retry a taken port and then run on without it.

use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::{IntoRawFd, RawFd};

use nix::sys::socket::{Backlog, listen};

use super::failure::Failure;
use crate::config::Config;
use crate::upstream::probe_accepted_connections;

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
    /// Its connections inherit keep-alive probes. One that another process has handed over may lack them.
    pub has_probes: bool,
}

pub fn wanted(config: &Config) -> Vec<ListenerSetting> {
    let own_tls_port = config.tls.as_ref().and_then(|tls| tls.listen);
    let server_is_tls = config.tls.is_some() && own_tls_port.is_none();
    let mut listeners = vec![ListenerSetting { table: "server", address: config.server.listen, is_tls: server_is_tls }];
    if let Some(address) = own_tls_port {
        listeners.push(ListenerSetting { table: "tls", address, is_tls: true });
    }
    listeners.push(ListenerSetting {
        table: "admin",
        address: config.admin.listen,
        is_tls: config.admin.tls.is_some(),
    });
    listeners.push(ListenerSetting { table: "metrics", address: config.metrics.listen, is_tls: false });
    listeners
}

impl ListenerSetting {
    pub fn bind(self) -> Result<Socket, Failure> {
        let bound = TcpListener::bind(self.address).and_then(|listener| {
            listener.set_nonblocking(true)?;
            listen(&listener, Backlog::MAXALLOWABLE)?;
            let has_probes = probe_accepted_connections(&listener).is_ok();
            Ok(Socket { wanted: self, address: listener.local_addr()?, fd: listener.into_raw_fd(), has_probes })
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
