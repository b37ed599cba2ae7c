//! Logging in to NATS: with a credentials file, an NKey, or the password or token in a URL.

use std::path::{Path, PathBuf};

use async_nats::{ConnectError, ConnectErrorKind, ConnectOptions};
use url::Url;

use crate::model::{Code, Error, Result};

/// The files that a login can come from.
pub(crate) struct LoginFiles {
    pub credentials: Option<PathBuf>,
    pub nkey: Option<PathBuf>,
}

impl LoginFiles {
    /// No error quotes a file, since it holds a secret.
    pub(super) async fn log_in(
        &self,
        mut connect: ConnectOptions,
        url: Option<&Url>,
    ) -> Result<ConnectOptions> {
        let decoded = |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
        if let Some(url) = url.filter(|url| !url.username().is_empty()) {
            connect = match url.password() {
                Some(password) => connect.user_and_password(decoded(url.username()), decoded(password)),
                None => connect.token(decoded(url.username())),
            };
        }
        if let Some(file) = &self.credentials {
            connect = connect.credentials(&read(file).await?).map_err(|_| {
                Error::invalid(format!(
                    "{} is not a NATS credentials file, with a JWT and a seed.",
                    file.display()
                ))
            })?;
        }
        if let Some(file) = &self.nkey {
            let text = read(file).await?;
            let seed = text.split_whitespace().find(|word| word.starts_with("SU")).ok_or_else(|| {
                Error::invalid(format!(
                    "{} has no NKey seed of a user, which starts with SU.",
                    file.display()
                ))
            })?;
            connect = connect.nkey(seed.into());
        }
        Ok(connect)
    }
}

async fn read(file: &Path) -> Result<String> {
    let text = tokio::fs::read_to_string(file).await;
    text.map_err(|cause| Error::invalid(format!("Cannot read {}: {cause}.", file.display())))
}

pub(super) fn not_connected(cause: ConnectError) -> Error {
    match cause.kind() {
        ConnectErrorKind::AuthorizationViolation => Code::Unavailable.because("NATS refuses the login."),
        ConnectErrorKind::Authentication => Error::invalid("The NKey seed for NATS is damaged."),
        _ => Code::Unavailable.because("NATS cannot be reached."),
    }
    .caused_by(cause)
}
