//! Pingora panics where the system's CA roots cannot be loaded, as on a bare Debian. Most upstreams need none.

use std::sync::LazyLock;

use pingora_core::connectors::ConnectorOptions;
use pingora_core::tls::{RootCertStore, load_platform_certs_incl_env_into_store};

/// Pingora's own default.
const POOL_SIZE: usize = 128;

static ARE_USABLE: LazyLock<bool> = LazyLock::new(|| {
    let loaded = load_platform_certs_incl_env_into_store(&mut RootCertStore::empty());
    if let Err(cause) = &loaded {
        tracing::warn!(
            %cause,
            "the system's CA roots cannot be loaded, so calls over TLS need a `ca_file`; installing ca-certificates fixes this"
        );
    }
    loaded.is_ok()
});

/// For Pingora's `ca_file`. The empty file trusts nobody, and an upstream's own `ca_file` still works.
pub fn stand_in_for_system_roots() -> Option<String> {
    (!*ARE_USABLE).then(|| "/dev/null".to_owned())
}

pub fn connector_options() -> Option<ConnectorOptions> {
    Some(ConnectorOptions { ca_file: stand_in_for_system_roots(), ..ConnectorOptions::new(POOL_SIZE) })
}
