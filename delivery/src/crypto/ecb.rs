//! AES-128-ECB, which RingCentral's SDKs expect of a PubNub payload.
//!
//! It is weak: equal blocks stay equal, and nothing is authenticated. Use it for nothing else.

use aws_lc_rs::cipher::{AES_128, PaddedBlockEncryptingKey, UnboundCipherKey};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;

/// `plain` with PKCS#7 padding, encrypted, in standard base64.
pub fn seal(key: &[u8; 16], plain: &[u8]) -> String {
    let mut sealed = plain.to_vec();
    UnboundCipherKey::new(&AES_128, key)
        .and_then(PaddedBlockEncryptingKey::ecb_pkcs7)
        .and_then(|cipher| cipher.encrypt(&mut sealed))
        .expect("a key of 16 bytes encrypts padded text of any length");
    BASE64_STANDARD.encode(sealed)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_known_text_gives_its_known_payload() {
        let sealed = super::seal(b"belfry-test-key!", br#"{"uuid":"1","body":{"n":42}}"#);
        assert_eq!(sealed, "RMGUe6ZoyFqT8LQOuNFYS+jGUEfVM+xUfslgnQ4MBVg=");
    }
}
