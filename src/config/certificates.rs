//! Certificates in the PEM files that the config names.

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use x509_parser::prelude::{FromDer, X509Certificate};

/// `None` unless there is at least one, and every one can be parsed.
pub fn parse_certificates(pem: &[u8]) -> Option<Vec<CertificateDer<'static>>> {
    let all: Vec<_> = CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().ok()?;
    (!all.is_empty() && all.iter().all(|der| X509Certificate::from_der(der).is_ok())).then_some(all)
}
