//! What a subscriber does with its secrets, written independently of the server's code.

use std::{path::PathBuf, sync::Arc};

use aws_lc_rs::{aead, hmac};
use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD},
};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::PrivatePkcs8KeyDer;
use serde_json::Value;
use tempfile::TempDir;
use tokio_rustls::TlsAcceptor;

use super::{Answer, Hit};

fn mac(key: &[u8], text: &[u8]) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), text)
}

fn signing_key(secret: &str) -> Vec<u8> {
    STANDARD.decode(secret.strip_prefix("whsec_").expect("a whsec_ secret")).unwrap()
}

impl Hit {
    /// Whether one of its Standard Webhooks signatures is by this secret.
    pub fn signed_by(&self, secret: &str) -> bool {
        let header = |name| self.header(name).unwrap_or_default();
        let prefix = format!("{}.{}.", header("webhook-id"), header("webhook-timestamp"));
        let tag = mac(&signing_key(secret), &[prefix.as_bytes(), &self.body].concat());
        header("webhook-signature").split(' ').any(|given| given == format!("v1,{}", STANDARD.encode(tag)))
    }

    /// Answers 200, with the response to the request's challenge if it has one.
    pub fn meet_challenge(&self, secret: &str) -> Answer {
        let Some(challenge) = self.header("webhook-challenge") else { return Answer::ok() };
        let tag = mac(mac(&signing_key(secret), b"wev-v1").as_ref(), challenge.as_bytes());
        Answer::ok().header("webhook-challenge-response", format!("v1,{}", STANDARD.encode(tag)))
    }
}

/// The envelope in a compact JWE, or `None` if the key is wrong.
pub fn open_jwe(jwe: &str, encryption_key: &str) -> Option<Value> {
    let decode = |part| URL_SAFE_NO_PAD.decode(part).unwrap();
    let [header, "", iv, ciphertext, tag] = jwe.trim().split('.').collect::<Vec<_>>()[..] else {
        panic!("not a compact JWE: {jwe}")
    };
    let key = aead::UnboundKey::new(&aead::AES_256_GCM, &decode(encryption_key)).unwrap();
    let nonce = aead::Nonce::try_assume_unique_for_key(&decode(iv)).unwrap();
    let mut sealed = [decode(ciphertext), decode(tag)].concat();
    let plain =
        aead::LessSafeKey::new(key).open_in_place(nonce, aead::Aad::from(header), &mut sealed).ok()?;
    Some(serde_json::from_slice(plain).unwrap())
}

/// A private certificate authority.
pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

impl Authority {
    pub fn generate() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "Belfry test authority");
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let authority = Self { issuer, folder: tempfile::tempdir().unwrap() };
        std::fs::write(authority.file(), authority.issuer.pem()).unwrap();
        authority
    }

    /// The path of the authority's certificate, for the setting `ca_file`.
    pub fn file(&self) -> PathBuf {
        self.folder.path().join("ca.pem")
    }

    fn issue(&self) -> (rcgen::Certificate, KeyPair) {
        let key = KeyPair::generate().unwrap();
        let params = CertificateParams::new(["localhost".to_owned(), "127.0.0.1".to_owned()]).unwrap();
        (params.signed_by(&key, &self.issuer).unwrap(), key)
    }

    /// A new certificate for `localhost` and `127.0.0.1`, and its key, in PEM.
    pub fn certificate_and_key(&self) -> (String, String) {
        let (certificate, key) = self.issue();
        (certificate.pem(), key.serialize_pem())
    }

    /// A TLS acceptor with a new certificate from this authority.
    pub fn acceptor(&self) -> TlsAcceptor {
        let (certificate, key) = self.issue();
        let chain = vec![certificate.der().clone()];
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let config = rustls::ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(chain, PrivatePkcs8KeyDer::from(key.serialize_der()).into());
        Arc::new(config.unwrap()).into()
    }
}
