//! The keys that may sign a channel's tokens.

use aws_lc_rs::hmac;
use aws_lc_rs::signature::{self as algorithms, ParsedPublicKey, VerificationAlgorithm};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use belfry_config::JwtKey;

/// A key is bound to one algorithm, so a token cannot choose how it is verified.
pub(super) struct Key {
    algorithm: String,
    material: Material,
}

enum Material {
    Shared(Box<hmac::Key>),
    Public(ParsedPublicKey),
    /// For tokens that a gateway in front has already checked.
    Unsigned,
}

impl Key {
    pub fn load(key: &JwtKey) -> Result<Self, String> {
        let shared = |algorithm| match read(key)? {
            secret if secret.is_empty() => Err("the secret is empty".to_owned()),
            secret => Ok(Material::Shared(Box::new(hmac::Key::new(algorithm, &secret)))),
        };
        let public = |algorithm: &'static dyn VerificationAlgorithm| {
            let parsed = pem_body(&read(key)?).and_then(|der| ParsedPublicKey::new(algorithm, der).ok());
            parsed
                .map(Material::Public)
                .ok_or_else(|| format!("{} needs a public key of its kind, as PEM", key.algorithm))
        };
        let material = match &*key.algorithm {
            "HS256" => shared(hmac::HMAC_SHA256),
            "HS384" => shared(hmac::HMAC_SHA384),
            "HS512" => shared(hmac::HMAC_SHA512),
            "RS256" => public(&algorithms::RSA_PKCS1_2048_8192_SHA256),
            "RS384" => public(&algorithms::RSA_PKCS1_2048_8192_SHA384),
            "RS512" => public(&algorithms::RSA_PKCS1_2048_8192_SHA512),
            "PS256" => public(&algorithms::RSA_PSS_2048_8192_SHA256),
            "PS384" => public(&algorithms::RSA_PSS_2048_8192_SHA384),
            "PS512" => public(&algorithms::RSA_PSS_2048_8192_SHA512),
            "ES256" => public(&algorithms::ECDSA_P256_SHA256_FIXED),
            "ES384" => public(&algorithms::ECDSA_P384_SHA384_FIXED),
            "ES512" => public(&algorithms::ECDSA_P521_SHA512_FIXED),
            "none" if key.secret.is_none() && key.file.is_none() => Ok(Material::Unsigned),
            "none" => Err("the algorithm `none` takes no key".into()),
            _ => Err("`algorithm` must be HS, RS, PS or ES with 256, 384 or 512, or none".into()),
        }?;
        Ok(Self { algorithm: key.algorithm.clone(), material })
    }

    pub fn verifies(&self, algorithm: &str, signed: &[u8], signature: &[u8]) -> bool {
        self.algorithm == algorithm
            && match &self.material {
                Material::Shared(key) => hmac::verify(key, signed, signature).is_ok(),
                Material::Public(key) => key.verify_sig(signed, signature).is_ok(),
                Material::Unsigned => signature.is_empty(),
            }
    }
}

fn read(key: &JwtKey) -> Result<Vec<u8>, String> {
    match (&key.secret, &key.file) {
        (Some(secret), None) => Ok(secret.expose().clone().into()),
        (None, Some(file)) => {
            std::fs::read(file).map_err(|cause| format!("cannot read {}: {cause}", file.display()))
        }
        _ => Err("a key needs either `secret` or `file`".into()),
    }
}

fn pem_body(pem: &[u8]) -> Option<Vec<u8>> {
    let (_, rest) = str::from_utf8(pem).ok()?.split_once("PUBLIC KEY-----")?;
    BASE64_STANDARD.decode(rest.split_once("-----END")?.0.split_whitespace().collect::<String>()).ok()
}
