//! Server certificates, chosen by SNI and replaced on reload.

use std::fmt;
use std::sync::Arc;

use arc_swap::ArcSwap;
use pingora_core::listeners::tls::{Acceptor, TlsSettings};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

use crate::config::{self, At, Config, ConfigError, certified_key};

#[derive(Default)]
pub struct Certificates {
    /// The first also serves clients that ask for a name that none of them has.
    public: Vec<Certificate>,
    admin: Option<Certificate>,
}

#[derive(Clone)]
struct Certificate {
    dns_names: Vec<String>,
    key: Arc<CertifiedKey>,
}

impl Certificates {
    /// `None` if the config has neither `[tls]` nor `admin.tls`.
    pub fn load(config: &Config) -> Result<Option<Self>, ConfigError> {
        let read = |files: &config::Certificate, at: At| {
            let read = certified_key(&files.chain_pem, &files.key_pem.0, &at);
            let (key, _) = read.map_err(|problem| config.source.locate(problem))?;
            let dns_names = key.cert.first().and_then(|leaf| dns_names(leaf)).unwrap_or_default();
            Ok::<_, ConfigError>(Certificate { dns_names, key: Arc::new(key) })
        };
        let public = config.tls.iter().flat_map(|tls| &tls.certificates).enumerate();
        let public = public.map(|(index, files)| read(files, At::of(["tls", "certificates"]).key(index)));
        let public: Vec<_> = public.collect::<Result<_, _>>()?;
        let admin = config.admin.tls.as_ref().map(|files| read(files, At::of(["admin", "tls"]))).transpose()?;
        Ok((!public.is_empty() || admin.is_some()).then_some(Self { public, admin }))
    }

    /// A listener speaks TLS until the next restart, even if a reload takes its certificates away.
    pub fn or_those_of(self, running: &Self) -> Self {
        let public = if self.public.is_empty() { running.public.clone() } else { self.public };
        Self { public, admin: self.admin.or_else(|| running.admin.clone()) }
    }

    fn for_name(&self, name: &str) -> Option<Arc<CertifiedKey>> {
        // RFC 6125: a wildcard stands for exactly one label.
        let wildcard = name.split_once('.').map(|(_, parent)| format!("*.{parent}")).unwrap_or_default();
        let certificate = self.find(name).or_else(|| self.find(&wildcard)).or(self.public.first())?;
        Some(certificate.key.clone())
    }

    fn find(&self, wanted: &str) -> Option<&Certificate> {
        self.public
            .iter()
            .find(|certificate| certificate.dns_names.iter().any(|name| name.eq_ignore_ascii_case(wanted)))
    }
}

fn dns_names(der: &[u8]) -> Option<Vec<String>> {
    let (_, certificate) = X509Certificate::from_der(der).ok()?;
    let extension = certificate.subject_alternative_name().ok()??;
    let mut names = Vec::new();
    for name in &extension.value.general_names {
        if let GeneralName::DNSName(name) = name {
            names.push((*name).to_owned());
        }
    }
    Some(names)
}

/// TLS 1.2 and 1.3, offering HTTP/2.
pub fn tls_acceptor(certificates: Arc<ArcSwap<Certificates>>, is_public: bool) -> pingora_core::Result<Acceptor> {
    let mut settings = TlsSettings::intermediate("", "")?;
    settings.set_cert_resolver(Arc::new(Resolver { certificates, is_public }));
    settings.enable_h2();
    Ok(settings.build())
}

struct Resolver {
    certificates: Arc<ArcSwap<Certificates>>,
    is_public: bool,
}

impl ResolvesServerCert for Resolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let certificates = self.certificates.load();
        match self.is_public {
            true => certificates.for_name(hello.server_name().unwrap_or_default()),
            false => certificates.admin.as_ref().map(|certificate| certificate.key.clone()),
        }
    }
}

impl fmt::Debug for Resolver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Resolver")
    }
}
