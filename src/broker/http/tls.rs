//! The server's certificate, which a reload can replace.

use crate::broker::settings::Settings;
use crate::broker::support::FileError;
use crate::lock;
use std::sync::{Arc, Mutex};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

#[derive(Debug, thiserror::Error)]
pub(in crate::broker) enum TlsError {
    #[error("--tls-cert and --tls-key go together")]
    HalfOfPair,
    #[error(transparent)]
    Pem(#[from] FileError),
    #[error("--tls-cert: {0}")]
    Certificate(tokio_rustls::rustls::Error),
    #[error("only a restart switches between HTTP and HTTPS")]
    Switched,
}

/// A chain with its key.
pub(in crate::broker) struct Certificate(TlsAcceptor);

impl Certificate {
    pub fn read(settings: &Settings) -> Result<Option<Certificate>, TlsError> {
        let (certificate, key) = match (&settings.tls_cert, &settings.tls_key) {
            (Some(certificate), Some(key)) => (certificate, key),
            (None, None) => return Ok(None),
            _ => return Err(TlsError::HalfOfPair),
        };
        let chain = CertificateDer::pem_file_iter(certificate)
            .and_then(Iterator::collect)
            .map_err(|error| FileError::new(certificate, error))?;
        let key = PrivateKeyDer::from_pem_file(key).map_err(|error| FileError::new(key, error))?;
        let config = ServerConfig::builder_with_provider(crate::broker::support::web::cryptography().into())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(TlsError::Certificate)?;
        Ok(Some(Certificate(Arc::new(config).into())))
    }
}

/// The certificate that new connections get, or none for plain HTTP. Clones share it.
#[derive(Clone, Default)]
pub(in crate::broker) struct Tls(Arc<Mutex<Option<Certificate>>>);

impl Tls {
    pub(super) fn acceptor(&self) -> Option<TlsAcceptor> {
        lock(&self.0).as_ref().map(|certificate| certificate.0.clone())
    }

    pub fn check_successor(&self, next: Option<&Certificate>) -> Result<(), TlsError> {
        if lock(&self.0).is_some() == next.is_some() { Ok(()) } else { Err(TlsError::Switched) }
    }

    pub fn replace(&self, certificate: Option<Certificate>) {
        *lock(&self.0) = certificate;
    }
}
