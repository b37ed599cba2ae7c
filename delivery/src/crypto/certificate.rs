//! An RSA key that signs messages, with the self-signed certificate that receivers check them by.

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use rcgen::{CertificateParams, DistinguishedName, DnType, KeyPair, PKCS_RSA_SHA256, SigningKey};
use serde::{Deserialize, Serialize};

/// The key and its certificate as PEM, to be stored sealed.
#[derive(Clone, Serialize, Deserialize)]
pub struct SignerPem {
    key: String,
    certificate: String,
}

impl SignerPem {
    /// Takes most of a second. Receivers take the algorithm from the certificate's own
    /// signature, so that is RSA with SHA-256 too.
    pub fn generate() -> Result<Self, rcgen::Error> {
        let key = KeyPair::generate_for(&PKCS_RSA_SHA256)?;
        let mut params = CertificateParams::default();
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::CommonName, "Belfry message signing");
        Ok(Self { certificate: params.self_signed(&key)?.pem(), key: key.serialize_pem() })
    }
}

pub struct Signer {
    key: KeyPair,
    /// X.509, as PEM.
    pub certificate: String,
    /// 32 hex digits that name the certificate.
    pub id: String,
}

impl Signer {
    pub fn new(SignerPem { key, certificate }: SignerPem) -> Result<Self, rcgen::Error> {
        let id = hex::encode(&digest(&SHA256, certificate.as_bytes()).as_ref()[..16]);
        Ok(Self { key: KeyPair::from_pkcs8_pem_and_sign_algo(&key, &PKCS_RSA_SHA256)?, certificate, id })
    }

    /// PKCS #1 v1.5 with SHA-256, in base64.
    pub fn sign(&self, text: &[u8]) -> Result<String, rcgen::Error> {
        self.key.sign(text).map(|signature| BASE64_STANDARD.encode(signature))
    }
}
