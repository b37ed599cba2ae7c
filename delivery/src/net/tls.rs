//! The certificate roots that outgoing TLS trusts: the system's, plus `ca_file`.

mod verifier;

use std::{path::Path, sync::Arc};

use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};

use self::verifier::Verifier;
use super::{CONNECT_TIMEOUT, HttpClient, IDLE_TIMEOUT};
use crate::request::{AGENT, SetupError};

pub(crate) struct TlsRoots {
    tls: ClientConfig,
}

impl TlsRoots {
    pub fn load(ca_file: Option<&Path>) -> Result<Self, SetupError> {
        let mut roots = RootCertStore::empty();
        let system = rustls_native_certs::load_native_certs();
        roots.add_parsable_certificates(system.certs);
        if roots.is_empty() {
            tracing::warn!(
                errors = ?system.errors,
                "this machine has no root certificates; TLS works only to servers whose certificates `ca_file` trusts"
            );
        }
        let extra_roots = ca_file.map(read_roots).transpose()?.unwrap_or_default();
        for root in &extra_roots {
            roots
                .add(root.clone())
                .map_err(|error| SetupError::new("ca_file", format!("holds a bad certificate: {error}")))?;
        }
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let verifier = Verifier::new(roots, extra_roots, provider.signature_verification_algorithms);
        let tls = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(no_tls_client)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth();
        Ok(Self { tls })
    }

    pub fn tls_connector(&self) -> tokio_rustls::TlsConnector {
        Arc::new(self.tls.clone()).into()
    }

    /// A client for providers, which goes only where it is told: no redirect, no proxy from the environment.
    pub fn http_client(
        &self,
        adjust: impl Fn(reqwest::ClientBuilder) -> reqwest::ClientBuilder + Send + Sync + 'static,
    ) -> Result<HttpClient, SetupError> {
        let tls = self.tls.clone();
        let builder = move || {
            reqwest::Client::builder()
                .tls_backend_preconfigured(tls.clone())
                .redirect(reqwest::redirect::Policy::none())
                .no_proxy()
                .connect_timeout(CONNECT_TIMEOUT)
                .pool_idle_timeout(IDLE_TIMEOUT)
                .user_agent(AGENT)
        };
        HttpClient::new(move || adjust(builder())).map_err(no_tls_client)
    }
}

/// A TLS client that trusts what the server's own clients do with this `ca_file`.
pub fn tls_client_config(ca_file: &Path) -> Result<ClientConfig, SetupError> {
    TlsRoots::load(Some(ca_file)).map(|roots| roots.tls)
}

fn read_roots(path: &Path) -> Result<Vec<CertificateDer<'static>>, SetupError> {
    let problem = match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(roots) if !roots.is_empty() => return Ok(roots),
        Ok(_) => "holds no PEM certificate".into(),
        Err(error) => format!("cannot be read: {error}"),
    };
    Err(SetupError::new("ca_file", format!("({}) {problem}", path.display())))
}

fn no_tls_client(error: impl std::error::Error) -> SetupError {
    SetupError::new("ca_file", format!("and the system's roots give no TLS client: {error}"))
}
