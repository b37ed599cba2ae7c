use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

#[derive(Debug, thiserror::Error)]
#[error("the text is neither UTF-8 nor UTF-16; save it as UTF-8")]
pub struct EncodingError;

/// Decodes a text file as editors and shells write them: UTF-8 or UTF-16, with or without a byte
/// order mark. Line ends are left as they are.
pub fn decode_text(bytes: &[u8]) -> Result<String, EncodingError> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    encoding
        .decode_without_bom_handling_and_without_replacement(&bytes[mark..])
        .map(String::from)
        .ok_or(EncodingError)
}
