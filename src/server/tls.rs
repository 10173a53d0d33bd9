//! Certificates, and choosing one by the name that the client asks for.

use std::path::Path;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, ServerName};
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use crate::net::{self, ALPN_HTTP1, ALPN_HTTP2};

/// A certificate chain with its private key.
#[derive(Clone, Debug)]
pub(crate) struct Identity(Arc<CertifiedKey>);

impl Identity {
    pub(crate) fn load(chain: &Path, key: &Path) -> Result<Self, String> {
        let certificates = net::read_certificates(chain)?;
        let (chain, shown) = (chain.display(), key.display());
        let pem = std::fs::read(key).map_err(|error| format!("cannot read {shown}: {error}"))?;
        let key = PrivateKeyDer::from_pem_slice(&pem)
            .map_err(|_| format!("{shown} holds no unencrypted PEM private key"))?;
        let certified = CertifiedKey::from_der(certificates, key, &net::crypto());
        certified
            .map(Arc::new)
            .map(Self)
            .map_err(|error| format!("{shown} is not a usable key for {chain}: {error}"))
    }

    fn is_valid_for(&self, name: &ServerName<'_>) -> bool {
        let parsed = self.0.end_entity_cert().and_then(ParsedCertificate::try_from);
        parsed
            .and_then(|certificate| rustls::client::verify_server_name(&certificate, name))
            .is_ok()
    }
}

/// The first identity that is valid for the name, else the first of all.
#[derive(Debug)]
struct ByName(Vec<Identity>);

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().and_then(|name| ServerName::try_from(name).ok());
        let named =
            name.and_then(|name| self.0.iter().find(|identity| identity.is_valid_for(&name)));
        named.or(self.0.first()).map(|identity| Arc::clone(&identity.0))
    }
}

#[derive(Clone)]
pub(crate) struct TlsOptions(Arc<ServerConfig>);

impl TlsOptions {
    pub(crate) fn new(identities: Vec<Identity>) -> Result<Self, rustls::Error> {
        let mut config = ServerConfig::builder_with_provider(net::crypto())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(ByName(identities)));
        config.alpn_protocols = vec![ALPN_HTTP2.into(), ALPN_HTTP1.into()];
        config.ticketer = rustls::crypto::aws_lc_rs::Ticketer::new()?;
        Ok(Self(Arc::new(config)))
    }

    pub(super) fn acceptor(&self) -> TlsAcceptor {
        Arc::clone(&self.0).into()
    }
}
