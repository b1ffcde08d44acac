//! Certificates in the PEM files that the config names.

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use x509_parser::prelude::{FromDer, X509Certificate};

use super::problem::{At, Problem};

/// Reads the `cert_file` and `key_file` of the table `at`, and proves that they go together.
pub fn certified_key(
    chain_pem: &[u8],
    key_pem: &[u8],
    at: &At,
) -> Result<(CertifiedKey, PrivateKeyDer<'static>), Problem> {
    let chain = parse_certificates(chain_pem).ok_or_else(|| {
        at.key("cert_file")
            .problem("the file holds no readable certificate", "give PEM, with the key's own certificate first")
    })?;
    let key = PrivateKeyDer::from_pem_slice(key_pem)
        .map_err(|_| at.key("key_file").problem("the file holds no private key", "give an unencrypted PEM key"))?;
    let certified = CertifiedKey::from_der(chain, key.clone_key(), &default_provider()).map_err(|cause| {
        at.key("key_file")
            .problem(format!("the key does not go with the certificate: {cause}"), "replace both files together")
    })?;
    Ok((certified, key))
}

/// `None` unless there is at least one, and every one can be parsed.
pub fn parse_certificates(pem: &[u8]) -> Option<Vec<CertificateDer<'static>>> {
    let all: Vec<_> = CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().ok()?;
    (!all.is_empty() && all.iter().all(|der| X509Certificate::from_der(der).is_ok())).then_some(all)
}
