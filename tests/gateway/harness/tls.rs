//! A private certificate authority.

use std::net::SocketAddr;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::Site;

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "test authority");
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// Writes `<file>.crt` and `<file>.key`.
    pub fn write(&self, site: &Site, file: &str, name: &str) {
        let (certificate, key) = self.issue(name);
        site.write(&format!("{file}.key"), key);
        site.write(&format!("{file}.crt"), certificate);
    }

    pub fn acceptor(&self, name: &str) -> TlsAcceptor {
        self.acceptor_with(name, WebPkiClientVerifier::no_client_auth())
    }

    /// Admits only clients that show a certificate of this authority.
    pub fn mutual_acceptor(&self, name: &str) -> TlsAcceptor {
        let clients = WebPkiClientVerifier::builder_with_provider(self.roots().into(), default_provider().into());
        self.acceptor_with(name, clients.build().unwrap())
    }

    fn roots(&self) -> RootCertStore {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        roots
    }

    fn acceptor_with(&self, name: &str, clients: Arc<dyn ClientCertVerifier>) -> TlsAcceptor {
        let (certificate, key) = self.issue(name);
        let chain = vec![CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap()];
        let builder =
            ServerConfig::builder_with_provider(default_provider().into()).with_safe_default_protocol_versions();
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap();
        let mut config = builder.unwrap().with_client_cert_verifier(clients).with_single_cert(chain, key).unwrap();
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Arc::new(config).into()
    }

    /// Fails unless the server shows this authority's certificate for `name`.
    pub async fn connect(&self, address: SocketAddr, name: &str, alpn: &str) -> std::io::Result<TlsStream<TcpStream>> {
        self.secure(TcpStream::connect(address).await?, name, alpn).await
    }

    pub async fn secure(&self, socket: TcpStream, name: &str, alpn: &str) -> std::io::Result<TlsStream<TcpStream>> {
        let builder =
            ClientConfig::builder_with_provider(default_provider().into()).with_safe_default_protocol_versions();
        let mut config = builder.unwrap().with_root_certificates(self.roots()).with_no_client_auth();
        config.alpn_protocols = vec![alpn.into()];
        TlsConnector::from(Arc::new(config)).connect(name.to_owned().try_into().unwrap(), socket).await
    }

    fn issue(&self, name: &str) -> (String, String) {
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new([name.to_owned()]).unwrap().signed_by(&key, &self.0).unwrap();
        (certificate.pem(), key.serialize_pem())
    }
}
