//! Noticing that an open socket's login has ended.

use std::time::Duration;

use belfry_broker::Error;
use tokio::sync::broadcast::Receiver;
use tokio::time::Instant;

use crate::dialect::ringcentral::login::{Revocations, Session};
use crate::http::App;

/// For this long after reading the login, notifications go out without another query.
const TRUSTED_FOR: Duration = Duration::from_secs(2);

pub(super) struct LoginWatch {
    login: String,
    revocations: Receiver<String>,
    /// None if it must be read before anything is sent.
    read_at: Option<Instant>,
}

impl LoginWatch {
    pub fn new(app: &App, session: &Session) -> Self {
        let revocations = app.dialect::<Revocations>().0.subscribe();
        Self { login: session.login.clone(), revocations, read_at: None }
    }

    /// Returns when the login may have been revoked on this node. Safe to cancel.
    pub async fn revoked(&mut self) {
        while self.revocations.recv().await.is_ok_and(|login| login != self.login) {}
    }

    /// Fails if the login has ended, on whichever node.
    pub async fn check(&mut self, app: &App) -> Result<(), Error> {
        let now = Instant::now();
        Box::pin(Session::of_login(app, &self.login)).await?;
        self.read_at = Some(now);
        Ok(())
    }

    /// As [`Self::check`], but it may overlook for [`TRUSTED_FOR`] what no revocation on this node has caused.
    pub async fn check_if_due(&mut self, app: &App) -> Result<(), Error> {
        if self.revocations.is_empty() && self.read_at.is_some_and(|at| at.elapsed() < TRUSTED_FOR) {
            return Ok(());
        }
        self.check(app).await
    }
}
