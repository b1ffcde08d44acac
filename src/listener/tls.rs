//! Server certificates, chosen by SNI and replaced on reload.

use std::fmt;
use std::sync::Arc;

use arc_swap::ArcSwap;
use pingora_core::listeners::tls::{Acceptor, TlsSettings};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

use crate::config::{At, Config, ConfigError, Problem, Tls, parse_certificates};

/// The first also serves clients that ask for a name that none of them has.
#[derive(Default)]
pub struct Certificates(Vec<Certificate>);

struct Certificate {
    dns_names: Vec<String>,
    key: Arc<CertifiedKey>,
}

impl Certificates {
    /// `None` if the config has no `[tls]`.
    pub fn load(config: &Config) -> Result<Option<Self>, ConfigError> {
        let Some(tls) = &config.tls else { return Ok(None) };
        Self::read(tls).map(Some).map_err(|problem| config.source.locate(problem))
    }

    fn read(config: &Tls) -> Result<Self, Problem> {
        let mut certificates = Vec::new();
        for (index, files) in config.certificates.iter().enumerate() {
            let at = At::of(["tls", "certificates"]).key(index);
            let chain = parse_certificates(&files.chain_pem).ok_or_else(|| {
                at.key("cert_file")
                    .problem("the file holds no readable certificate", "give PEM, with the server's certificate first")
            })?;
            let key = PrivateKeyDer::from_pem_slice(&files.key_pem.0).map_err(|_| {
                at.key("key_file").problem("the file holds no private key", "give an unencrypted PEM key")
            })?;
            let names = chain.first().and_then(|leaf| dns_names(leaf)).unwrap_or_default();
            let certified = CertifiedKey::from_der(chain, key, &default_provider()).map_err(|cause| {
                at.key("key_file").problem(
                    format!("the key does not go with the certificate: {cause}"),
                    "replace both files together",
                )
            })?;
            certificates.push(Certificate { dns_names: names, key: Arc::new(certified) });
        }
        Ok(Self(certificates))
    }

    fn for_name(&self, name: &str) -> Option<Arc<CertifiedKey>> {
        // RFC 6125: a wildcard stands for exactly one label.
        let wildcard = name.split_once('.').map(|(_, parent)| format!("*.{parent}")).unwrap_or_default();
        let certificate = self.find(name).or_else(|| self.find(&wildcard)).or(self.0.first())?;
        Some(certificate.key.clone())
    }

    fn find(&self, wanted: &str) -> Option<&Certificate> {
        self.0.iter().find(|certificate| certificate.dns_names.iter().any(|name| name.eq_ignore_ascii_case(wanted)))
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
pub fn tls_acceptor(certificates: Arc<ArcSwap<Certificates>>) -> pingora_core::Result<Acceptor> {
    let mut settings = TlsSettings::intermediate("", "")?;
    settings.set_cert_resolver(Arc::new(Resolver(certificates)));
    settings.enable_h2();
    Ok(settings.build())
}

struct Resolver(Arc<ArcSwap<Certificates>>);

impl ResolvesServerCert for Resolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.0.load().for_name(hello.server_name().unwrap_or_default())
    }
}

impl fmt::Debug for Resolver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Resolver")
    }
}
