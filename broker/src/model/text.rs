//! Checks on the names and free text that callers supply.

use crate::model::{Error, Result};

/// Data that only one API reads. The core stores it and never looks inside.
pub type Metadata = serde_json::Map<String, serde_json::Value>;

/// A name: not empty, of bounded length, and without control characters.
pub(crate) fn check_name(what: &str, name: &str, most: usize) -> Result<()> {
    if name.is_empty() || name.len() > most || name.chars().any(char::is_control) {
        return Err(Error::invalid(format!("{what} must have 1 to {most} bytes and no control characters.")));
    }
    Ok(())
}

pub(crate) fn check_length(what: &str, text: &str, most: usize) -> Result<()> {
    if text.len() > most {
        return Err(Error::invalid(format!("{what} may have at most {most} bytes.")));
    }
    Ok(())
}

/// A peer's text, truncated and made safe for any database: PostgreSQL refuses NUL.
pub(crate) fn storable(text: &str, most: usize) -> String {
    text[..text.floor_char_boundary(most)].replace('\0', " ")
}
